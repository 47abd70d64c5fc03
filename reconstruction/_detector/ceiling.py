"""The value at which a frame's pixel is full."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from sparse4d._counters import USUAL_TOPS, piles_up
from sparse4d._measurement import Measurement
from sparse4d._readout import PixelGrid
from sparse4d.reconstruction._detector.survey import Survey, frame_slices, survey

# The tops of the usual counters, and their sums in a file that was binned.
_USUAL_TOPS = {top * n**2 for top in USUAL_TOPS for n in (1, 2, 4, 8)}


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


def hidden_in_bins(
    seen: Survey, sound: NDArray[np.bool_], grid: PixelGrid, top: float | None
) -> str | None:
    """Return a warning if the sums make it likely that some of their pixels were at `top`."""
    pixels, mean = grid.rows.width * grid.columns.width, np.where(sound, seen.mean, 0)
    if pixels == 1 or top is None or (brightest := float(mean.max())) < top:
        return None
    level = brightest / pixels
    # Light that falls off so fast from one bin to the next is not spread evenly within it either.
    is_peak = ndimage.median_filter(mean, 3).flat[mean.argmax()] < brightest / 4
    if level + 3 * level**0.5 < top and not is_peak:
        return None
    return (
        f"Some pixels of the brightest bins are likely to be saturated: those hold {brightest:.0f} "
        f"in {pixels} pixels that are each full at {top:.0f}. Images that include them would read "
        "too low; lower the current or the dwell time, or raise the counter depth."
    )


def _piles_up(measurement: Measurement, top: float) -> bool:
    frames, at_top, just_below = measurement.frames, 0, 0
    for part in frame_slices(frames.shape[0], frames.shape[1] * frames.shape[2]):
        block = frames[part]
        at_top += int(np.count_nonzero(block == top))
        just_below += int(np.count_nonzero(block == top - 1))
    return piles_up(at_top, just_below)
