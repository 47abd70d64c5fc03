"""Frames read in slices, and the types that recovery works with."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._device.arrays import Array, ArrayModule, memory_budget, upload
from sparse4d.reconstruction._numerics.threads import each

Indices: TypeAlias = NDArray[np.intp]
Progress: TypeAlias = Callable[[float], None]

SLICE_VALUES = 1 << 20  # small enough that a slice is still in cache when it is multiplied
PIECE_COPIES = 8  # of a piece as floats, for which a GPU must have room
MOST_PIECE_VALUES = 1 << 26  # a slice of frames passes through main memory too


class Frames(Protocol):
    """A (frames, pixels) table that may be too large to hold as floats."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: slice, /) -> Any: ...


def spans(count: int, step: int) -> list[slice]:
    """Cut `range(count)` into slices of `step` items."""
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def values_at_once(for_cache: int, xp: ArrayModule) -> int:
    """A processor wants pieces that fit its cache, and a GPU wants few pieces."""
    if xp is np:
        return for_cache
    return max(1, min(memory_budget(xp) // (4 * PIECE_COPIES), MOST_PIECE_VALUES))


def frame_spans(frames: Frames, xp: ArrayModule = np) -> list[slice]:
    count, pixels = frames.shape
    return spans(count, max(64, values_at_once(SLICE_VALUES, xp) // pixels))


def read(
    frames: Frames, rows: slice, xp: ArrayModule, dtype: Any = np.float32, origin: Array = None
) -> Array:
    """Return consecutive frames, less `origin`, as a fresh floating-point block on the device."""
    block = upload(frames[rows], xp).astype(dtype)
    if origin is not None:
        block -= origin
    return block


def measure(frames: Frames, weights: Array, xp: ArrayModule) -> Array:
    """Return `frames @ weights`, in the precision of `weights`."""
    return xp.concatenate(
        each(
            lambda rows: read(frames, rows, xp, weights.dtype) @ weights,
            frame_spans(frames, xp),
            xp,
        )
    )


def no_progress(fraction: float) -> None:
    """Ignore a progress report."""


def part_of(progress: Progress, start: float, stop: float) -> Progress:
    """Return the reporter for a step that takes the whole job from `start` to `stop`."""
    return lambda fraction: progress(start + fraction * (stop - start))
