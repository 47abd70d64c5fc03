"""The tops of detectors' counters, and a watch for pixels that reach one before they are binned."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._readout import PixelGrid, reduce_frames

USUAL_TOPS = frozenset(2**bits - 1 for bits in (6, 8, 10, 12, 14, 16, 24))
_FEWEST_AT_THE_TOP = 8


def piles_up(at_top: int, just_below: int) -> bool:
    """Counts thin out towards their largest, unless all that are larger were cut to it."""
    return at_top >= max(_FEWEST_AT_THE_TOP, just_below + 1)


def full_bins_warning(top: float) -> str:
    return (
        f"Some detector pixels were saturated, at {top:.0f}, before they were binned. Unless they "
        "are only hot, their bins and the images that include them read too low; lower the "
        "current or the dwell time, or raise the counter depth."
    )


class Reducer:
    """Makes a readout in software. A sum hides a full pixel, so that is looked for beforehand."""

    def __init__(self, source: PixelGrid, target: PixelGrid, top: float | None = None) -> None:
        """`top` is the value of a full sensor pixel, if that is known."""
        self._source, self._target = source, target
        self._top = top and top * source.rows.width * source.columns.width
        self._largest, self._at_largest, self._just_below = 0.0, 0, 0

    def __call__(self, frames: NDArray[Any]) -> NDArray[Any]:
        reduced = reduce_frames(frames, self._source, self._target)
        if self._target.rows.width > self._source.rows.width and frames.size:
            starts = self._source.rows.starts
            kept = np.flatnonzero(
                (starts >= self._target.rows.first) & (starts < self._target.rows.stop)
            )
            self._watch(frames[:, kept[0] : kept[-1] + 1])
        return reduced

    @property
    def full_at(self) -> float | None:
        """The top that some pixels have reached so far, if any."""
        if self._top and self._largest >= self._top:
            return self._top
        return self._largest if piles_up(self._at_largest, self._just_below) else None

    def _watch(self, frames: NDArray[Any]) -> None:
        # A bin that holds the type's own top is marked in the frame itself.
        marked = np.inf if frames.dtype.kind == "f" else np.iinfo(frames.dtype).max
        if not (largest := float(frames.max())) < marked:
            largest = float(frames.max(initial=0, where=frames < marked))
        if largest > self._largest:
            self._largest, self._at_largest, self._just_below = largest, 0, 0
        if self._largest in USUAL_TOPS:
            self._at_largest += int(np.count_nonzero(frames == int(self._largest)))
            self._just_below += int(np.count_nonzero(frames == int(self._largest) - 1))
