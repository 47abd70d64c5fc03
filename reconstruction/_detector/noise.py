"""Measure the detector's noise, whatever unit its values are in."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._detector.counts import PixelCorrection
from sparse4d.reconstruction._detector.survey import Survey

FEWEST_FRAMES = 8
MOST_COMPONENTS = 32


class Noise(NamedTuple):
    gain: float
    """A pixel's variance per unit of its mean: one for counted electrons."""
    read: float
    """Its variance in the dark."""

    def variance(self, mean: NDArray[np.float32]) -> NDArray[np.float32]:
        return np.maximum(mean, 0) * np.float32(self.gain) + np.float32(self.read)


def find_noise(survey: Survey, counts: NDArray[np.float32], correction: PixelCorrection) -> Noise:
    """`counts` is the mean frame after the `correction` for dark and gain."""
    pixels = survey.sampled_pixels
    sound = (survey.unusable.ravel()[pixels] == 0) & np.isfinite(counts.ravel()[pixels])
    pixels, raw = pixels[sound], survey.sample[:, sound].astype(np.float64)
    sample = raw[raw.any(axis=1) | (np.median(survey.totals) < 30)]  # without lost frames
    if correction.dark is not None:
        sample = sample - correction.dark.ravel()[pixels]
    if correction.gain is not None:
        sample = sample * correction.gain.ravel()[pixels]
    mean, read = counts.ravel()[pixels], 0.0
    if len(sample) >= FEWEST_FRAMES and (sample < 0).any():  # counting gives nothing negative
        read = float(np.median(sample[:, mean <= np.percentile(mean, 20)].var(axis=0)))
    lit = mean > np.sqrt(read)
    if len(sample) < FEWEST_FRAMES or not lit.any():
        # Nothing says that they are not counts.
        return Noise(float(np.clip(np.nanmax(counts, initial=0), 0, 1)), read)
    return Noise(_gain(sample[:, lit], mean[lit], read), read)


def _gain(sample: NDArray[np.float64], mean: NDArray[np.float32], read: float) -> float:
    """The specimen changes many pixels together, so its share goes with the leading components."""
    scaled = (sample - sample.mean(axis=0)) / np.sqrt(mean)
    # They are found in every other frame, so that they take none of the rest's noise with them.
    learned, tested = scaled[::2], scaled[1::2]
    mixtures = np.linalg.eigh(learned @ learned.T)[1][:, ::-1]
    leading = min(MOST_COMPONENTS, len(learned), scaled.shape[1] // 2)
    components = np.linalg.qr(learned.T @ mixtures[:, :leading])[0]
    scores, powers = tested @ components, np.square(learned @ components).sum(axis=0)
    rest = np.square(tested - scores @ components.T).mean(axis=0)
    # Fitting takes some noise away, and the components bring some of their own.
    rest /= np.maximum(1 - np.square(components).sum(axis=1), 0.1)
    rest /= 1 + np.minimum(np.square(scores).mean(axis=0) / (powers + 1e-300), 1).sum()
    rest = np.maximum(rest - read / mean, 0)
    # What is left of the specimen lies in few pixels, but a median needs pixels that often count.
    busy = np.count_nonzero(sample, axis=0) > len(sample) / 4
    return float(np.median(rest[busy]) if busy.sum() > FEWEST_FRAMES else rest.mean())
