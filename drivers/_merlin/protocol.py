"""Merlin's messages: `MPX,`, ten digits of length, a comma, and a body."""

import re
from dataclasses import dataclass

import numpy as np

from sparse4d.drivers._interface import DetectorError
from sparse4d.drivers._series import BadFrameError, Frame

PREFIX_BYTES = 15
MAX_HEADER_BYTES = 2**16
MAX_FRAME_NUMBER = 999_999

_PREFIX = re.compile(rb"MPX,(\d{10}),")
_FRAME = re.compile(rb"MQ1,(\d{1,9}),(\d{1,5}),\d{1,2},(\d{1,5}),(\d{1,5}),(\w{1,3}),")
_PIXEL_TYPES = {b"U08": ">u1", b"U8": ">u1", b"U16": ">u2", b"U32": ">u4"}
_REFUSALS = {"1": "it is busy", "2": "it does not know the name", "3": "the value is out of range"}


def encode(body: str) -> bytes:
    # The length counts the comma before the body.
    return f"MPX,{len(body) + 1:010d},{body}".encode("ascii")


class Splitter:
    """Cuts a byte stream into bodies, and finds the next message after anything else."""

    def __init__(self, max_body_bytes: int) -> None:
        self._max_body_bytes = max_body_bytes
        self._buffer = bytearray()

    def feed(self, received: bytes) -> None:
        self._buffer += received

    def pop(self) -> bytearray | None:
        """Return the next whole body, if there is one."""
        prefix = _PREFIX.search(self._buffer)
        if prefix is None:
            del self._buffer[: -PREFIX_BYTES + 1]
            return None
        start, length = prefix.end(), int(prefix[1]) - 1
        if not 0 <= length <= self._max_body_bytes:
            del self._buffer[:start]
            raise BadFrameError(
                f"Merlin declared a message of {length} bytes, but none can exceed "
                f"{self._max_body_bytes}; check the ports and the `sensor` option"
            )
        del self._buffer[: start - PREFIX_BYTES]
        end = PREFIX_BYTES + length
        if len(self._buffer) < end:
            return None
        body = self._buffer[PREFIX_BYTES:end]
        del self._buffer[:end]
        return body

    def pop_byte(self) -> bytes:
        byte = bytes(self._buffer[:1])
        del self._buffer[:1]
        return byte


@dataclass(frozen=True)
class Reply:
    value: str
    refusal: str | None


def parse_reply(request: str, body: bytes | bytearray) -> Reply:
    fields = body.decode("latin-1").split(",")
    asked = request.upper().split(",")[:2]
    if len(fields) < 3 or [field.upper() for field in fields[:2]] != asked:
        raise DetectorError(
            f"Merlin answered {request} with {bytes(body[:60])!r}; check the command port"
        )
    code = fields[-1].strip()
    refusal = None if code == "0" else _REFUSALS.get(code, f"code {code[:10]!r}")
    return Reply(",".join(fields[2:-1]).strip(), refusal)


def announced_frames(header: bytes | bytearray) -> int | None:
    """Return the number of frames that an acquisition header promises. 0 means no end."""
    found = re.search(rb"Frames in Acquisition \(Number\):\s{0,9}(\d{1,12})", header)
    return int(found[1]) if found else None


def parse_frame(body: bytes | bytearray) -> Frame:
    """Return a frame in native byte order, and the same way up as when read from a .mib file."""
    header = _FRAME.match(body)
    if header is None:
        raise BadFrameError(f"Merlin sent {bytes(body[:40])!r} where a frame should start")
    number, offset, columns, rows = map(int, header.groups()[:4])
    pixel_type = bytes(header[5])
    if pixel_type not in _PIXEL_TYPES:
        raise BadFrameError(
            f"Merlin sends {pixel_type.decode()} pixels; turn its RAW mode off (FILEFORMAT 0)"
        )
    dtype = np.dtype(_PIXEL_TYPES[pixel_type])
    expected = offset + rows * columns * dtype.itemsize
    if offset < header.end() or not rows * columns or len(body) != expected:
        raise BadFrameError(
            f"Merlin's frame {number} of {rows}x{columns} pixels has {len(body)} bytes, "
            f"but its header implies {expected}"
        )
    pixels = np.frombuffer(body, dtype, offset=offset).reshape(rows, columns)
    return number - 1, pixels[::-1].astype(dtype.newbyteorder("="), copy=False)
