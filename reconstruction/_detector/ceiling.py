"""The value at which a frame's pixel is full."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from sparse4d._counters import USUAL_TOPS, piles_up
from sparse4d._measurement import Measurement
from sparse4d._readout import PixelGrid
from sparse4d.reconstruction._detector.counts import PixelCorrection
from sparse4d.reconstruction._detector.noise import find_noise
from sparse4d.reconstruction._detector.survey import Survey, frame_slices, survey

# The tops of the usual counters, and their sums in a file that was binned.
_USUAL_TOPS = {top * n**2 for top in USUAL_TOPS for n in (1, 2, 4, 8)}
_LOWEST_TOP, _FEWEST_AT_AN_ODD_TOP = 7, 24
_LEAST_NOISE = 0.2  # of the variance that counted electrons have


def survey_below_ceiling(measurement: Measurement, saturation_counts: float | None) -> Survey:
    """Survey the frames. If they show a counter's top that nobody declared, do so again."""
    frames, positions, grid = measurement.frames, measurement.positions, measurement.grid
    seen = survey(frames, positions, ceiling_of(frames.dtype, grid, saturation_counts))
    if seen.largest in _USUAL_TOPS:
        if _piles_up(measurement, seen.largest):
            return survey(frames, positions, seen.largest)
    elif _is_cut_off(measurement, seen):
        below = survey(frames, positions, seen.largest)
        # A disc that was simulated without noise has a flat top too.
        if find_noise(below, below.mean, PixelCorrection(None, None)).gain > _LEAST_NOISE:
            return below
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


def _is_cut_off(measurement: Measurement, seen: Survey) -> bool:
    """Any other top needs more proof: values that run up to it, and pile up there."""
    top, reach = seen.largest, 2 * max(seen.largest, 0) ** 0.5
    if top < _LOWEST_TOP or top % 1:
        return False
    values = np.concatenate([measurement.frames[part] for part in seen.largest_in[:2]])
    if np.count_nonzero(values == top) < _FEWEST_AT_AN_ODD_TOP:
        return False
    _, counts = np.unique(values[(values > top - reach) & (values <= top)], return_counts=True)
    return bool(len(counts) >= min(reach / 2, 10) and counts[-1] > 2 * counts[:-1].max())


def one_bit_warning(seen: Survey) -> str | None:
    """A pixel that counts in a fifth of the frames would often count twice, if it could."""
    if seen.largest != 1 or not np.isin(seen.sample, (0, 1)).all():
        return None
    if np.count_nonzero((seen.mean > 0.2) & (seen.mean < 1)) < 20 or np.ptp(seen.totals) == 0:
        return None
    return (
        "The frames hold only 0 and 1, and bright pixels are lit so often that they are saturated "
        "by it. Images that include them read too low; lower the current or the dwell time, or "
        "raise the counter depth."
    )
