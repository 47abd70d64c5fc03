"""Decides whether an array's first or last two axes are the detector's."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sparse4d.drivers._files.options import FileOptions
from sparse4d.drivers._files.units import Scale, is_diffraction, nanometres

_SMALLEST_PATTERN = 8
_LEAST_CONTRAST, _CLEAR_CONTRAST = 2, 5
_CLEARLY_MORE = 3
_MOST_SAMPLES_A_SIDE = 32
_MOST_SAMPLED_BYTES = 2**28


class Hints(NamedTuple):
    """What a file says about its axes."""

    scales: Sequence[Scale] = ()
    detector_first: bool = False
    tagged: bool = False
    """A tag gives `detector_first`. Else that is only the format's convention."""
    slowest_last: bool = False
    """It is stored in Fortran's order."""


def detector_is_first(array: Any, options: FileOptions, hints: Hints) -> tuple[bool, list[str]]:
    """Ask the user, the units, the tags and the data, in that order. Return any doubt too."""
    if options.detector_first or options.detector_last:
        return options.detector_first, []
    usual, shape = hints.detector_first, tuple(array.shape)
    if hints.scales:
        start, end = hints.scales[0], hints.scales[-1]
        if is_diffraction(start) != is_diffraction(end):
            return is_diffraction(start), []
        # Lengths are no proof: a camera that was never calibrated gives its own pixels' size.
        if (
            not hints.tagged
            and len(shape) == 4
            and bool(nanometres(*start)) != bool(nanometres(*end))
        ):
            usual = bool(nanometres(*end))
    other_frame = shape[-2:] if usual else shape[:2]
    if min(other_frame) < _SMALLEST_PATTERN or array.dtype.kind not in "uif":
        return usual, []
    first, last = _contrasts(array, hints.slowest_last)
    expected, other = (first, last) if usual else (last, first)
    both = min(first, last) > _CLEAR_CONTRAST  # a bright particle can outshine the beam's disc
    if hints.tagged and (expected or not other):
        return usual, []
    if expected > _CLEARLY_MORE * other and not both:
        return usual, []
    if other > _CLEARLY_MORE * expected and not both:
        return not usual, [_doubt(shape, not usual, "only they show a diffraction pattern")]
    if len(shape) == 3:  # the number of positions will tell
        return usual, []
    shown = "both pairs show" if other else "neither pair shows"
    return usual, [_doubt(shape, usual, f"that is usual, though {shown} a disc")]


def _doubt(shape: tuple[int, ...], first: bool, reason: str) -> str:
    which, flag = ("first", "--detector-last") if first else ("last", "--detector-first")
    return (
        f"It is not certain which of the file's axes ({'x'.join(map(str, shape))}) are the "
        f"detector's. The {which} two are taken, since {reason}. If that is wrong, give {flag}."
    )


def _contrasts(array: Any, slowest_last: bool) -> tuple[float, float]:
    """Return how well the mean over the other axes shows a beam, for the first and last two."""
    small = math.prod(array.shape) * array.dtype.itemsize <= _MOST_SAMPLED_BYTES
    slow, fast = _means(array, 9 if small else 3, slowest_last)
    # A few pieces settle the common case: they show a beam, and are about equally bright.
    sums = slow if len(array.shape) == 4 else slow.sum(axis=1)
    spread = sums.max() / sums.min() if sums.min() > 0 else math.inf
    if (contrast := _beam_contrast(fast)) > spread**2 and spread < _CLEAR_CONTRAST:
        found = 0.0, contrast
    else:
        slow, fast = _means(array, _MOST_SAMPLES_A_SIDE, slowest_last)
        found = _beam_contrast(slow), _beam_contrast(fast)
    return found[::-1] if slowest_last else found


def _means(array: Any, samples: int, slowest_last: bool) -> tuple[NDArray[Any], NDArray[Any]]:
    """Read evenly spread pieces that lie together on disk.

    Return the means over the two slowest axes, coarsely, and over the two fastest.
    """
    shape = tuple(array.shape)[:: -1 if slowest_last else 1]
    pieces = max(_MOST_SAMPLED_BYTES // (math.prod(shape[-2:]) * array.dtype.itemsize), 9)
    samples = min(samples, math.isqrt(pieces) if len(shape) == 4 else pieces)
    spots = [np.unique(np.linspace(0, side - 1, samples).round().astype(int)) for side in shape[:2]]
    slow, fast = np.zeros([len(along) for along in spots]), np.zeros(shape[-2:])
    for place in np.ndindex(slow.shape[: len(shape) - 2]):
        key = tuple(int(along[index]) for along, index in zip(spots, place, strict=False))
        piece = array[:, :, *key[::-1]].T if slowest_last else array[key]
        piece = np.nan_to_num(piece.astype(np.float64), posinf=0, neginf=0)
        fast += piece
        slow[place] = piece.mean() if len(shape) == 4 else piece.mean(axis=1)[spots[1]]
    return slow, fast


def _beam_contrast(mean: NDArray[Any]) -> float:
    """Return how far one compact bright patch outshines the border, or 0 if there is none."""
    usual = np.median(mean)
    rows, columns = (~((np.ptp(mean, axis) == 0) & (mean.min(axis) > usual)) for axis in (1, 0))
    mean = mean[rows][:, columns]  # without the gaps that a camera flags with one high value
    if min(mean.shape) < _SMALLEST_PATTERN:
        return 0
    windows = np.lib.stride_tricks.sliding_window_view(mean, (2, 2))
    tamed = np.sort(windows.reshape(*windows.shape[:2], 4))[..., 1]  # no hot pixel or line
    border = max(np.median(np.concatenate([tamed[0], tamed[-1], tamed[:, 0], tamed[:, -1]])), 0)
    peak = tamed.max()
    if peak <= _LEAST_CONTRAST * border:
        return 0
    lit = tamed > (peak + border) / 2
    if any(lit.all(axis).sum() > lit.any(axis).sum() / 2 for axis in (0, 1)):
        return 0  # a stripe, such as a stack's frames make side by side
    bright = np.argwhere(lit)
    # A disc of n pixels has a variance of n / 2π about its centre. Atoms have more.
    if bright.var(axis=0).sum() > 4 * len(bright) / (2 * np.pi) + 1:
        return 0
    return float(peak / max(border, peak / 1000))
