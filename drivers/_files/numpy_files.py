""".npy and .npz files. Nothing is unpickled."""

import math
import shutil
import struct
import zipfile
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d.drivers._files.arrays import array_contents
from sparse4d.drivers._files.axis_order import Hints
from sparse4d.drivers._files.contents import MAX_SMALL_ARRAY_BYTES, Contents, choose
from sparse4d.drivers._files.options import FileOptions
from sparse4d.drivers._files.own_attributes import NAMES, adopt
from sparse4d.drivers._files.stored_arrays import FlatArray, ReversedAxes, room_to_unpack


@dataclass(frozen=True)
class Header:
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype[Any]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def read_header(file: IO[bytes]) -> Header:
    start = file.read(8)
    if not start.startswith(np.lib.format.MAGIC_PREFIX):
        raise InputError(
            f"expected a NumPy array, found a file that starts with {start!r}; "
            "save it with numpy.save"
        )
    first_version = start[6:7] == b"\x01"
    read = np.lib.format.read_array_header_1_0
    header = Header(*(read if first_version else np.lib.format.read_array_header_2_0)(file))
    if header.dtype.hasobject:
        raise InputError("expected numbers, found pickled Python objects; save a plain array")
    return header


def read_small(file: IO[bytes]) -> NDArray[Any]:
    """Read a whole array that is not frames: an image, positions or a setting."""
    header = read_header(file)
    if not 0 <= header.nbytes <= MAX_SMALL_ARRAY_BYTES:
        raise InputError(f"an array of shape {header.shape} is too large here; check the file")
    content = file.read(header.nbytes)
    if len(content) < header.nbytes:
        raise InputError(
            f"expected {header.nbytes:,} bytes of values, found {len(content):,}; copy it again"
        )
    values = np.frombuffer(content, header.dtype)
    return values.reshape(header.shape, order="F" if header.fortran_order else "C").copy()


def members(archive: zipfile.ZipFile) -> dict[str, Header]:
    headers = {}
    for name in archive.namelist():
        with archive.open(name) as file:
            try:
                headers[name.removesuffix(".npy")] = read_header(file)
            except InputError:
                continue  # pickled notes beside the frames do not matter
    return headers


def read_member(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    with archive.open(f"{name}.npy") as file:
        return read_small(file)


def open_npy(path: Path, options: FileOptions, opened: ExitStack) -> Contents:
    return _frames(opened.enter_context(path.open("rb")), options, opened)


def open_npz(path: Path, options: FileOptions, opened: ExitStack) -> Contents:
    with zipfile.ZipFile(path) as archive:
        headers = members(archive)
        name = choose({name: header.shape for name, header in headers.items()}, options.dataset)
        contents = _frames(_seekable(path, archive, f"{name}.npy", opened), options, opened)
        adopt(contents, {key: read_member(archive, key) for key in NAMES if key in headers})
        if "positions" in headers and len(headers[name].shape) == 3:
            contents.positions = read_member(archive, "positions")
    return contents


def _seekable(path: Path, archive: zipfile.ZipFile, name: str, opened: ExitStack) -> IO[bytes]:
    """Return a file that stands at the member's start. A compressed one is unpacked to disk."""
    entry = archive.getinfo(name)
    file: IO[bytes]
    if entry.compress_type == zipfile.ZIP_STORED:
        file = opened.enter_context(path.open("rb"))
        file.seek(entry.header_offset + 26)
        file.seek(sum(struct.unpack("<HH", file.read(4))), 1)  # past its name and extra field
        return file
    file = room_to_unpack(entry.file_size, opened)
    with archive.open(entry) as packed:
        shutil.copyfileobj(packed, file, 2**20)
    file.seek(0)
    return file


def _frames(file: IO[bytes], options: FileOptions, opened: ExitStack) -> Contents:
    header = read_header(file)
    if not header.fortran_order:
        array = FlatArray(file, file.tell(), header.shape, header.dtype)
        return array_contents(array, options, Hints(), opened)
    array = FlatArray(file, file.tell(), header.shape[::-1], header.dtype)
    array.check_whole()
    return array_contents(ReversedAxes(array), options, Hints(slowest_last=True), opened)
