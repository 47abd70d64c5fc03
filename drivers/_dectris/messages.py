"""Reads both versions of the stream into the same three messages."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import cbor2
import numpy as np
from numpy.typing import NDArray

from sparse4d.drivers._dectris import compression
from sparse4d.drivers._series import BadFrameError

MAX_JSON_BYTES = 2**16

_V1_TYPES = {"uint8": "<u1", "uint16": "<u2", "uint32": "<u4"}
_V1_ENCODINGS = {
    "bs8-lz4<": ("bslz4", 1),
    "bs16-lz4<": ("bslz4", 2),
    "bs32-lz4<": ("bslz4", 4),
    "lz4<": ("bare-lz4", 0),
    "<": ("none", 0),
}
_V2_TYPES = {64: "<u1", 68: "<u1", 69: "<u2", 70: "<u4"}
_ARRAY_TAG, _COMPRESSED_TAG = 40, 56500
# cbor2 would build dates, big numbers, patterns and shared values from these, at any cost.
_UNUSED_TAGS = (0, 1, 2, 3, 4, 5, 25, 28, 29, 30, 35, 36, 37, 52, 54, 100, 256, 258, 260, 261)
_IGNORE = dict.fromkeys((*_UNUSED_TAGS, 1004, 43000), lambda *_: None)


@dataclass(frozen=True)
class Start:
    series: int
    saturation: int | None = None
    """The largest value that is a count."""
    shape: tuple[int, int] | None = None
    images: int | None = None
    channels: tuple[str, ...] = ()


@dataclass(frozen=True)
class End:
    series: int


@dataclass(frozen=True)
class Image:
    """A frame that is still packed, so that only one of the right series and shape is decoded."""

    series: int
    number: int
    shape: tuple[int, int]
    dtype: str
    algorithm: str
    element_bytes: int
    packed: bytes

    def pixels(self, shape: tuple[int, int], saturation: int | None) -> NDArray[Any]:
        """Decode the frame. Whatever is not a count becomes the type's largest value."""
        if self.shape != shape:
            raise BadFrameError(
                f"the detector sends {self.shape[0]}x{self.shape[1]} frames, but the plan needs "
                f"{shape[0]}x{shape[1]}; check that no other program changes its settings"
            )
        dtype = np.dtype(self.dtype)
        pixels = np.frombuffer(self._inflate(shape[0] * shape[1] * dtype.itemsize), dtype)
        masked = np.iinfo(dtype).max
        # Defective pixels hold the value below the largest, but in 8 bits that can be a count.
        valid = min(saturation or masked, masked - (2 if dtype.itemsize > 1 else 1))
        if pixels.max() > valid:
            pixels = pixels.copy()
            pixels[pixels > valid] = masked
        return pixels.reshape(shape)

    def _inflate(self, size: int) -> bytes | bytearray:
        match self.algorithm:
            case "bslz4":
                return compression.inflate_bslz4(self.packed, size, self.element_bytes)
            case "lz4":
                return compression.inflate_framed_lz4(self.packed, size)
            case "bare-lz4":
                return compression.inflate_lz4(self.packed, size)
        if len(self.packed) != size:
            raise BadFrameError(f"a frame has {len(self.packed)} bytes, but its shape needs {size}")
        return self.packed


Message = Start | Image | End


class StreamV1:
    """Reads parts one at a time, by their `htype`, since senders group them differently."""

    def __init__(self) -> None:
        self._awaited: Literal["configuration", "layout", "pixels"] | None = None
        self._fields: dict[str, Any] = {}

    def parse(self, part: bytes) -> Message | None:
        awaited, self._awaited = self._awaited, None
        if awaited == "pixels":
            return _v1_image(self._fields, part)
        fields = _json_object(part)
        match fields.get("htype"):
            case "dheader-1.0" if fields.get("header_detail") == "none":
                return Start(_count(fields, "series"))
            case "dheader-1.0":
                self._awaited, self._fields = "configuration", fields
            case None if awaited == "configuration":
                saturation = _limit(fields.get("countrate_correction_count_cutoff"))
                shape = _shape(fields, "y_pixels_in_detector", "x_pixels_in_detector")
                return Start(_count(self._fields, "series"), saturation, shape)
            case "dimage-1.0":
                self._awaited, self._fields = "layout", fields
            case "dimage_d-1.0" if awaited == "layout":
                self._awaited, self._fields = "pixels", fields | self._fields
            case "dseries_end-1.0":
                return End(_count(fields, "series"))
        return None  # timings, appendices and correction tables


