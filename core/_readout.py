"""Which detector pixels are read."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from sparse4d._errors import InputError
from sparse4d._model import MAX_SIDE, Model, Side

Band = tuple[Annotated[int, Field(ge=0, lt=MAX_SIDE)], Side]


@dataclass(frozen=True)
class Axis:
    """Frame pixel i holds the sum of `width` sensor pixels from `first + i * step`."""

    count: int
    first: int = 0
    step: int = 1
    width: int = 1

    @property
    def starts(self) -> NDArray[np.int64]:
        return self.first + self.step * np.arange(self.count, dtype=np.int64)

    @property
    def centres(self) -> NDArray[np.float64]:
        """Each frame pixel's centre, in sensor coordinates."""
        return self.starts.astype(np.float64) + (self.width - 1) / 2

    @property
    def stop(self) -> int:
        return self.first + (self.count - 1) * self.step + self.width


@dataclass(frozen=True)
class PixelGrid:
    """Where a frame's pixels lie on the sensor."""

    sensor: tuple[int, int]
    rows: Axis
    columns: Axis

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.count, self.columns.count


class Readout(Model):
    """The part of the sensor that is kept. The default is all of it."""

    factor: int = Field(1, ge=1, le=MAX_SIDE)
    """Read every factor-th row, then keep every factor-th column."""
    band: Band | None = None
    """Read only these rows: (first row, number of rows)."""
    binning: int = Field(1, ge=1, le=64)
    """Sum squares of this many pixels a side."""

    @model_validator(mode="after")
    def _one_reduction(self) -> Self:
        if self.factor > 1 and self.binning > 1:
            raise ValueError("factor skips pixels and binning sums them; choose one")
        return self


def pixel_grid(readout: Readout, sensor: tuple[int, int]) -> PixelGrid:
    """Return the pixels that `readout` keeps of `sensor`."""
    first, rows = readout.band or (0, sensor[0])
    if first + rows > sensor[0]:
        raise InputError(
            f"the band ends at row {first + rows - 1}, but the sensor has {sensor[0]} rows; "
            "choose a band inside it",
            "readout.band",
        )
    step = max(readout.factor, readout.binning)
    if step > min(rows, sensor[1]):
        raise InputError(
            f"a factor or binning of {step} exceeds the {rows}x{sensor[1]} pixels read; lower it",
            "readout.binning" if readout.binning > 1 else "readout.factor",
        )

    def axis(start: int, length: int) -> Axis:
        return Axis((length - readout.binning) // step + 1, start, step, readout.binning)

    return PixelGrid(sensor, axis(first, rows), axis(0, sensor[1]))


def recorded_grid(frame_shape: tuple[int, int], factor: int = 1) -> PixelGrid:
    """Return the grid of frames that hold sensor rows and columns 0, factor, 2 * factor, ..."""
    rows, columns = frame_shape
    return PixelGrid(
        (rows * factor, columns * factor), Axis(rows, step=factor), Axis(columns, step=factor)
    )


def binned_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return a type that holds the sum of a bin of `dtype` pixels."""
    if dtype.kind == "f":
        return np.promote_types(dtype, np.float32)
    return np.dtype(f"{dtype.kind}{4 if dtype.itemsize <= 2 else 8}")


def reduce_frames(frames: NDArray[Any], source: PixelGrid, target: PixelGrid) -> NDArray[Any]:
    """Do in software what the camera did not: turn (n, h, w) frames on `source` into `target`."""
    if frames.shape[1:] != source.shape:
        raise InputError(
            f"frames are {'x'.join(map(str, frames.shape[1:]))}, but the readout gives "
            f"{source.shape[0]}x{source.shape[1]}; check the sensor size and the readout"
        )
    rows, bin_rows = _selection(source.rows, target.rows)
    columns, bin_columns = _selection(source.columns, target.columns)
    kept = frames[:, rows, columns]
    if bin_rows == bin_columns == 1:
        return np.ascontiguousarray(kept)
    bins = kept.reshape(len(kept), target.shape[0], bin_rows, target.shape[1], bin_columns)
    sums: NDArray[Any] = bins.sum(axis=(2, 4), dtype=binned_dtype(frames.dtype))
    if frames.dtype.kind != "f":
        # The type's largest value marks a masked pixel, and a bin that holds one is masked too.
        sums[(bins == np.iinfo(frames.dtype).max).any(axis=(2, 4))] = np.iinfo(sums.dtype).max
    return sums


def _selection(source: Axis, target: Axis) -> tuple[slice, int]:
    """Return which source pixels make up the target, and how many go into each of its pixels."""
    start, misaligned = divmod(target.first - source.first, source.step)
    summed = target.width // source.width
    fits = start >= 0 and target.stop <= source.stop and not misaligned
    if not fits or target.step % source.step or target.width % source.width:
        raise InputError("the camera delivers pixels from which this readout cannot be made")
    if summed > 1:
        return slice(start, start + target.count * summed), summed
    stride = target.step // source.step
    return slice(start, start + (target.count - 1) * stride + 1, stride), 1
