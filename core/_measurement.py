"""Frames with what is needed to place them."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from sparse4d._readout import PixelGrid


class FrameStack(Protocol):
    """(n, rows, columns) frames that may be too many to hold: read them a slice at a time."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, frames: slice, /) -> NDArray[Any]: ...


@dataclass(frozen=True)
class VisitingOrder:
    """The frames' clock: the beam spends the same time at each place of its path."""

    path: NDArray[np.integer[Any]]
    """(m, 2): every position in the order of its visit, whether or not its frame was kept."""
    places: NDArray[np.intp]
    """(n,): each frame's index in `path`."""
    starts: tuple[int, ...] = (0,)
    """The index at which each exposure begins. An unknown time passes before an extension."""


@dataclass(frozen=True)
class Measurement:
    frames: FrameStack
    positions: NDArray[np.int32]
    """(n, 2): the row and column of each frame."""
    scan_shape: tuple[int, int]
    grid: PixelGrid
    check: NDArray[np.bool_] | None = None
    """Which frames are at uniformly drawn check positions, if that is known."""
    dwell_ms: float | None = None
    dark: NDArray[np.float32] | None = None
    """On the full sensor. Counts are (raw - dark) * gain."""
    gain: NDArray[np.float32] | None = None
    exposed: NDArray[np.int32] | None = None
    """Every position that took dose, if some frames were lost."""
    rows_reached: tuple[int, int] | None = None
    """The scan rows [start, stop) that an unfinished scan has covered. Others have no estimate."""
    order: VisitingOrder | None = None
    """Without one, the stack's order is taken for the beam's, unless its positions are sorted."""
    first_pass: "Measurement | None" = None
    """What a later pass of a series is registered to."""
    region: NDArray[np.bool_] | None = None
    """The part of the scan to make images of. Outside it nothing is estimated, and no frame used.

    Without it, or a stated order, wide voids between the positions are taken to lie outside.
    """

    @property
    def visited_path(self) -> NDArray[np.integer[Any]] | None:
        return self.order.path if self.order else None

    @property
    def places_on_path(self) -> NDArray[np.intp] | None:
        return self.order.places if self.order else None

    @property
    def exposure_starts(self) -> tuple[int, ...] | None:
        return self.order.starts if self.order else None
