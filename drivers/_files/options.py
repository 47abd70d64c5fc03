"""What a user can say about a file that the file does not say itself."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from sparse4d._model import MAX_SIDE, Model, Shape

AxisOrder = Literal["row,col", "x,y"]
_SPELLINGS = {"row,column": "row,col", "y,x": "row,col", "yx": "row,col", "rc": "row,col"} | {
    "col,row": "x,y",
    "column,row": "x,y",
    "xy": "x,y",
}


def _axis_order(text: Any) -> Any:
    if not isinstance(text, str):
        return text
    tidy = text.lower().replace(" ", "").replace("-", ",")
    return _SPELLINGS.get(tidy, tidy)


class FileOptions(Model):
    dataset: str | None = Field(None, max_length=1000)
    """Which array to read, where a file holds several."""
    scan: Shape | None = None
    """(rows, columns) of the recorded scan, without flyback frames."""
    positions: Path | None = None
    """A file with the position of each frame."""
    axis_order: Annotated[AxisOrder, BeforeValidator(_axis_order)] | None = None
    """The columns of a positions file that has no header."""
    recorded_factor: int = Field(1, ge=1, le=MAX_SIDE)
    """The frames hold sensor rows and columns 0, factor, 2 * factor, ..."""
    flyback_frames: int = Field(0, ge=0, le=MAX_SIDE)
    """Frames to drop after each scan row."""
    skip_frames: int = Field(0, ge=0, lt=2**31)
    """Frames to drop at the start."""
    detector_first: bool = False
    """The array's axes are (detector row, detector column, scan row, scan column)."""
    detector_last: bool = False
    """They are (scan row, scan column, detector row, detector column), whatever else suggests."""
    frame_shape: Shape | None = None
    """(rows, columns) of a raw file's frames."""
    dtype: str | None = Field(None, max_length=20)
    """A raw file's pixel type, such as uint16. It is little-endian unless it starts with `>`."""
    offset_bytes: int = Field(0, ge=0, lt=2**62)
    """What a raw file holds before its first pixel."""
    frame_gap_bytes: int = Field(0, ge=0, lt=2**31)
    """What a raw file holds between two frames."""

    @model_validator(mode="after")
    def _one_axis_order(self) -> Self:
        if self.detector_first and self.detector_last:
            raise ValueError("the detector's axes come first or last; choose one")
        return self

    @field_validator("dtype")
    @classmethod
    def _is_a_pixel_type(cls, text: str | None) -> str | None:
        if text is None:
            return None
        tidy = text.strip().lower()
        name = tidy.lstrip("<>|")
        # Not "int", "float" or "u8": their widths differ from program to program.
        types = map(np.dtype, ("u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f2", "f4", "f8"))
        for dtype in types:
            if name == dtype.name or (name == dtype.str[1:] and (name != tidy or name[1] != "8")):
                return dtype.newbyteorder(">" if tidy.startswith(">") else "<").str
        raise ValueError("expected a type such as uint8, uint16, float32 or, big-endian, >uint16")
