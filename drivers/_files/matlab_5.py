"""Finds the arrays in a MATLAB file of version 5 to 7.

SciPy reads the small variables. It would hold a large one whole, so that is only located here.
"""

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache, partial
from typing import IO, Any

import numpy as np

from sparse4d._errors import InputError
from sparse4d.drivers._files.sources import file_size
from sparse4d.drivers._files.stored_arrays import FlatArray, room_to_unpack

SMALL_BYTES = 2**22
_HEADER_BYTES, _PIECE_BYTES = 128, 2**20
_MATRIX, _COMPRESSED, _STRUCT, _COMPLEX = 14, 15, 2, 0x800
_CLASSES = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), 6))
_STORED = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4"), 1)) | {
    9: "f8",
    12: "i8",
    13: "u8",
}


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    stored: np.dtype[Any]
    """MATLAB keeps whole numbers in the smallest type that holds them."""
    offset: int
    file: Callable[[], IO[bytes]]

    def array(self) -> FlatArray:
        """Return the values as they lie, with the axes reversed."""
        array = FlatArray(self.file(), self.offset, self.shape[::-1], self.stored, self.dtype)
        array.check_whole()
        return array


def read_variables(
    file: IO[bytes], opened: ExitStack
) -> tuple[dict[str, Variable], dict[str, Any]]:
    """Return the real arrays, and the small variables' values. A field is named struct.field."""
    header = file.read(_HEADER_BYTES)
    if header[126:] not in (b"IM", b"MI"):
        raise InputError(
            f"expected a MATLAB file of version 5 or later, found one that starts with "
            f"{header[:8]!r}; save it in MATLAB with -v7.3"
        )
    order, end = "<" if header[126:] == b"IM" else ">", file_size(file)
    arrays, values, start = dict[str, Variable](), dict[str, Any](), _HEADER_BYTES
    while start + 8 <= end:
        file.seek(start)
        kind, size = struct.unpack(f"{order}II", file.read(8))
        if start + 8 + size > end:
            raise InputError(
                f"expected {start + 8 + size:,} bytes, found {end:,}; "
                "the file is cut short, so copy it again"
            )
        whole: Callable[[], IO[bytes]] = lambda: file  # noqa: E731
        head, at = file, start
        if kind == _COMPRESSED:
            head, at = io.BytesIO(zlib.decompressobj().decompress(file.read(4096), 4096)), 0
            whole = cache(partial(_unpacked, file, start + 8, size, order, head, opened))
        head.seek(at)
        kind, unpacked_size = struct.unpack(f"{order}II", head.read(8))
        if kind == _MATRIX:
            arrays |= _arrays(head, whole, order, "")
        if kind == _MATRIX and unpacked_size <= SMALL_BYTES:
            file.seek(start)
            values |= _values(header + file.read(8 + size))
        start += 8 + size
    return arrays, values


def _arrays(
    head: IO[bytes], whole: Callable[[], IO[bytes]], order: str, name: str
) -> Iterator[tuple[str, Variable]]:
    """Describe the matrix at which `head` stands. A struct needs the `whole` of it."""
    flags = struct.unpack_from(f"{order}I", _element(head, order))[0]
    if flags & 0xFF not in (*_CLASSES, _STRUCT) or flags & _COMPLEX:
        return
    shape = tuple(np.frombuffer(_element(head, order), f"{order}i4").tolist())
    name += _element(head, order).decode("latin-1")
    if flags & 0xFF != _STRUCT:
        kind = struct.unpack(f"{order}I", head.read(4))[0]
        offset = head.tell() + (0 if kind >> 16 else 4)
        dtype, stored = _CLASSES[flags & 0xFF], order + _STORED[kind & 0xFFFF]
        yield name, Variable(shape, np.dtype(dtype), np.dtype(stored), offset, whole)
    elif math.prod(shape) == 1:
        at, file = head.tell(), whole()
        file.seek(at)
        width, names = struct.unpack(f"{order}i", _element(file, order))[0], _element(file, order)
        for first in range(0, len(names), max(width, 1)):
            field = names[first : first + width].partition(b"\0")[0].decode("latin-1")
            size = struct.unpack(f"{order}II", file.read(8))[1]
            after = file.tell() + size
            if size:
                yield from _arrays(file, whole, order, f"{name}.{field}")
            file.seek(after)


def _element(file: IO[bytes], order: str) -> bytes:
    kind = struct.unpack(f"{order}I", file.read(4))[0]
    if kind >> 16:  # up to four bytes share their tag's eight
        return file.read(4)[: kind >> 16]
    size = min(struct.unpack(f"{order}I", file.read(4))[0], SMALL_BYTES)
    return file.read(size + -size % 8)[:size]


def _unpacked(
    file: IO[bytes], start: int, size: int, order: str, head: io.BytesIO, opened: ExitStack
) -> IO[bytes]:
    stated = 8 + struct.unpack_from(f"{order}II", head.getvalue())[1]
    unpacked, inflater = room_to_unpack(stated, opened), zlib.decompressobj()
    for at in range(start, start + size, _PIECE_BYTES):
        file.seek(at)
        packed = file.read(min(_PIECE_BYTES, start + size - at))
        while unpacked.tell() <= stated and (
            piece := inflater.decompress(packed, 8 * _PIECE_BYTES)
        ):
            unpacked.write(piece)
            packed = inflater.unconsumed_tail
    unpacked.flush()
    return unpacked


def _values(one_variable: bytes) -> dict[str, Any]:
    from scipy.io import loadmat

    try:
        loaded = loadmat(io.BytesIO(one_variable), simplify_cells=True)
    except Exception:  # an object or a function beside the frames does not matter
        return {}
    fields = {
        f"{name}.{field}": value
        for name, variable in loaded.items()
        if isinstance(variable, dict)
        for field, value in variable.items()
    }
    return dict(loaded) | fields
