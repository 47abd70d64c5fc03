"""Polygons on the scan grid, and the positions that they hold."""

from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, BeforeValidator, Field

MAX_POLYGONS = 1000
MAX_CORNERS = 10_000
_MOST_ROWS_CROSSED = 2**21
_ON_EDGE = 1e-6  # positions; rounding must not decide on which side one lies
_FARTHEST = 100_000


def as_lists(given: Any) -> Any:
    """Let NumPy arrays stand for lists."""
    return given.tolist() if isinstance(given, np.ndarray) else given


def _check_amount(polygons: Any) -> Any:
    """Runs before each number is looked at, so that a huge input is refused at once."""
    polygons = as_lists(polygons)
    if isinstance(polygons, list | tuple):
        polygons = [as_lists(polygon) for polygon in polygons]
        listed = [polygon for polygon in polygons if isinstance(polygon, list | tuple)]
        if len(polygons) > MAX_POLYGONS or sum(map(len, listed)) > MAX_CORNERS:
            raise ValueError(
                f"the limits are {MAX_POLYGONS:,} polygons and {MAX_CORNERS:,} corners in all; "
                "simplify the outlines"
            )
        if any(polygon and isinstance(polygon[0], int | float) for polygon in listed):
            raise ValueError("this takes a list of polygons; put the corners in one more [ ]")
    return polygons


def check_polygon(corners: "Polygon") -> "Polygon":
    distinct = list(dict.fromkeys(corners))
    if len(distinct) < 3:
        raise ValueError("a polygon needs three different corners; for a rectangle give all four")
    if len(distinct) == 4 and _is_bow_tie(np.array(distinct)):
        raise ValueError("two of its sides cross; list the corners in their order round the edge")
    return corners


def _is_bow_tie(corners: NDArray[np.float64]) -> bool:
    """A rectangle typed row by row would leave half of what was meant outside."""
    sides = np.roll(corners, -1, axis=0) - corners
    following = np.roll(sides, -1, axis=0)
    turns = sides[:, 0] * following[:, 1] - sides[:, 1] * following[:, 0]
    return bool((turns > 0).sum() == (turns < 0).sum() == 2)


def _check_length(polygons: "tuple[Polygon, ...]") -> "tuple[Polygon, ...]":
    rows = (np.clip([row for row, _ in (*one, one[0])], 0, 4096) for one in polygons)
    if sum(np.abs(np.diff(each)).sum() for each in rows) > _MOST_ROWS_CROSSED:
        raise ValueError(f"the outlines cross over {_MOST_ROWS_CROSSED:,} rows; simplify them")
    return polygons


Coordinate = Annotated[float, Field(ge=-_FARTHEST, le=_FARTHEST)]
Polygon = tuple[tuple[Coordinate, Coordinate], ...]
Polygons = Annotated[
    tuple[Annotated[Polygon, AfterValidator(check_polygon)], ...],
    BeforeValidator(_check_amount),
    AfterValidator(_check_length),
]


def _check_not_empty(polygons: Polygons) -> Polygons:
    # A search for particles that found none must not expose the whole field.
    if not polygons:
        raise ValueError("the region has no polygon; leave it out to mean the whole grid")
    return polygons


Region = Annotated[Polygons, AfterValidator(_check_not_empty)]


@lru_cache(maxsize=8)
def region_mask(
    shape: tuple[int, int], region: Polygons | None, avoid: Polygons = ()
) -> NDArray[np.bool_]:
    """Return, read-only, the positions in `region` (None is everywhere) and not in `avoid`.

    Position (r, c) is the point (r, c). One on a polygon's edge is in that polygon.
    """
    mask = np.ones(shape, bool) if region is None else _inside(shape, region)
    if avoid:
        mask &= ~_inside(shape, avoid)
    mask.flags.writeable = False
    return mask


def holds_a_position(shape: tuple[int, int], polygon: Polygon) -> bool:
    return len(_runs(shape, polygon)) > 0


def _inside(shape: tuple[int, int], polygons: Polygons) -> NDArray[np.bool_]:
    rows, starts, stops = np.concatenate([_runs(shape, polygon) for polygon in polygons]).T
    changes = np.zeros((shape[0], shape[1] + 1), np.int32)
    np.add.at(changes, (rows, starts), 1)
    np.add.at(changes, (rows, stops), -1)
    return np.cumsum(changes, axis=1, out=changes)[:, :-1] > 0


def _runs(shape: tuple[int, int], polygon: Polygon) -> NDArray[np.int64]:
    """Return (n, 3): a row, and columns [start, stop) of it that the polygon holds."""
    corners = np.array(polygon, np.float64)
    corners = np.where(np.abs(corners - corners.round()) < _ON_EDGE, corners.round(), corners)
    (y0, x0), (y1, x1) = corners.T, np.roll(corners, -1, axis=0).T
    # A side crosses the rows from its upper end to just before its lower one.
    first, stop = (np.ceil(end(y0, y1)).clip(0, shape[0]) for end in (np.minimum, np.maximum))
    crossed = (stop - first).astype(np.int64)
    side = np.repeat(np.arange(len(corners)), crossed)
    row = first[side] + np.arange(len(side)) - (crossed.cumsum() - crossed)[side]
    column = x0[side] + (row - y0[side]) / (y1 - y0)[side] * (x1 - x0)[side]
    order = np.lexsort((column, row))
    row, column = row[order], column[order]
    wound = np.flatnonzero(np.sign(y1 - y0)[side[order]].cumsum())
    # That leaves out level sides and lowest corners, which belong to the polygon too.
    far = np.where(y0 == y1, x1, x0)
    rows = np.concatenate([row[wound], y0])
    starts = np.ceil(np.concatenate([column[wound], np.minimum(x0, far)]) - _ON_EDGE)
    stops = np.floor(np.concatenate([column[wound + 1], np.maximum(x0, far)]) + _ON_EDGE) + 1
    runs = np.column_stack([rows, starts.clip(0, shape[1]), stops.clip(0, shape[1])])
    kept = (rows == rows.round()) & (rows >= 0) & (rows < shape[0]) & (runs[:, 1] < runs[:, 2])
    return np.asarray(runs[kept], np.int64)
