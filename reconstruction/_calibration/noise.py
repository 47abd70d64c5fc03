"""Measure the detector's noise, whatever unit its values are in."""

import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._calibration.survey import Survey

FEWEST_FRAMES = 8
MOST_COMPONENTS = 32


def find_noise_gain(
    survey: Survey, counts: NDArray[np.float32], gain: NDArray[np.float32] | None
) -> float:
    """Return a pixel's variance per unit of its mean `counts`: one for counted electrons.

    The specimen changes many pixels together, so its share goes with the leading components.
    """
    mean, sample = counts.ravel()[survey.sampled_pixels], survey.sample.astype(np.float64)
    if gain is not None:
        sample *= gain.ravel()[survey.sampled_pixels]
    lit = (mean > 0) & (survey.unusable.ravel()[survey.sampled_pixels] == 0)
    sample = sample[survey.sample.any(axis=1) | (np.median(survey.totals) < 30)][:, lit]
    if len(sample) < FEWEST_FRAMES or not lit.any():
        return float(
            np.clip(np.nanmax(counts, initial=0), 0, 1)
        )  # nothing says they are not counts
    scaled = (sample - sample.mean(axis=0)) / np.sqrt(mean[lit])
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
    # What is left of the specimen lies in few pixels, but a median needs pixels that often count.
    busy = np.count_nonzero(sample, axis=0) > len(sample) / 4
    return float(np.median(rest[busy]) if busy.sum() > FEWEST_FRAMES else rest.mean())
