"""Lazy access to the frames of a file, in the order in which it holds them."""

import math
import os
import threading
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import IO, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError


class Source(Protocol):
    count: int
    frame_shape: tuple[int, int]
    dtype: np.dtype[Any]

    def read_into(self, out: NDArray[Any], indices: NDArray[np.intp], rows: slice) -> None:
        """Fill `out` with these rows of these frames."""


class BinaryFrames:
    """Frames at a fixed stride. Plain reads, unlike a memory map, leave nothing resident."""

    def __init__(
        self,
        file: IO[bytes],
        frame_shape: Sequence[int],
        dtype: np.dtype[Any],
        count: int,
        offset: int = 0,
        gap: int = 0,
        bottom_up: bool = False,
    ):
        self.count, self.dtype = int(count), dtype
        self.frame_shape = int(frame_shape[0]), int(frame_shape[1])
        self._file, self._offset, self._bottom_up = file, int(offset), bottom_up
        self._row_bytes = self.frame_shape[1] * dtype.itemsize
        self._stride = self.frame_shape[0] * self._row_bytes + gap
        self._lock = threading.Lock()
        expected, found = self._offset + self.count * self._stride - gap, file_size(file)
        if found < expected:
            raise InputError(
                f"expected {expected:,} bytes for {count:,} frames, found {found:,} "
                f"({max(found - offset, 0) / self._stride:.1f} frames); "
                "the file is cut short, so copy it again"
            )

    def read_into(self, out: NDArray[Any], indices: NDArray[np.intp], rows: slice) -> None:
        wanted = range(self.frame_shape[0])[:: -1 if self._bottom_up else 1][rows]
        # Skipped rows share disk pages with their neighbours, so one read spans them.
        top, bottom = sorted((wanted[0], wanted[-1]))
        span = np.empty((bottom - top + 1, self.frame_shape[1]), self.dtype)
        with self._lock:
            for frame, index in zip(out, indices.tolist(), strict=True):
                self._file.seek(self._offset + index * self._stride + top * self._row_bytes)
                if self._file.readinto(span.view(np.uint8)) != span.nbytes:  # type: ignore[attr-defined]
                    raise OSError(f"it now ends before frame {index}")
                frame[:] = span[:: wanted.step]


class ArrayFrames:
    """Frames of a 3D or 4D HDF5 data set, whose last two axes are the detector's."""

    def __init__(self, array: Any):
        self._array, self._scan_axes, self.frame_shape = array, array.shape[:-2], array.shape[-2:]
        self.count, self.dtype = math.prod(self._scan_axes), array.dtype

    def read_into(self, out: NDArray[Any], indices: NDArray[np.intp], rows: slice) -> None:
        line = self._scan_axes[-1]
        for start, stop in _runs(indices, line):
            row, column = divmod(int(indices[start]), line)
            where = (row, slice(column, column + stop - start))[-len(self._scan_axes) :]
            out[start:stop] = self._array[*where, rows]


class JoinedFrames:
    """Several sources, one after the other."""

    def __init__(self, parts: Sequence[Source]):
        self._parts, self._starts = parts, np.cumsum([0, *(part.count for part in parts)])
        self.count = int(self._starts[-1])
        self.frame_shape, self.dtype = parts[0].frame_shape, parts[0].dtype
        if any((p.frame_shape, p.dtype) != (self.frame_shape, self.dtype) for p in parts):
            raise InputError("its data files differ in frame shape or type; they are not one scan")

    def read_into(self, out: NDArray[Any], indices: NDArray[np.intp], rows: slice) -> None:
        owners = np.searchsorted(self._starts, indices, side="right") - 1
        for start, stop in pairwise([0, *(np.flatnonzero(np.diff(owners)) + 1), len(owners)]):
            within = indices[start:stop] - self._starts[owners[start]]
            self._parts[owners[start]].read_into(out[start:stop], within, rows)


class PartOfFrames:
    """Some of a source's frames, or only their first rows."""

    def __init__(self, whole: Source, chosen: NDArray[np.intp], rows: int | None = None) -> None:
        self._whole, self._chosen, self.dtype = whole, chosen, whole.dtype
        self.count = len(chosen)
        self.frame_shape = rows or whole.frame_shape[0], whole.frame_shape[1]

    def read_into(self, out: NDArray[Any], indices: NDArray[np.intp], rows: slice) -> None:
        self._whole.read_into(out, self._chosen[indices], slice(*rows.indices(self.frame_shape[0])))


def _runs(indices: NDArray[np.intp], line: int) -> Iterator[tuple[int, int]]:
    """Split `indices` wherever they jump, or start a new line."""
    breaks = np.flatnonzero((np.diff(indices) != 1) | (indices[1:] % line == 0)) + 1
    return pairwise([0, *breaks.tolist(), len(indices)])


def file_size(file: IO[bytes]) -> int:
    return os.fstat(file.fileno()).st_size
