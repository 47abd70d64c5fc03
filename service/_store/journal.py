"""An append-only, checksummed file of frames. A crash can cost only what was not yet synced.

Numbers are little-endian uint32. The file begins with `sparse4d journal`, the format's version,
and a frame's rows and columns. Each record then has:

    F5 53 34 44 | kind (4 bytes) | first | count | payload size | CRC-32 | payload

The kind is a pixel type such as `<u2`, padded with zeros. A record of the kind `end` has no
payload, and holds `sent` and `exposed` in place of first and count. The CRC covers the 20 bytes
before it and the payload. A reader skips a damaged record by searching for the next one's first
four bytes. It reads past a damaged file header too, if the records fit the plan's frames.
"""

import contextlib
import mmap
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d._wire import MAX_PAYLOAD_BYTES
from sparse4d.service._store.files import write_whole
from sparse4d.service._store.records import FORMAT_VERSION, NewerFormatError

_FILE_MAGIC = b"sparse4d journal"
_FILE_HEADER = struct.Struct("<16sIII")  # magic, format version, frame rows, frame columns
_RECORD_MAGIC = b"\xf5S4D"
_FIELDS = struct.Struct("<4s4sIII")  # magic, kind, first, count, payload bytes
_CHECKSUM = struct.Struct("<I")  # CRC-32 of the fields and the payload
_RECORD_HEADER_BYTES = _FIELDS.size + _CHECKSUM.size

END = "end"
PIXEL_TYPES = (
    *("|u1", "|i1"),
    *(order + kind + size for order in "<>" for kind in "uif" for size in "248"),
)


class Entry(NamedTuple):
    """Frames of the pixel type `kind`, or an END whose numbers are `sent` and `exposed`."""

    kind: str
    first: int
    frames: int
    offset: int
    """Where its payload starts in the file."""
    stop: int


def read_entries(path: Path, frame_shape: tuple[int, int]) -> Iterator[Entry]:
    """Yield every intact record. A torn or damaged one is passed over, and so is such a header."""
    with path.open("rb") as file:
        damage = _header_damage(path, file.read(_FILE_HEADER.size), frame_shape)
        offset: int | None = _FILE_HEADER.size
        while offset is not None:
            if entry := _read_entry(file, offset, frame_shape[0] * frame_shape[1]):
                if entry.kind != END:
                    damage = None  # each record's size and checksum vouch for it
                yield entry
                offset = entry.stop
            else:
                offset = _next_magic(file, offset + 1)
    if damage:
        raise InputError(f"{path.name} {damage}")


def _header_damage(path: Path, header: bytes, frame_shape: tuple[int, int]) -> str | None:
    if len(header) < _FILE_HEADER.size or not header.startswith(_FILE_MAGIC):
        return "does not begin as a sparse4d journal does"
    _, version, rows, columns = _FILE_HEADER.unpack(header)
    if version > FORMAT_VERSION:
        raise NewerFormatError(path, version)
    if (rows, columns) == frame_shape:
        return None
    damage = f"holds frames of {(rows, columns)}, not its plan's {frame_shape}"
    if rows * columns == frame_shape[0] * frame_shape[1]:  # its records would pass for the plan's
        raise InputError(f"{path.name} {damage}")
    return damage


def _read_entry(file: BinaryIO, offset: int, pixels: int) -> Entry | None:
    file.seek(offset)
    header = file.read(_RECORD_HEADER_BYTES)
    if len(header) < _RECORD_HEADER_BYTES:
        return None
    magic, raw_kind, first, count, length = _FIELDS.unpack_from(header)
    kind = raw_kind.rstrip(b"\0").decode("latin-1")
    if magic != _RECORD_MAGIC or kind not in (END, *PIXEL_TYPES) or length > MAX_PAYLOAD_BYTES:
        return None
    if length != (0 if kind == END else count * pixels * int(kind[2])):
        return None
    payload = file.read(length)
    checksum = zlib.crc32(payload, zlib.crc32(header[: _FIELDS.size]))
    if len(payload) < length or header[_FIELDS.size :] != _CHECKSUM.pack(checksum):
        return None
    start = offset + _RECORD_HEADER_BYTES
    return Entry(kind, first, count, start, start + length)


