"""Which probe positions are visited."""

from functools import lru_cache
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, BeforeValidator, Field, ValidationError

from sparse4d._density import densest_share
from sparse4d._errors import InputError, one_line
from sparse4d._model import Model, Seed, Shape
from sparse4d._region import Polygons, Region, as_lists, region_mask

MAX_POSITIONS = 65_536  # they fit a request's body

Pattern = Literal["uds", "blue-noise", "line-hop", "full"]
Order = Literal["serpentine", "raster", "progressive", "lanes"]
Position = tuple[int, int]


def _check_amount(positions: Any) -> Any:
    if isinstance(positions, list | tuple | np.ndarray) and len(positions) > MAX_POSITIONS:
        raise ValueError(f"there are {len(positions):,} positions; the limit is {MAX_POSITIONS:,}")
    return as_lists(positions)


def first_repeat(positions: tuple[Position, ...]) -> tuple[int, int] | None:
    """Return the indices of the first entry that repeats a position, and of the earlier one."""
    seen: dict[Position, int] = {}
    for index, position in enumerate(positions):
        if (earlier := seen.setdefault(position, index)) != index:
            return index, earlier
    return None


def _check_distinct(positions: tuple[Position, ...]) -> tuple[Position, ...]:
    if repeat := first_repeat(positions):
        index, earlier = repeat
        raise ValueError(
            f"entry {index} repeats {positions[index]} of entry {earlier}, counting from 0; "
            "it would be exposed twice, so remove one"
        )
    return positions


Index = Annotated[int, Field(ge=-(2**31), lt=2**31)]
Positions = Annotated[
    tuple[tuple[Index, Index], ...],
    Field(min_length=1, max_length=MAX_POSITIONS),
    BeforeValidator(_check_amount),
    AfterValidator(_check_distinct),
]


class Scan(Model):
    """A seeded choice of probe positions and their order, or your own list."""

    shape: Shape | None = None
    """(rows, columns) of the grid. The default is the replayed recording's."""
    ratio: float = Field(0.0625, gt=0, le=1)
    """The fraction to visit, of what `region` and `avoid` leave. The pattern `full` ignores it."""
    pattern: Pattern = "blue-noise"
    order: Order = "serpentine"
    seed: Seed = 0
    dwell_ms: float | None = Field(None, ge=1e-6, le=600_000)
    """The exposure at each position. The default is the detector's."""
    region: Region | None = None
    """Polygons of (row, column) corners. Only positions in one, or on its edge, are visited."""
    avoid: Polygons = ()
    """Polygons of (row, column) corners. No position in one, or on its edge, is ever visited."""
    positions: Positions | None = None
    """Your own (row, column) list, played in its order. It replaces ratio, pattern and order."""


def grid_shape(scan: Scan) -> tuple[int, int]:
    """Return the shape of a scan that has been through planning."""
    if scan.shape is None:
        raise ValueError("the scan has no shape yet")
    return scan.shape


def allowed_mask(scan: Scan) -> NDArray[np.bool_]:
    """Return, read-only, where the beam may go in any pass or extension."""
    return region_mask(grid_shape(scan), scan.region, scan.avoid)


def is_confined(scan: Scan) -> bool:
    return scan.region is not None or bool(scan.avoid)


def allowed_count(scan: Scan) -> int:
    rows, columns = grid_shape(scan)
    return int(np.count_nonzero(allowed_mask(scan))) if is_confined(scan) else rows * columns


def confinement(shape: tuple[int, int], region: Any, avoid: Any) -> NDArray[np.bool_] | None:
    """Return the positions that a user's polygons leave, or None if there are no polygons."""
    try:
        scan = Scan(shape=shape, region=region, avoid=() if avoid is None else avoid)
    except ValidationError as error:
        raise InputError(one_line(error)) from None
    check_places(scan)
    return allowed_mask(scan) if is_confined(scan) else None


def position_count(scan: Scan) -> int:
    if scan.positions:
        return len(scan.positions)
    if scan.pattern == "full":
        return allowed_count(scan)
    if is_confined(scan):
        return max(1, round(scan.ratio * allowed_count(scan)))
    rows, columns = grid_shape(scan)
    return max(1, round(scan.ratio * rows * columns))


def exposed_area(scan: Scan) -> float:
    """Return over how many of the grid's positions the fluence is reckoned to spread.

    For a list of the user's own that is as if all of it were as dense as its densest part.
    """
    return _crowded_area(scan) if scan.positions else allowed_count(scan)


@lru_cache(maxsize=8)
def _crowded_area(scan: Scan) -> float:
    visited = np.zeros(grid_shape(scan), bool)
    visited[tuple(np.array(scan.positions).T)] = True
    return position_count(scan) / densest_share(visited, allowed_mask(scan))


def check_places(scan: Scan) -> None:
    """Refuse a scan that has nowhere to go, or whose own list goes where it may not."""
    rows, columns = shape = grid_shape(scan)
    if not allowed_count(scan):
        if region_mask(shape, scan.region).any():
            raise InputError("avoid leaves no position to visit; make it smaller", "scan.avoid")
        raise InputError(
            f"the region holds no position of the {rows}x{columns} grid; "
            "give its corners as (row, column), in positions",
            "scan.region",
        )
    if not scan.positions:
        return
    listed = np.array(scan.positions)
    inside = listed.clip(0, (rows - 1, columns - 1))
    off_grid = (listed != inside).any(axis=1)
    refused = off_grid | ~allowed_mask(scan)[tuple(inside.T)]
    if not refused.any():
        return
    index = int(refused.argmax())
    if off_grid[index]:
        fault = f"outside the {rows}x{columns} grid, whose rows and columns count from 0"
    elif region_mask(shape, scan.region)[scan.positions[index]]:
        fault = "in an area to avoid"
    else:
        fault = "outside the region"
    raise InputError(
        f"entry {index} of the positions, {scan.positions[index]}, is {fault}; move or remove it",
        f"scan.positions.{index}",
    )
