"""The wire format: a JSON header and, for frames, one part with their bytes."""

import json
from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from sparse4d._errors import InputError, one_line
from sparse4d._model import Name, Shape

MAX_HEADER_BYTES = 4096
MAX_PAYLOAD_BYTES = 128 * 2**20  # one 4096x4096 frame of the widest type

PixelType = Annotated[str, Field(pattern=r"^([<>|=]?[ui]1|[<>]([ui][248]|f[248]))$")]
Count = Annotated[int, Field(ge=0, lt=2**31)]


class _Header(BaseModel):
    # Unknown fields are ignored: refusing a frame over a sender's own note would lose it.
    model_config = ConfigDict(frozen=True, extra="ignore")

    v: Literal[1]
    acquisition: Name
    pass_number: Count = Field(0, alias="pass")


class FramesHeader(_Header):
    type: Literal["frames"]
    first: Count
    count: Annotated[Count, Field(ge=1)]
    shape: Shape
    dtype: PixelType
    full_at: float | None = Field(None, gt=0, allow_inf_nan=False)
    """A counter's top that some pixels had reached before they were summed into bins."""


class EndHeader(_Header):
    type: Literal["end"]
    sent: Count
    exposed: Count | None = None
    """How far down the list the beam may have gone, if further than `sent`."""


_HEADER: TypeAdapter[FramesHeader | EndHeader] = TypeAdapter(
    Annotated[FramesHeader | EndHeader, Field(discriminator="type")]
)

Fault = Literal["unparsable", "oversized", "misshapen", "out-of-plan", "stale"]


class BadMessageError(InputError):
    """A message that cannot be stored, with whatever could be read of whose it was."""

    def __init__(self, fault: Fault, detail: str, acquisition: str | None = None, frames: int = 1):
        super().__init__(detail)
        self.fault, self.acquisition, self.frames = fault, acquisition, frames


def frames_message(
    acquisition: str,
    first: int,
    frames: NDArray[Any],
    pass_number: int = 0,
    full_at: float | None = None,
) -> list[bytes]:
    """Encode (n, rows, columns) frames. They are copied, so the caller may reuse its buffer."""
    fields: dict[str, Any] = {"first": first, "count": len(frames), "shape": frames.shape[1:]}
    if full_at:
        fields["full_at"] = full_at
    header = _header("frames", acquisition, pass_number, fields | {"dtype": frames.dtype.str})
    return [header, frames.tobytes()]


def end_message(
    acquisition: str, sent: int, pass_number: int = 0, exposed: int | None = None
) -> list[bytes]:
    fields = {"sent": sent} if exposed is None else {"sent": sent, "exposed": exposed}
    return [_header("end", acquisition, pass_number, fields)]


def _header(kind: str, acquisition: str, pass_number: int, fields: dict[str, Any]) -> bytes:
    header = {"v": 1, "type": kind, "acquisition": acquisition} | fields
    if pass_number:
        header["pass"] = pass_number
    return json.dumps(header, default=int).encode()


def parse_header(part: bytes | memoryview) -> FramesHeader | EndHeader:
    if len(part) > MAX_HEADER_BYTES:
        raise BadMessageError("oversized", f"a header exceeds {MAX_HEADER_BYTES} bytes")
    text = bytes(part).removeprefix(b"\xef\xbb\xbf")  # .NET and LabVIEW may write a BOM
    try:
        return _HEADER.validate_json(text)
    except ValidationError as error:
        raise BadMessageError("unparsable", one_line(error)[:300], _owner(text)) from None


def parse_frames(header: FramesHeader, parts: Sequence[bytes | memoryview]) -> NDArray[Any]:
    """Return the frames in the parts after the header, without copying them."""
    dtype, (rows, columns) = np.dtype(header.dtype), header.shape
    expected, found = header.count * rows * columns * dtype.itemsize, sum(map(len, parts))
    if max(expected, found) > MAX_PAYLOAD_BYTES:
        detail = f"a message exceeds {MAX_PAYLOAD_BYTES} bytes; send fewer frames in each"
        raise BadMessageError("oversized", detail, header.acquisition, header.count)
    if len(parts) != 1 or found != expected:
        detail = f"expected one part of {expected} bytes, found {len(parts)} with {found}"
        raise BadMessageError("misshapen", detail, header.acquisition, header.count)
    return np.frombuffer(parts[0], dtype).reshape(header.count, rows, columns)


def _owner(text: bytes) -> str | None:
    try:
        owner = json.loads(text)["acquisition"]
    except (ValueError, TypeError, KeyError, RecursionError):
        return None
    return owner if isinstance(owner, str) else None
