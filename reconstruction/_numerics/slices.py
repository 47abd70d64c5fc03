"""Cut work into pieces, and report its progress."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._device.arrays import ArrayModule, memory_budget

Indices: TypeAlias = NDArray[np.intp]
Progress: TypeAlias = Callable[[float], None]

PIECE_COPIES = 8  # of a piece as floats, for which a GPU must have room
MOST_PIECE_VALUES = 1 << 26  # a slice of frames passes through main memory too


def spans(count: int, step: int) -> list[slice]:
    """Cut `range(count)` into slices of `step` items."""
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def values_at_once(for_cache: int, xp: ArrayModule) -> int:
    """A processor wants pieces that fit its cache, and a GPU wants few pieces."""
    if xp is np:
        return for_cache
    return max(1, min(memory_budget(xp) // (4 * PIECE_COPIES), MOST_PIECE_VALUES))


def no_progress(fraction: float) -> None:
    """Ignore a progress report."""


def part_of(progress: Progress, start: float, stop: float) -> Progress:
    """Return the reporter for a step that takes the whole job from `start` to `stop`."""
    return lambda fraction: progress(start + fraction * (stop - start))


class Repeatable:
    """A reporter that can say the same again, so that work which only waits can be cancelled."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._fraction = progress, 0.0

    def __call__(self, fraction: float) -> None:
        self._fraction = max(fraction, self._fraction)  # a step of unknown length may start again
        self._progress(self._fraction)

    def repeat(self) -> None:
        self._progress(self._fraction)