def _next_magic(file: BinaryIO, start: int) -> int | None:
    if start >= os.fstat(file.fileno()).st_size:
        return None
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
        found = mapped.find(_RECORD_MAGIC, start)
    return None if found < 0 else found


class JournalWriter:
    """Appends after whatever is there, a torn record included: nothing is ever overwritten."""

    def __init__(self, path: Path, frame_shape: tuple[int, int]) -> None:
        if not path.exists():
            write_whole(path, _FILE_HEADER.pack(_FILE_MAGIC, FORMAT_VERSION, *frame_shape))
        self._file = path.open("ab", buffering=0)
        self._size = self._synced_size = self._file.seek(0, os.SEEK_END)
        # What a killed worker left may not have reached the disk yet.
        self._unsynced = True

    def append_frames(self, first: int, frames: NDArray[Any]) -> Entry:
        return self._append(frames.dtype.str, first, len(frames), frames.view(np.uint8).data)

    def append_end(self, sent: int, exposed: int) -> Entry:
        return self._append(END, sent, exposed, memoryview(b""))

    def _append(self, kind: str, first: int, count: int, payload: memoryview) -> Entry:
        fields = _FIELDS.pack(_RECORD_MAGIC, kind.encode(), first, count, payload.nbytes)
        checksum = _CHECKSUM.pack(zlib.crc32(payload, zlib.crc32(fields)))
        self._unsynced = True
        try:
            for part in (memoryview(fields + checksum), payload.cast("B")):
                while part:
                    part = part[self._file.write(part) :]
        except OSError:
            with contextlib.suppress(OSError):
                self._file.truncate(self._size)  # a full disk needs the room
            self._size = self._file.seek(0, os.SEEK_END)
            raise
        start = self._size + _RECORD_HEADER_BYTES
        self._size = start + payload.nbytes
        return Entry(kind, first, count, start, self._size)

    def sync(self) -> None:
        """If this fails, what came since the last sync is dropped: its sender still has it."""
        if not self._unsynced:
            return
        try:
            os.fsync(self._file.fileno())
        except OSError:
            with contextlib.suppress(OSError):
                self._file.truncate(self._synced_size)
            raise
        self._unsynced, self._synced_size = False, self._size

    def close(self) -> None:
        self._file.close()


class JournalFrames:
    """Frames in a journal, read a slice at a time."""

    def __init__(
        self,
        path: Path,
        frame_shape: tuple[int, int],
        offsets: NDArray[np.int64],
        types: NDArray[np.uint8],
    ) -> None:
        self._path, self._offsets, self._types = path, offsets, types
        self.shape = (len(offsets), *frame_shape)
        present = [PIXEL_TYPES[code] for code in np.flatnonzero(np.bincount(types))]
        self.dtype: np.dtype[Any] = np.result_type(*present or ["u2"]).newbyteorder("=")

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, chosen: slice, /) -> NDArray[Any]:
        offsets, types = self._offsets[chosen], self._types[chosen]
        frames = np.empty((len(offsets), *self.shape[1:]), self.dtype)
        if not len(frames):
            return frames
        sizes = np.array([int(kind[2]) for kind in PIXEL_TYPES])[types] * frames[0].size
        breaks = np.flatnonzero(offsets[1:] != (offsets + sizes)[:-1]) + 1
        with self._path.open("rb") as file:
            for start, stop in zip([0, *breaks], [*breaks, len(frames)], strict=True):
                stored, run = np.dtype(PIXEL_TYPES[types[start]]), frames[start:stop]
                raw = run if stored == self.dtype else np.empty(run.shape, stored)
                file.seek(offsets[start])
                if file.readinto(raw.view(np.uint8).data) != raw.nbytes:
                    raise OSError(f"{self._path.name} has been cut short")
                if raw is not run:
                    run[:] = raw
        return frames
