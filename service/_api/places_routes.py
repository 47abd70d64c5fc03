"""Users' files of where to scan, read as the command line reads them."""

from typing import Annotated, Any, Literal

from fastapi import APIRouter, Body
from pydantic import Base64Bytes

from sparse4d._errors import InputError, one_line
from sparse4d._model import Model
from sparse4d._scan import Scan

router = APIRouter(prefix="/plans", tags=["plans"])

_EXAMPLES: dict[str, Any] = {
    "A list of two positions": {
        "value": {"field": "positions", "base64": "cm93LGNvbAoxLDIKMyw0Cg=="}
    }
}


class PlacesFile(Model):
    field: Literal["region", "avoid", "positions"]
    """The field of a scan that the file is for."""
    base64: Base64Bytes
    """The file's bytes."""


@router.post("/read-file", response_model_exclude_unset=True)
def read_places_file(file: Annotated[PlacesFile, Body(openapi_examples=_EXAMPLES)]) -> Scan:
    """Turn a file for `--region`, `--avoid` or `--positions` into that field of a scan."""
    from sparse4d.drivers._files.places import parse_own_positions, parse_polygons

    found: Any
    try:
        if file.field == "positions":
            found = parse_own_positions(file.base64).positions
        else:
            found = parse_polygons(file.base64, role=file.field)
    except InputError:
        raise
    except Exception as error:  # other people's parsers raise anything on a damaged file
        detail = f"it does not read as a list of rows and columns ({one_line(error)[:200]})"
        raise InputError(f"{detail}; check its type, or copy it again") from None
    return Scan.model_validate({file.field: found})
