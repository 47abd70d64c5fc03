"""Finds polygons in a table of text that has one corner a line."""

import re
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from sparse4d._errors import InputError
from sparse4d._region import MAX_CORNERS
from sparse4d.drivers._files.options import AxisOrder
from sparse4d.drivers._files.position_table import number_in, open_table, words_of

# Headings of a column that says which polygon a corner belongs to, the surest first.
_GROUPING = ("polygon", "poly", "region", "roi", "avoid", "area", "particle", "name", "label")
_MAYBE_GROUPING = ("shape", "group", "object", "id", "index")
_THOUSANDS = re.compile(r"[1-4][.,]\d{3}")


class Corner(NamedTuple):
    point: tuple[float, float]
    line: int
    cells: list[str]
    headers: int
    """How often the header has been repeated above it."""


def read_polygon_table(text: str, axis_order: AxisOrder | None) -> list[list[Corner]]:
    header, columns, rows = open_table(text, axis_order)
    corners: list[Corner] = []
    headers = 0
    for line, cells in rows:
        if not cells:
            headers += 1
            continue
        if len(corners) > MAX_CORNERS:
            raise InputError(f"it has over {MAX_CORNERS:,} corners; simplify the outlines")
        row, column = (_coordinate(cells[index], line) for index in columns)
        corners.append(Corner((row, column), line, cells + [""] * len(header), headers))
    _refuse_thousands(corners, columns)
    _refuse_curves(corners, header)
    if (named := _by_name(corners, header, columns)) is not None:
        return named
    tables = (list(part) for _, part in groupby(corners, lambda corner: corner.headers))
    return [polygon for table in tables for polygon in _by_gaps(table)]


def _coordinate(cell: str, line: int) -> float:
    if (value := number_in(cell)) is None:
        raise InputError(f"expected a number on line {line}, found {cell[:40]!r}; correct it")
    return value


def _refuse_thousands(corners: list[Corner], columns: tuple[int, int]) -> None:
    cells = [(corner.cells[index], corner.line) for corner in corners for index in columns]
    for mark in ".,":  # that one of them is the decimal mark says nothing good of the other
        marked = [(cell, line) for cell, line in cells if mark in cell]
        if 0 < len(marked) < len(cells) and all(_THOUSANDS.fullmatch(cell) for cell, _ in marked):
            cell, line = marked[0]
            raise InputError(
                f"{cell} on line {line} could be ones or thousands; drop the mark, or add a decimal"
            )


def _refuse_curves(corners: list[Corner], header: list[str]) -> None:
    """napari lists an ellipse by the corners of its box."""
    for index in (index for index, name in enumerate(header) if "type" in words_of(name)):
        for corner in corners:
            if (kind := corner.cells[index].lower()) in ("ellipse", "line", "path"):
                raise InputError(f"line {corner.line} is of the type {kind}; draw it as a polygon")


def _by_name(
    corners: list[Corner], header: list[str], columns: tuple[int, int]
) -> list[list[Corner]] | None:
    """Return them by the column that names their polygons, if there is one."""
    for wanted in (*_GROUPING, *_MAYBE_GROUPING):
        for index, heading in enumerate(header):
            words = words_of(heading)
            if index in columns or wanted not in words or {"type", "vertex", "corner"} & {*words}:
                continue
            polygons: dict[str, list[Corner]] = {}
            name = ""
            for corner in corners:
                name = corner.cells[index].lower() or name  # a merged cell names only its first
                polygons.setdefault(name, []).append(corner)
            # A column that merely counts the corners names no polygon.
            if wanted in _GROUPING[:2] or 3 * len(polygons) <= len(corners):
                if wanted in _MAYBE_GROUPING and not all(map(_is_unbroken, polygons.values())):
                    continue
                return list(polygons.values())
    return None


def _is_unbroken(polygon: list[Corner]) -> bool:
    return any(later.line == corner.line + 1 for corner, later in pairwise(polygon))


def _by_gaps(corners: list[Corner]) -> list[list[Corner]]:
    """An empty line or a comment may part two polygons, or be a stray one within a polygon."""
    spacing = min((later.line - one.line for one, later in pairwise(corners)), default=1)
    parts = [[corners[0]]]
    for corner, later in pairwise(corners):
        if later.line - corner.line > spacing:
            parts.append([])
        parts[-1].append(later)
    closed = all(part[0].point == part[-1].point for part in parts)
    could_stand_alone = all(len(part) >= 3 for part in parts)
    if len(parts) == 1 or (closed and could_stand_alone):
        return parts
    if _joins_cross(parts) == could_stand_alone:
        return parts if could_stand_alone else [corners]
    raise InputError(
        f"the gap before line {parts[1][0].line} may or may not begin another polygon; remove it, "
        "or add a column headed polygon that numbers them"
    )


def _joins_cross(parts: list[list[Corner]]) -> bool:
    """Return whether, as one polygon, a side that bridges a gap would meet another side."""
    points = np.array([complex(*corner.point) for part in parts for corner in part])
    starts, ends = points, np.roll(points, -1)

    def turn(start: np.ndarray, end: np.ndarray, point: np.ndarray) -> np.ndarray:
        return np.asarray(((point - start) * np.conj(end - start)).imag)

    for last in np.cumsum([len(part) for part in parts]) - 1:
        start, end = starts[last], ends[last]
        across = turn(start, end, starts) * turn(start, end, ends)
        along = turn(starts, ends, start) * turn(starts, ends, end)
        # A corner that lies on the bridge counts, but not the bridge's own two.
        on_it = (turn(start, end, starts) == 0) & (
            ((starts - start) * np.conj(starts - end)).real < 0
        )
        if (((across < 0) & (along < 0)) | on_it).any():
            return True
    return False
