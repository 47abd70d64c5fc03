"""The frames that a reconstruction uses, checked once and corrected as they are read."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sparse4d._errors import InputError
from sparse4d._measurement import FrameStack, Measurement
from sparse4d.reconstruction._detector.counts import PixelCorrection
from sparse4d.reconstruction._detector.survey import SLICE_VALUES
from sparse4d.reconstruction._device import Array, ArrayModule, memory_budget, to_host, upload
from sparse4d.reconstruction._numerics.slices import Indices, spans, values_at_once
from sparse4d.reconstruction._numerics.threads import each

HELD_BYTES = 160 << 20  # frames below this are read and corrected once, not on every pass
_LONGEST_SKIP = 8  # reading this many frames too many is cheaper than another read


def checked(measurement: Measurement) -> Measurement:
    """Refuse frames and positions that do not fit together."""
    frames, positions, grid = measurement.frames, measurement.positions, measurement.grid
    if frames.dtype.kind not in "uif":
        raise InputError(f"frames are {frames.dtype.name}; give counts or intensities")
    if not frames.shape[0]:
        raise InputError("there are no frames; give at least one")
    if tuple(frames.shape[1:]) != grid.shape:
        raise InputError(
            f"frames are {frames.shape[1]}x{frames.shape[2]}, but the readout gives "
            f"{grid.shape[0]}x{grid.shape[1]}; check the sensor size and the readout"
        )
    if positions.shape != (frames.shape[0], 2):
        raise InputError(
            f"there are {frames.shape[0]:,} frames, but positions have the shape "
            f"{positions.shape}; give one (row, column) for each frame"
        )
    outside = ((positions < 0) | (positions >= measurement.scan_shape)).any(axis=1)
    if outside.any():
        raise InputError(
            "the position ({}, {}) lies outside the {}x{} scan; check its shape, and that "
            "positions are (row, column) from 0".format(
                *positions[outside][0], *measurement.scan_shape
            )
        )
    return measurement


def held(measurement: Measurement, most_bytes: int = HELD_BYTES) -> Measurement:
    """Return `measurement` with its frames in memory, if they are few enough."""
    frames = measurement.frames
    if np.prod(frames.shape) * frames.dtype.itemsize > most_bytes:
        return measurement
    return replace(measurement, frames=np.asarray(frames[:], frames.dtype.newbyteorder("=")))


class _Measured(NamedTuple):
    weights: NDArray[Any]  # kept, so that no other array can take their identity
    indices: Indices
    values: NDArray[np.float32]


@dataclass(frozen=True, eq=False)
class FrameTable:
    """Some frames of a stack in a chosen order, as rows of counts."""

    stack: FrameStack
    indices: Indices
    positions: NDArray[np.intp]
    """(n, 2), one for each of `indices`."""
    correction: PixelCorrection
    xp: ArrayModule = np
    loaded: Array | None = None
    scale: NDArray[np.float32] | None = None
    """(n,): what each frame is multiplied by, if a correction says so."""
    remembered: dict[int, _Measured] | None = None
    """What `measure` gave for the first of these frames, by the identity of its weights."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.indices), self.stack.shape[1] * self.stack.shape[2]

    def __getitem__(self, rows: slice | Indices, /) -> Array:
        if self.loaded is not None:
            block = self.loaded[rows]
        else:
            raw = upload(_read(self.stack, self.indices[rows]), self.xp)
            block = self.correction(raw, self.positions[rows]).reshape(-1, self.shape[1])
        return block if self.scale is None else block * self.xp.asarray(self.scale[rows, None])

    @property
    def on_host(self) -> Self:
        """For work on a few frames, which are corrected again sooner than a GPU is asked."""
        return self if self.xp is np else replace(self, xp=np, loaded=None)

    @property
    def unscaled(self) -> Self:
        return replace(self, scale=None)

    def each(self, read: Callable[[Array], Array], dtype: DTypeLike = np.float32) -> Array:
        """Return what `read` makes of the frames, which it is given in blocks of floats."""
        slices = self._slices()
        blocks = each(lambda rows: read(self[rows].astype(dtype, copy=False)), slices, self.xp)
        return blocks[0] if len(blocks) == 1 else self.xp.concatenate(blocks)

    def measure(self, weights: NDArray[Any], dtype: DTypeLike = np.float32) -> Array:
        """Return (frames, n): what the detectors with `weights` (pixels, n) read."""
        xp = self.xp
        if self.scale is not None:
            return self.unscaled.measure(weights, dtype) * xp.asarray(self.scale[:, None])
        if self.remembered is None:
            on_device = xp.asarray(weights, dtype)
            return self.each(lambda block: block @ on_device, dtype).astype(np.float32, copy=False)
        rest, pieces = replace(self, remembered=None), []
        old = self.remembered.get(id(weights))
        if old and np.array_equal(old.indices, self.indices[: len(old.indices)]):
            rest, pieces = rest.part(slice(len(old.indices), None)), [old.values]
        if len(rest.indices):
            pieces.append(to_host(rest.measure(weights, dtype)))
        self.remembered[id(weights)] = _Measured(weights, self.indices, np.concatenate(pieces))
        return xp.asarray(self.remembered[id(weights)].values)

    def _slices(self) -> list[slice]:
        count, pixels = self.shape
        return spans(count, max(4, values_at_once(SLICE_VALUES, self.xp) // pixels))

    def part(self, rows: slice | Indices) -> Self:
        scale = None if self.scale is None else self.scale[rows]
        chosen = replace(self, indices=self.indices[rows], positions=self.positions[rows])
        return replace(chosen, scale=scale, loaded=None, remembered=None)

    def load(self, most_bytes: int = HELD_BYTES) -> Self:
        """Correct and upload the frames once, where there is room to keep them."""
        xp, (count, pixels) = self.xp, self.shape
        dtype = np.dtype(np.float32) if self.correction else self.stack.dtype.newbyteorder("=")
        if count * pixels * dtype.itemsize > (most_bytes if xp is np else memory_budget(xp) // 2):
            return self
        if not self.correction and xp is np:
            return replace(self, loaded=self[:])
        loaded = xp.empty(self.shape, dtype)
        for rows in self._slices():
            loaded[rows] = self[rows]
        return replace(self, loaded=loaded)


def _read(stack: FrameStack, indices: Indices) -> NDArray[Any]:
    """Read frames in any order from a stack that only takes slices."""
    if len(indices) and (np.diff(indices) == 1).all():
        return stack[int(indices[0]) : int(indices[-1]) + 1]
    if isinstance(stack, np.ndarray):
        return stack[indices]
    frames = np.empty((len(indices), *stack.shape[1:]), stack.dtype)
    order = np.argsort(indices)
    for run in np.split(order, np.flatnonzero(np.diff(indices[order]) > _LONGEST_SKIP) + 1):
        if len(run):
            first = int(indices[run[0]])
            frames[run] = stack[first : int(indices[run[-1]]) + 1][indices[run] - first]
    return frames
