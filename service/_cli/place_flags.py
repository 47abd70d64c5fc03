"""The files that say where to scan."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from sparse4d.service._cli.options import panel

if TYPE_CHECKING:
    from sparse4d.drivers._files.places import OwnPositions

_where = panel("Where")
RegionFile = Annotated[Path | None, _where("A file of polygons to stay within.")]
AvoidFile = Annotated[Path | None, _where("A file of polygons to keep out of.")]
PositionsFile = Annotated[Path | None, _where("A file with your own list, played in its order.")]
AxisOrder = Annotated[str | None, _where("row,col or x,y, if a file has no header.")]


def read_polygons(region: Path | None, avoid: Path | None, axis_order: Any) -> dict[str, Any]:
    """Return the scan's fields for the files that are given."""
    if not (files := {role: path for role, path in (("region", region), ("avoid", avoid)) if path}):
        return {}
    from sparse4d.drivers._files.places import parse_polygons, read_places

    parse = partial(parse_polygons, axis_order=_checked(axis_order))
    return {role: read_places(path, partial(parse, role=role)) for role, path in files.items()}


def read_own_positions(path: Path, axis_order: str | None) -> "OwnPositions":
    from sparse4d.drivers._files.places import parse_own_positions, read_places

    return read_places(path, partial(parse_own_positions, axis_order=_checked(axis_order)))


def _checked(axis_order: Any) -> Any:
    from sparse4d.drivers._files.options import FileOptions

    return FileOptions(axis_order=axis_order).axis_order


@contextmanager
def naming_lines(path: Path | None, own: "OwnPositions | None") -> Iterator[None]:
    """The service knows the grid but not the file, and refuses an entry by its number."""
    from sparse4d import InputError

    try:
        yield
    except (InputError, OSError) as error:
        if path and own and (entry := re.search(r"entry (\d+) of the positions", str(error))):
            rest = str(error)[entry.end() :]
            raise InputError(f"{path.name}: {own.place_of(int(entry[1]))}{rest}") from None
        raise
