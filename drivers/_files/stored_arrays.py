"""Arrays that stay on disk until they are sliced."""

import math
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d.drivers._files.sources import file_size

_MAPPED_BYTES = 32 * 2**20


class FlatArray:
    """Values in C order within a file. Pieces are mapped in turn, so none stays resident."""

    def __init__(
        self,
        file: IO[bytes],
        offset: int,
        shape: Sequence[int],
        stored: np.dtype[Any],
        dtype: np.dtype[Any] | None = None,
    ) -> None:
        self.file, self.offset, self._stored = file, int(offset), stored
        self.shape, self.dtype = tuple(map(int, shape)), dtype or stored
        self._plane_bytes = math.prod(self.shape[1:]) * stored.itemsize

    def check_whole(self) -> None:
        expected, found = self.offset + self.shape[0] * self._plane_bytes, file_size(self.file)
        if found < expected:
            frame_bytes = math.prod(self.shape[-2:]) * self._stored.itemsize
            raise InputError(
                f"expected {expected:,} bytes for {math.prod(self.shape[:-2]):,} frames, found "
                f"{found:,} ({max(found - self.offset, 0) / frame_bytes:.1f} frames); "
                "the file is cut short, so copy it again"
            )

    def __getitem__(self, key: tuple[Any, ...]) -> NDArray[Any]:
        """Take whole numbers, and slices without a step."""
        self.check_whole()  # a map beyond the file's end would crash the process
        if not isinstance(key[0], slice):
            return self[slice(key[0], key[0] + 1), *key[1:]][0]  # type: ignore[no-any-return]
        out = np.empty(np.broadcast_to(0, self.shape)[key].shape, self.dtype)
        first, step = key[0].indices(self.shape[0])[0], max(_MAPPED_BYTES // self._plane_bytes, 1)
        for start in range(0, len(out), step):
            part, offset = out[start : start + step], (first + start) * self._plane_bytes
            shape = (len(part), *self.shape[1:])
            mapped = np.memmap(self.file, self._stored, "r", self.offset + offset, shape)
            part[:] = mapped[:, *key[1:]]
        return out


class ReversedAxes:
    """An array in Fortran's order, seen with the axes that its writer meant."""

    def __init__(self, stored: Any) -> None:
        self._stored, self.dtype = stored, stored.dtype
        self.shape = tuple(stored.shape)[::-1]
        self.chunks = chunks_of(stored)[::-1]

    def __getitem__(self, key: tuple[Any, ...]) -> NDArray[Any]:
        whole = (*key, *[slice(None)] * (len(self.shape) - len(key)))
        return np.asarray(self._stored[whole[::-1]]).T


def chunks_of(array: Any) -> tuple[int, ...]:
    """Return the shape of the pieces that lie together on disk."""
    flat = (1,) * (len(array.shape) - 2) + tuple(array.shape[-2:])
    return tuple(getattr(array, "chunks", None) or flat)


def room_to_unpack(size: int, opened: ExitStack) -> IO[bytes]:
    """Return a temporary file that can take `size` bytes."""
    if size > 0.9 * shutil.disk_usage(tempfile.gettempdir()).free:
        raise InputError(
            f"unpacking it takes {size:,} bytes, more than {tempfile.gettempdir()} "
            "has free; make room, or save it uncompressed"
        )
    return opened.enter_context(tempfile.TemporaryFile())
