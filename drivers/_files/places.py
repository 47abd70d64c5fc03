"""Where to scan, as people type and save it: polygons, and lists of positions to play."""

import ast
import io
import json
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from pydantic import TypeAdapter, ValidationError

from sparse4d._errors import InputError
from sparse4d._region import Polygon, Region
from sparse4d._scan import MAX_POSITIONS, Position, first_repeat
from sparse4d.drivers._files.errors import reading, require_file
from sparse4d.drivers._files.numpy_files import read_small
from sparse4d.drivers._files.options import AxisOrder
from sparse4d.drivers._files.polygon_table import read_polygon_table
from sparse4d.drivers._files.position_table import axis_columns, read_table
from sparse4d.drivers._files.positions import as_text, checked_positions, parse_positions
from sparse4d.drivers._files.text import without_notes

Parsed = TypeVar("Parsed")

MAX_BYTES = 4 * 2**20
_MOST_TYPED_CHARACTERS = 2**20  # Python's own parser needs a hundred times the text in memory
_QUOTES = str.maketrans("“”„‘’", '"""\'\'')  # noqa: RUF001


class OwnPositions(NamedTuple):
    positions: tuple[Position, ...]
    lines: Sequence[int] | None
    """The line of each, if they came from a table."""

    def place_of(self, index: int) -> str:
        return f"line {self.lines[index]}" if self.lines else f"position {index + 1}"


def read_places(path: Path, parse: Callable[[bytes], Parsed]) -> Parsed:
    require_file(path)
    with reading(path, "a list of rows and columns"), path.open("rb") as file:
        return parse(file.read(MAX_BYTES + 1))


def parse_own_positions(content: bytes, axis_order: AxisOrder | None = None) -> OwnPositions:
    lines = None
    if _is_array(content):
        values = parse_positions(content, axis_order)
    elif (listed := _as_lists(as_text(content), ("positions",), axis_order)) is not None:
        values = checked_positions(_pairs(*listed, "the list"))
    else:
        values, lines = read_table(as_text(content), axis_order)
    if len(values) > MAX_POSITIONS:
        raise InputError(f"it has {len(values):,} positions; the limit is {MAX_POSITIONS:,}")
    own = OwnPositions(tuple(map(tuple, values.tolist())), lines)
    if repeat := first_repeat(own.positions):
        raise InputError(
            f"{own.place_of(repeat[0])} repeats {own.positions[repeat[0]]} of "
            f"{own.place_of(repeat[1])}; it would be exposed twice, so remove one"
        )
    return own


def parse_polygons(
    content: bytes, axis_order: AxisOrder | None = None, role: str = "region"
) -> tuple[Polygon, ...]:
    """`role` is `region` or `avoid`: the key to take from a file that has keys."""
    found: tuple[Any, bool] | None
    if _is_array(content):
        corners = read_small(io.BytesIO(content))
        if not corners.nbytes:  # then its shape may be of any size
            raise InputError("expected a list of polygons, found none; check the file")
        found = corners.tolist(), axis_order == "x,y"
    elif not (found := _as_lists(as_text(content), (role, "polygons"), axis_order)):
        table = read_polygon_table(as_text(content), axis_order)
        names = [f"the polygon from line {polygon[0].line}" for polygon in table]
        return _checked([[corner.point for corner in polygon] for polygon in table], names)
    listed, swapped = found
    if not isinstance(listed, list | tuple) or not listed:
        raise InputError("expected a list of polygons, found none; check the file")
    polygons = [listed] if _is_pair(listed[0]) else listed
    names = [f"polygon {number + 1}" for number in range(len(polygons))]
    return _checked(
        [_pairs(one, swapped, name) for one, name in zip(polygons, names, strict=True)], names
    )


def _is_array(content: bytes) -> bool:
    if len(content) > MAX_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_BYTES >> 20} MiB; shorten it")
    return content.startswith(np.lib.format.MAGIC_PREFIX)


def _checked(polygons: list[Any], names: list[str]) -> tuple[Polygon, ...]:
    try:
        return TypeAdapter(Region).validate_python(polygons)
    except ValidationError as error:
        fault = error.errors()[0]
        place = f"{names[int(fault['loc'][0])]}: " if fault["loc"] else ""
        raise InputError(place + fault["msg"].removeprefix("Value error, ")) from None


def _as_lists(
    text: str, keys: tuple[str, ...], axis_order: AxisOrder | None
) -> tuple[Any, bool] | None:
    """Return what JSON or Python's notation holds, and whether x comes first. None for a table."""
    text = without_notes(text).translate(_QUOTES)
    if not (start := re.match(r"\s*(\w+\s*=\s*)?(?=\{|[\[(]\s*[\[({\])])", text)):
        return None
    listed = _evaluated(
        re.sub(r"[^\r\n]", "", start[0]) + text[start.end() :].rstrip("\0\x1a; \r\n")
    )
    order = None
    if isinstance(listed, dict):
        fields = _without_repeats([(str(key).strip().lower(), v) for key, v in listed.items()])
        if not (named := [key for key in keys if key in fields]):
            raise InputError(f'expected a list or the key "{keys[0]}", found neither; name it so')
        listed, order = fields[named[0]], axis_columns(fields.get("columns", ()), axis_order)
    return listed, (order == (1, 0) if order else axis_order == "x,y")


def _evaluated(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        fault = f"{error.msg} on line {error.lineno}"
    except RecursionError:
        fault = "too many brackets"
    tree = None
    with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        if len(text) <= _MOST_TYPED_CHARACTERS:  # round brackets, single quotes, a last comma
            parsed = ast.parse(text.lstrip(" \t"), mode="eval")
            listed, tree = ast.literal_eval(parsed), parsed
    if tree is None:
        raise InputError(f"expected lists in brackets, found a fault ({fault}); correct it")
    for keys in (node.keys for node in ast.walk(tree) if isinstance(node, ast.Dict)):
        _without_repeats([(ast.dump(key), None) for key in keys if key])
    return listed


def _without_repeats(fields: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(named := dict(fields)) < len(fields):
        raise InputError("a key stands twice, and one would be lost; join their lists")
    return named


def _is_pair(given: Any) -> bool:
    return isinstance(given, dict) or (
        isinstance(given, list | tuple)
        and not any(isinstance(v, list | tuple | dict) for v in given)
    )


def _pairs(listed: Any, swapped: bool, name: str) -> np.ndarray:
    if not isinstance(listed, list | tuple):
        raise InputError(f"expected {name} in brackets, found {str(listed)[:40]!r}; correct it")
    pairs = []
    for number, given in enumerate(listed, 1):
        pair = given[::-1] if swapped and isinstance(given, list | tuple) else given
        if isinstance(given, dict) and (columns := axis_columns(list(map(str, given)), None)):
            pair = [list(given.values())[index] for index in columns]
        if not isinstance(pair, list | tuple) or [type(v) in (int, float) for v in pair] != [1, 1]:
            raise InputError(
                f"expected a row and a column at place {number} of {name}, found "
                f"{str(given)[:40]!r}; give two numbers, with a point for decimals"
            )
        pairs.append(pair)
    return np.array(pairs, np.float64).reshape(-1, 2)
