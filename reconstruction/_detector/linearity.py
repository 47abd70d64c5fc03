"""Notice frames whose values are not proportional to the electrons, such as logarithms."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._detector.survey import Survey

_STEPS = 5
_SHARING_PIXELS = 5  # a gain reference gives each pixel values of its own
_FRAMES_FOR_STEPS, _FRAMES_FOR_NOISE = 64, 16
_FEWEST_PIXELS = 3
_QUIETER, _BELOW_SHOT_NOISE = 4, 15  # in variance
_LEAST_SCATTER = 0.02  # of the pattern's range


def nonlinearity_warning(seen: Survey) -> str | None:
    steps = _lowest_steps(seen.sample[:: 1 + len(seen.sample) // (_FRAMES_FOR_STEPS + 1)])
    changes = np.zeros(1) if steps is None else np.diff(np.log(steps))
    sample = seen.sample[:, seen.unusable.ravel()[seen.sampled_pixels] == 0]
    if seen.largest > 0.9 * seen.ceiling and len(np.unique(sample[sample < -seen.largest / 2])) > 9:
        sign = "the brightest are hugely negative, as when unsigned counts are read as signed"
    elif (changes < -0.002).all():
        sign = "the steps between their values shrink as the values rise, as in logarithms or roots"
    elif (changes > 0.002).all():
        sign = "the steps between their values grow as the values rise, as in squares"
    elif _bright_is_too_quiet(sample[sample.any(axis=1)], evenly_stepped=steps is not None):
        sign = (
            "their bright pixels are less noisy than the dim ones allow, as in logarithms, roots, "
            "or a camera far beyond its linear range"
        )
    else:
        return None
    return (
        f"The frames are not proportional to the electrons: {sign}. The images, the centre of "
        "mass and the phase are then wrong, and no faulty pixels are looked for. Give the frames "
        "as the detector counted them, without any scaling for display."
    )


def _lowest_steps(sample: NDArray[Any]) -> NDArray[np.float64] | None:
    """Return the steps between the lowest values that many pixels share. Counts have even ones."""
    levels, counts = np.unique(sample, return_counts=True)
    if len(levels) <= _STEPS:
        return None
    runs = np.lib.stride_tricks.sliding_window_view(counts >= 2 * _SHARING_PIXELS, _STEPS + 1)
    if not (common := runs.all(axis=1)).any():
        return None
    lowest = levels[common.argmax() :][: _STEPS + 1]
    if any((sample == level).any(axis=0).sum() < _SHARING_PIXELS for level in lowest):
        return None
    return np.diff(lowest.astype(np.float64))


def _bright_is_too_quiet(sample: NDArray[Any], *, evenly_stepped: bool) -> bool:
    """In a linear detector of any kind, noise never falls as the signal rises."""
    if len(sample) < _FRAMES_FOR_NOISE or sample.shape[1] < 4 * _FEWEST_PIXELS:
        return False
    mean, variance = sample.mean(axis=0, dtype=np.float64), sample.var(axis=0, dtype=np.float64)
    low, high = np.percentile(mean, 25), np.sort(mean)[-_FEWEST_PIXELS]
    bright, dim = mean >= low + 0.8 * (high - low), mean <= low + 0.2 * (high - low)
    noise, dim_noise = float(np.median(variance[bright])), float(np.median(variance[dim]))
    if not (noise > 0 and high - low > 2 * dim_noise**0.5):
        return False
    if dim_noise > max(_QUIETER * noise, (_LEAST_SCATTER * (high - low)) ** 2):
        return True
    # Where dim pixels are mostly zero, their other values show what one electron gives.
    sparse = sample[:, dim & ((sample == 0).mean(axis=0) > 0.5)]
    hits = sparse[sparse != 0]
    if evenly_stepped or len(hits) < 100 or (sample == sample.round()).all():
        return False
    least, one = np.percentile(hits, (2, 30))
    return bool(least > 0.6 * one > 0 and _BELOW_SHOT_NOISE * noise < one * (high - low))
