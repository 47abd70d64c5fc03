"""Metadata under the flags' own names, as HDF5 attributes or .npz entries."""

import contextlib
import json
from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import numpy as np

from sparse4d._errors import InputError
from sparse4d._optics import Optics
from sparse4d._readout import Axis, PixelGrid
from sparse4d.drivers._files.contents import Contents

FORMAT_VERSION = 1
NAMES = (
    *Optics.model_fields,
    *("dwell_ms", "simulated", "scan_shape", "sensor", "readout_rows", "readout_columns"),
)
ORDER = ("visited_path", "places_on_path", "exposure_starts")
EXTRAS = ("check", "dark", "gain", "exposed", "rows_reached", "region", *ORDER)
"""The parts of a Measurement that frames.h5 holds beside the frames, if it has them."""


def own_attributes(
    optics: Optics, dwell_ms: float | None, *, simulated: bool, grid: PixelGrid | None = None
) -> dict[str, Any]:
    values = optics.model_dump(exclude_none=True) | {"simulated": simulated}
    if optics.aberrations is not None:
        values["aberrations"] = json.dumps(optics.aberrations)
    if dwell_ms is not None:
        values["dwell_ms"] = dwell_ms
    if grid is not None:
        values["sensor"] = grid.sensor
        values["readout_rows"], values["readout_columns"] = (
            astuple(grid.rows),
            astuple(grid.columns),
        )
    return values


def adopt(contents: Contents, attributes: Mapping[str, Any]) -> None:
    """Take over what `attributes` say. They win over the format's own metadata."""
    values = {name: plain(attributes[name]) for name in NAMES if name in attributes}
    with contextlib.suppress(KeyError, TypeError, ValueError):  # the optics' check warns of it
        values["aberrations"] = json.loads(values["aberrations"])
    contents.optics |= {name: values[name] for name in Optics.model_fields if name in values}
    contents.dwell_ms = values.get("dwell_ms", contents.dwell_ms)
    contents.simulated = values.get("simulated") in (True, "true", "True")
    if "scan_shape" in values and contents.scan_shape is None:
        rows, columns = map(int, values["scan_shape"])
        contents.scan_shape = rows, columns
    if "readout_rows" in values:
        rows, columns = map(int, values["sensor"])
        axes = (Axis(*map(int, values[name])) for name in ("readout_rows", "readout_columns"))
        contents.grid = PixelGrid((rows, columns), *axes)


def check_version(attributes: Mapping[str, Any]) -> None:
    if "sparse4d_format" in attributes and attributes["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"expected format version {FORMAT_VERSION}, found {attributes['format_version']}; "
            "upgrade sparse4d"
        )


def plain(value: Any) -> Any:
    """Return an attribute as Python values, however it was boxed."""
    value = np.squeeze(value).tolist()
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else value
