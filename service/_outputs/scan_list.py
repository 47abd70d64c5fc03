"""A scan list in the forms that scan generators take."""

import io
import json
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d._plan import Plan
from sparse4d._scan import grid_shape

Form = Literal["row-col", "x-y", "fraction", "nm", "mask"]
Format = Literal["json", "csv", "npy"]

_MOST_AS_TEXT = 2**22


def export_positions(positions: NDArray[np.int32], plan: Plan, form: Form, kind: Format) -> bytes:
    columns, table = _in_form(positions, plan, form)
    if kind == "npy":
        buffer = io.BytesIO()
        np.save(buffer, table, allow_pickle=False)
        return buffer.getvalue()
    if table.size > _MOST_AS_TEXT:
        raise InputError(f"{table.size:,} numbers are too many for text; ask for .npy")
    rows = table.tolist()
    if kind == "json":
        fields = {"columns": columns, "positions": rows} if columns else {"mask": rows}
        return json.dumps(fields).encode()
    lines = [columns, *rows] if columns else rows
    return "".join(",".join(map(str, line)) + "\n" for line in lines).encode()


def _in_form(
    positions: NDArray[np.int32], plan: Plan, form: Form
) -> tuple[tuple[str, ...], NDArray[Any]]:
    shape, x_y = grid_shape(plan.scan), np.ascontiguousarray(positions[:, ::-1])
    match form:
        case "row-col":
            return ("row", "col"), positions
        case "x-y":
            return ("x", "y"), x_y
        case "fraction":  # of pixel centres, so the field runs from exactly 0 to 1
            return ("x_fraction", "y_fraction"), (x_y + 0.5) / shape[::-1]
        case "nm":
            if plan.optics.scan_step_nm is None:
                raise InputError("nanometres need the scan step; give the plan's scan_step_nm")
            return ("x_nm", "y_nm"), np.round(x_y * plan.optics.scan_step_nm, 9)
    mask = np.zeros(shape, np.uint8)
    mask[positions[:, 0], positions[:, 1]] = 1
    return (), mask
