"""The value at which a frame's pixel is full."""

from dataclasses import replace
from typing import Any

import numpy as np

from sparse4d._measurement import Measurement
from sparse4d._readout import PixelGrid
from sparse4d.reconstruction._detector.survey import Survey, frame_slices, survey

FEWEST_AT_THE_TOP = 8
# The tops of the usual counters, and their sums in a file that was binned.
_USUAL_TOPS = {(2**bits - 1) * n**2 for bits in (6, 8, 10, 12, 14, 16, 24) for n in (1, 2, 4, 8)}


def survey_below_ceiling(measurement: Measurement, saturation_counts: float | None) -> Survey:
    """Survey the frames. If they show a counter's top that nobody declared, do so again."""
    frames, positions, grid = measurement.frames, measurement.positions, measurement.grid
    seen = survey(frames, positions, ceiling_of(frames.dtype, grid, saturation_counts))
    if seen.largest in _USUAL_TOPS and _piles_up(measurement, seen.largest):
        return survey(frames, positions, seen.largest)
    if grid.rows.width > 1 and saturation_counts is None and seen.largest > 0:
        # A bin that held a full pixel has its type's largest value as a mark, not as its sum.
        return replace(seen, full=seen.largest)
    return seen


def ceiling_of(dtype: np.dtype[Any], grid: PixelGrid, saturation_counts: float | None) -> float:
    """`saturation_counts` is one sensor pixel's, and a bin is full when all of its pixels are."""
    top = float(np.iinfo(dtype).max if dtype.kind in "iu" else np.finfo(np.float32).max)
    if dtype.kind in "iu" and dtype.itemsize == 4:
        top -= 1  # DECTRIS flags a faulty pixel with the value below the gaps'
    if saturation_counts is None:
        return top
    return min(saturation_counts * grid.rows.width * grid.columns.width, top)


def _piles_up(measurement: Measurement, top: float) -> bool:
    """Counts thin out towards their largest, unless all that are larger were cut to it."""
    frames, at_top, just_below = measurement.frames, 0, 0
    for part in frame_slices(frames.shape[0], frames.shape[1] * frames.shape[2]):
        block = frames[part]
        at_top += int(np.count_nonzero(block == top))
        just_below += int(np.count_nonzero(block == top - 1))
    return at_top >= max(FEWEST_AT_THE_TOP, just_below + 1)
