"""Lists of probe positions, as people and programs save them."""

import io
import json
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError, one_line
from sparse4d._model import MAX_SIDE
from sparse4d.drivers._files.contents import MAX_SMALL_ARRAY_BYTES
from sparse4d.drivers._files.errors import reading, require_file
from sparse4d.drivers._files.numpy_files import read_small
from sparse4d.drivers._files.options import AxisOrder
from sparse4d.drivers._files.position_table import axis_columns, read_table
from sparse4d.drivers._files.text import decode, without_notes


def read_positions(path: Path, axis_order: AxisOrder | None = None) -> NDArray[np.int32]:
    """Return (n, 2) rows and columns, in the file's order."""
    path = Path(path)
    require_file(path)
    with reading(path, "a list of positions"):
        if (size := path.stat().st_size) > MAX_SMALL_ARRAY_BYTES:
            raise InputError(f"its {size:,} bytes are too many for a list of positions")
        return parse_positions(path.read_bytes(), axis_order)


def parse_positions(content: bytes, axis_order: AxisOrder | None = None) -> NDArray[np.int32]:
    if content.startswith(np.lib.format.MAGIC_PREFIX):
        return _from_array(read_small(io.BytesIO(content)), axis_order)
    text = as_text(content)
    listed = _as_json(text)
    return checked_positions(read_table(text if listed is None else listed, axis_order)[0])


def as_text(content: bytes) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x89HDF")):
        raise InputError("expected text or .npy, found a workbook or an archive; save it as CSV")
    return decode(content).replace("−", "-")


def _from_array(array: NDArray[Any], axis_order: AxisOrder | None) -> NDArray[np.int32]:
    if array.dtype.names and (columns := axis_columns(array.dtype.names, axis_order)):
        return checked_positions(np.stack([array[array.dtype.names[c]] for c in columns], axis=-1))
    positions = checked_positions(array)
    return positions[:, ::-1].copy() if axis_order == "x,y" else positions


def _as_json(text: str) -> str | None:
    """Return the service's JSON form, or a bare list of pairs, as a table. Else give None."""
    text = without_notes(text)
    if not text.lstrip().startswith(("{", "[")):
        return None
    try:
        listed = json.loads(text)
        rows = (
            [listed.get("columns", []), *listed["positions"]]
            if isinstance(listed, dict)
            else listed
        )
        if not all(isinstance(row, list) for row in rows):
            return None
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        if re.match(r'\s*(\{\s*"|\[\s*\[[^\]]*\]\s*,)', text):
            raise InputError(
                'expected JSON with a list of "positions", found a fault '
                f"({one_line(error)[:200]}); correct it"
            ) from None
        return None
    return "\n".join(";".join(map(str, row)) for row in rows)


def checked_positions(values: NDArray[Any]) -> NDArray[np.int32]:
    if (
        values.ndim != 2
        or values.shape[1] != 2
        or not len(values)
        or values.dtype.kind not in "uif"
    ):
        raise InputError(
            f"expected (n, 2) positions, found {values.dtype.name} of shape {values.shape}; "
            "list a row and a column for each frame, in the frames' order"
        )
    good = ((values >= 0) & (values < MAX_SIDE) & (values == np.round(values))).all(axis=1)
    if not good.all():
        index = int(good.argmin())
        raise InputError(
            f"expected grid indices from 0 to {MAX_SIDE - 1}, found {values[index].tolist()} at "
            f"position {index + 1}; list whole rows and columns"
        )
    return values.astype(np.int32)