class StreamV2:
    def __init__(self, channel: str | None = None) -> None:
        self._channel = channel

    def parse(self, part: bytes) -> Message | None:
        try:
            fields = cbor2.loads(part, semantic_decoders=_IGNORE, max_depth=32)
        except cbor2.CBORError:
            fields = None
        if not isinstance(fields, Mapping):
            raise BadFrameError("a message is not a CBOR map; check the stream's version and port")
        match fields.get("type"):
            case "start":
                return _v2_start(fields)
            case "image":
                return self._image(fields)
            case "end":
                return End(_count(fields, "series_id"))
        return None

    def _image(self, fields: Mapping[str, Any]) -> Image:
        channels = fields.get("data")
        if not isinstance(channels, Mapping) or not channels:
            raise BadFrameError("an image message holds no data")
        if self._channel is not None and self._channel not in channels:
            sent = ", ".join(name for name in channels if isinstance(name, str))[:100]
            raise BadFrameError(f"there is no channel {self._channel}; choose one of {sent}")
        match _untag(channels[self._channel or next(iter(channels))]):
            case (tag, [[int(rows), int(columns)], typed]) if tag == _ARRAY_TAG:
                type_tag, content = _untag(typed)
            case _:
                raise BadFrameError("an image is not a two-dimensional array")
        if type_tag not in _V2_TYPES:
            raise BadFrameError("an image's pixels are not unsigned little-endian integers")
        series, number = _count(fields, "series_id"), _count(fields, "image_id")
        return Image(series, number, (rows, columns), _V2_TYPES[type_tag], *_v2_content(content))


def _v1_image(fields: Mapping[str, Any], packed: bytes) -> Image:
    match fields:
        case {"shape": [int(columns), int(rows)], "type": str(kind), "encoding": str(encoding)}:
            if kind not in _V1_TYPES or encoding not in _V1_ENCODINGS:
                raise BadFrameError(f"cannot read {kind[:20]!r} pixels in {encoding[:20]!r}")
            numbers = _count(fields, "series"), _count(fields, "frame")
            algorithm, element_bytes = _V1_ENCODINGS[encoding]
            shape = rows, columns
            return Image(*numbers, shape, _V1_TYPES[kind], algorithm, element_bytes, packed)
    raise BadFrameError("an image's header lacks its shape, type or encoding")


def _v2_start(fields: Mapping[str, Any]) -> Start:
    listed = fields.get("channels")
    names = listed if isinstance(listed, list | tuple) else ()
    return Start(
        _count(fields, "series_id"),
        _limit(fields.get("saturation_value")),
        _shape(fields, "image_size_y", "image_size_x"),
        _limit(fields.get("number_of_images")),
        tuple(name for name in names if isinstance(name, str)),
    )


def _v2_content(content: object) -> tuple[str, int, bytes]:
    match _untag(content):
        case (None, bytes(packed)):
            return "none", 0, packed
        case (tag, ["bslz4" | "lz4" as algorithm, int(element_bytes), bytes(packed)]):
            if tag == _COMPRESSED_TAG:
                return algorithm, element_bytes, packed
    raise BadFrameError("an image is compressed with neither bslz4 nor lz4")


def _untag(item: object) -> tuple[int | None, Any]:
    return (item.tag, item.value) if isinstance(item, cbor2.CBORTag) else (None, item)


def _json_object(part: bytes) -> dict[str, Any]:
    if len(part) > MAX_JSON_BYTES:
        return {}
    try:
        fields = json.loads(part.decode())
    except (ValueError, RecursionError):
        return {}
    return fields if isinstance(fields, dict) else {}


def _count(fields: Mapping[str, Any], name: str) -> int:
    value = fields.get(name)
    if type(value) is not int or not 0 <= value < 2**64:
        raise BadFrameError(f"a message's {name} is not a whole number")
    return value


def _shape(fields: Mapping[str, Any], rows_key: str, columns_key: str) -> tuple[int, int] | None:
    rows, columns = _limit(fields.get(rows_key)), _limit(fields.get(columns_key))
    return (rows, columns) if rows and columns else None


def _limit(value: object) -> int | None:
    return value if type(value) is int and value > 0 else None
