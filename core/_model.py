"""The base of every model, and the limits that they share."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

MAX_SIDE = 4096

Side = Annotated[int, Field(ge=1, le=MAX_SIDE)]
Shape = tuple[Side, Side]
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
        defer_build=True,
    )
