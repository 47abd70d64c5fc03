"""The base of every model, and the limits that they share."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

MAX_SIDE = 4096


def _refuse_huge(shape: Any) -> Any:
    match shape:
        case [int(rows), int(columns)] if MAX_SIDE < max(rows, columns) < 2**63:
            raise ValueError(
                f"{rows}x{columns} makes {rows * columns:,} points; the limit is {MAX_SIDE} a side"
            )
    return shape


Side = Annotated[int, Field(ge=1, le=MAX_SIDE)]
Shape = Annotated[tuple[Side, Side], BeforeValidator(_refuse_huge)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
# Names become file names and parts of URLs.
Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$")]


class Model(BaseModel):
    """Frozen and validated once, at the edge."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        use_attribute_docstrings=True,
    )
