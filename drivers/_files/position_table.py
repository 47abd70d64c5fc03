"""Finds the row and column of each position in a table of text."""

import csv
import re
from array import array
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d._model import MAX_SIDE
from sparse4d.drivers._files.options import AxisOrder

Line = tuple[int, str]

_MAX_LINE = 10_000
_MAX_PREAMBLE_LINES = 1000
# A spreadsheet's #REF! or #N/A is a damaged value, and no comment.
_COMMENT = re.compile(r'[ \t"]*(#(?!([A-Z/0]+[!?]|N/A|NV)[",;|\s]+(\d|#))|%|//|```)')
_NUMBER = re.compile(r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[1-4][.,]000")
_AXES = {"row": "row", "rows": "row", "r": "row", "y": "y", "iy": "y", "x": "x", "ix": "x"} | (
    dict.fromkeys(("col", "cols", "column", "columns", "c"), "col")
)
_FILLER = {"scan", "probe", "beam", "grid", "position", "pos", "coordinate", "coord", "index"} | {
    *("idx", "number", "no", "px", "pixel", "pixels"),
}
_UNITS = {"nm", "um", "µm", "μm", "pm", "mm", "m", "å", "angstrom", "v", "fraction", "frac"}


class Table(NamedTuple):
    header: list[str]
    columns: tuple[int, int]
    """Those that hold the row and the column."""
    rows: Iterator[tuple[int, list[str]]]
    """Each line's number and cells. A line that repeats the header has no cells."""


def open_table(text: str, axis_order: AxisOrder | None) -> Table:
    lines = _without_title(_lines(text))
    header, first = _preamble(lines)
    separator = _separator(first[1])
    width = len(header or _cells(first[1], separator))
    columns = axis_columns(header, axis_order) or _unnamed_columns(first, width, axis_order)
    # With a separator that may repeat, a blank cell would shift the others unnoticed.
    fewest = width if separator == " " else max(columns) + 1

    def rows() -> Iterator[tuple[int, list[str]]]:
        for number, line in chain([first], lines):
            if _COMMENT.match(line):
                continue
            cells = _cells(line, separator)
            if not fewest <= len(cells) <= width:
                raise InputError(
                    f"expected {width} values on line {number}, found {len(cells)} in "
                    f"{line[:60]!r}; correct or remove that line"
                )
            yield number, [] if cells == header else cells

    return Table(header, columns, rows())


def read_table(text: str, axis_order: AxisOrder | None) -> tuple[NDArray[np.int32], Sequence[int]]:
    """Return the positions, and the line of each."""
    _, columns, rows = open_table(text, axis_order)
    values, lines, doubtful, plain = array("i"), array("i"), None, False
    for number, cells in rows:
        if not cells:
            continue
        lines.append(number)
        for column in columns:
            cell = cells[column]
            values.append(_index(cell, number))
            if cell.isdecimal():
                plain = True
            elif _THOUSANDS.fullmatch(cell):
                doubtful = doubtful or (cell, number)
    if doubtful and plain:
        raise InputError(
            f"{doubtful[0]} on line {doubtful[1]} could be ones or thousands; drop the mark"
        )
    return np.array(values, np.int32).reshape(-1, 2), lines


def number_in(cell: str) -> float | None:
    """Return the value, with either decimal mark."""
    return float(cell.replace(",", ".")) if cell.isdecimal() or _NUMBER.fullmatch(cell) else None


def axis_columns(names: Sequence[str], axis_order: AxisOrder | None) -> tuple[int, int] | None:
    """Return which of `names` hold the row and the column, if they say so."""
    axes = [_axis(name) for name in names]
    for down, across in (("row", "col"), ("y", "x")):
        if down not in axes or across not in axes:
            continue
        row, column = axes.index(down), axes.index(across)
        if axes.count(down) > 1 or axes.count(across) > 1:
            raise InputError(f"the header names {down} or {across} twice; keep one of each")
        _refuse_units(f"{names[row]} {names[column]}")
        if axis_order not in (None, "row,col" if row < column else "x,y"):
            raise InputError(f"its header contradicts --axis-order {axis_order}; leave that out")
        return row, column
    return None


def _lines(text: str) -> Iterator[Line]:
    for number, match in enumerate(re.finditer(r"([^\r\n]*)(?:\r\n|\r|\n|\Z)", text), 1):
        if len(match[1]) > _MAX_LINE:
            raise InputError(
                f"expected one position a line, found {len(match[1]):,} characters on line "
                f"{number}; check the file"
            )
        if match[1].strip(' \t,;|"\xa0\0\x1a'):
            yield number, match[1]


def _preamble(lines: Iterator[Line]) -> tuple[list[str], Line]:
    """Pass over titles, and return the header's cells and the first line of values."""
    header: list[str] = []
    damaged: Line | None = None
    for number, line in islice(lines, _MAX_PREAMBLE_LINES):
        cells = _leading_cells(line)
        numeric = [bool(_NUMBER.fullmatch(cell)) for cell in cells if cell]
        if _names_the_axes(cells):
            header = cells
        elif _COMMENT.match(line):
            continue
        elif header:
            if not any(numeric):
                _refuse_units(line)
            # Only a rule or a row of units may stand between the header and the values.
            if not _FILLER.issuperset(words_of(line)):
                return header, (number, line)
        elif numeric[:2] == [True, True] or (numeric[:1] == [True] and _separator(line) != " "):
            return header, damaged or (number, line)
        else:
            # With no header below it, half a position is not passed over as a title.
            damaged = (number, line) if any(numeric) and _separator(line) != " " else None
    raise InputError("expected lines of two numbers, found none; check the file")


def _without_title(lines: Iterator[Line]) -> Iterator[Line]:
    """A first line above the header is a title, even one that looks like values."""
    start = list(islice(lines, 2))
    titled = len(start) == 2 and _names_the_axes(_leading_cells(start[1][1]))
    return chain(start[titled:], lines)


def _leading_cells(line: str) -> list[str]:
    bare = line.lstrip("#%/")
    return _cells(bare, _separator(bare))


def _names_the_axes(cells: list[str]) -> bool:
    axes = set(map(_axis, cells))
    return {"row", "col"} <= axes or {"x", "y"} <= axes


def _unnamed_columns(first: Line, width: int, axis_order: AxisOrder | None) -> tuple[int, int]:
    if width != 2:
        raise InputError(
            f"line {first[0]} has {width} values, and no header says which are the position; "
            "name two of them row and col"
        )
    if axis_order is None:
        raise InputError(
            "no header says which value is the row; add the header row,col or x,y, "
            "or give --axis-order"
        )
    return (0, 1) if axis_order == "row,col" else (1, 0)


def _separator(line: str) -> str:
    unquoted = re.sub(r'"[^"]*"', "", line)
    for mark in ";\t|,:":
        # Tabs that only pad another separator, or the line's ends, are not one.
        if mark in (re.sub(r"\s*,\s+|\s+,", ",", unquoted.strip()) if mark == "\t" else unquoted):
            return mark
    return " "


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = re.sub(r"\s+(?=[(\[][^\W\d])", "", line).split()  # keeps `x (px)` together
    elif '"' in line:
        cells = next(
            csv.reader([line.replace("\0", "")], delimiter=separator, skipinitialspace=True)
        )
    else:
        cells = line.split(separator)
    cells = [cell.strip(" \t\xa0\u200b\"'()[]\0\x1a") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _index(cell: str, line_number: int) -> int:
    value = number_in(cell)
    if value is None or not (0 <= value < MAX_SIDE and value.is_integer()):
        raise InputError(
            f"expected a grid index from 0 to {MAX_SIDE - 1} on line {line_number}, "
            f"found {cell[:40]!r}; list whole rows and columns, with no marks between thousands"
        )
    return int(value)


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower())


def _axis(name: str) -> str | None:
    if napari := {"axis-0": "row", "axis-1": "col"}.get(name.lower()):
        return napari
    words = [word for word in words_of(name) if word not in _FILLER and word not in _UNITS]
    return _AXES.get(words[0]) if len(words) == 1 else None


def _refuse_units(text: str) -> None:
    if units := _UNITS.intersection(words_of(text)):
        raise InputError(
            f"expected grid indices, found positions in {min(units)}; list whole rows and columns"
        )
