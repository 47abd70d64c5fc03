"""Frames read in slices, and the two array types that recovery works with."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any  # a NumPy or CuPy array, whichever `xp` makes
ArrayModule: TypeAlias = Any
Indices: TypeAlias = NDArray[np.intp]
Progress: TypeAlias = Callable[[float], None]

SLICE_VALUES = 1 << 20  # small enough that a slice is still in cache when it is multiplied


class Frames(Protocol):
    """A (frames, pixels) table that may be too large to hold as floats."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: slice, /) -> Any: ...


def to_host(array: Array) -> NDArray[Any]:
    """Return `array` in main memory."""
    return np.asarray(array.get() if hasattr(array, "get") else array)


def slices(frames: Frames, xp: ArrayModule, dtype: Any = np.float32) -> Iterator[Array]:
    """Yield consecutive frames as fresh floating-point blocks on the device."""
    count, pixels = frames.shape
    step = max(32, SLICE_VALUES // pixels)
    for start in range(0, count, step):
        yield xp.asarray(frames[start : start + step]).astype(dtype)


def measure(frames: Frames, weights: Array, xp: ArrayModule) -> Array:
    """Return `frames @ weights`, in the precision of `weights`."""
    return xp.concatenate([block @ weights for block in slices(frames, xp, weights.dtype)])


def no_progress(fraction: float) -> None:
    """Ignore a progress report."""
