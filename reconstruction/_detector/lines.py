"""Find the gaps and crosses between a detector's chips: whole rows or columns that are off."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._detector.stand_ins import filled

Mask = NDArray[np.bool_]

WIDEST_GAP_PIXELS = 40
LEAST_STEP = 1.2
LEAST_SHARE = 0.85
SHORTEST_RUN = 5
TELLING_COUNTS = 10


def find_lines(pattern: NDArray[Any], one_count: float) -> tuple[Mask, Mask]:
    """Return the pixels of the dark and of the bright lines in a mean pattern.

    `one_count` is what a single electron in any one frame adds to the mean.
    """
    counts = np.maximum(pattern, 0) / max(one_count, 1e-6 * float(pattern.max()), 1e-30)
    dark, bright = np.zeros((2, *counts.shape), bool)
    for found, sign in ((dark, -1), (bright, 1)):  # beside a dark line any other would look bright
        for _ in range(2):  # one line may hide another that it crosses
            fresh = _rows(counts, sign)[:, None] | _rows(counts.T, sign)
            if not fresh.any():
                break
            found |= fresh
            counts = filled(counts, dark | bright)
    return dark, bright & ~dark


def _rows(counts: NDArray[Any], sign: int) -> Mask:
    """Return the rows that are darker (-1) or brighter (1) than those on both sides."""
    length, found = len(counts), np.zeros(len(counts), bool)
    if min(counts.shape) < 2 * SHORTEST_RUN:
        return found
    # A median along the row, so that hot pixels and the lines that cross it do not count.
    along = np.lib.stride_tricks.sliding_window_view(counts, 5, axis=1)
    # Rows from further in stand beyond the frame, for bright rows at its edge.
    rows = np.sort(along, axis=-1)[[4, 4, *range(length), length - 5, length - 5], :, 2]
    sums, least = (
        np.sqrt(np.sqrt(rows)).sum(axis=1),
        1.01,
    )  # a coarse sieve, with a say for the halo
    lowest = highest = sums[2:-2]
    for width in range(1, min(WIDEST_GAP_PIXELS, length // 4) + 1):
        sides = sums[1 : -width - 2], sums[width + 2 : -1]
        if sign < 0:
            candidates = highest * least < np.minimum(*sides)
            candidates[[0, -1]] = False  # a dark border may be padding
        else:
            candidates = lowest > least * np.maximum(*sides)
        for first in np.flatnonzero(candidates):
            found[first : first + width] |= _is_line(rows[first : first + width + 4], sign)
        lowest = np.minimum(lowest[:-1], lowest[1:])
        highest = np.maximum(highest[:-1], highest[1:])
    return found


def _is_line(rows: NDArray[Any], sign: int) -> bool:
    """Judge a band of rows by the two that come with it on each side."""
    band, beside, beyond = rows[2:-2], rows[[1, -2]], rows[[0, -1]]
    # A line is a sudden step. A spot, a halo or the space between two discs has sloping sides.
    slope = np.abs(np.log((beyond.sum(axis=1) + 1) / (beside.sum(axis=1) + 1))).min()
    if slope < 0.25 and not band.any() and beside.sum(axis=1).min() > 10 * TELLING_COUNTS:
        return True
    if sign < 0:
        high, low = beside.min(axis=0), band.max(axis=0)
    else:
        high, low = band.min(axis=0), beside.max(axis=0)
    # Where the disc's edge passes between the two sides, nothing can be told.
    even = beside.max(axis=0) < 3 * beside.min(axis=0) + TELLING_COUNTS
    off, counted = high > LEAST_STEP * low, even & (high > TELLING_COUNTS)
    if counted.sum() < SHORTEST_RUN or off[counted].mean() < 0.25:
        return False
    if (high - low)[counted].sum() < 4 * np.sqrt((high + low)[counted].sum()):  # shot noise
        return False
    step = np.log(min(np.median(high[counted & off] / (low[counted & off] + 1e-9)), 4))
    if slope > step / 2:
        return False
    # In a narrow frame the disc itself is a bright band, but a short and broad one.
    through = sign < 0 or ((counted & off)[[0, -1]].all() and len(off) > 4 * len(band))
    if through and counted.sum() > 0.6 * even.sum() and off[counted].mean() > LEAST_SHARE:
        return True
    # Else it must show wherever it crosses the beam.
    light = beside.min(axis=0)
    telling = light > max(TELLING_COUNTS, 0.2 * light.max())
    edges = np.flatnonzero(np.diff(telling & off, prepend=False, append=False))
    longest = np.diff(edges)[::2].max(initial=0)
    if longest < max(SHORTEST_RUN, 2 * len(band)) or off[telling].mean() < LEAST_SHARE:
        return False
    # A beam stop or a bar across the aperture ends, and a gap does not.
    inside, around = (part[:, even & ~telling].mean(axis=0).sum() for part in (band, beside))
    ends = around > 10 * TELLING_COUNTS and sign * (inside - around) < 0.1 * around
    return bool(slope < 0.15 and not (ends and inside < 2 * around))
