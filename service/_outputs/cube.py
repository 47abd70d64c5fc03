"""cube.emd: the recovered 4D data, in the EMD 1.0 layout that py4DSTEM writes.

/root/datacube/data          float32 (scan row, scan column, frame row, frame column)
/root/datacube/dim0 to dim3  in Å and 1/Å; in mrad without a voltage; else in pixels
/sparse4d/measured           1 where the pattern was measured
/sparse4d/estimated          1 where there is a pattern at all; the others are NaN
"""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Protocol

import h5py
import numpy as np
from numpy.typing import NDArray

from sparse4d._measurement import Measurement
from sparse4d._optics import Optics, wavelength_nm
from sparse4d._report import Calibration, Report
from sparse4d.service._outputs.atomic import published
from sparse4d.service._outputs.frames import PIECE_BYTES, describe
from sparse4d.service._outputs.record import SOFTWARE, record_json


class Recovered(Protocol):
    """The part of a reconstruction that a cube is made from."""

    @property
    def measurement(self) -> Measurement: ...

    @property
    def optics(self) -> Optics: ...

    @property
    def report(self) -> Report: ...

    @property
    def measured(self) -> NDArray[np.bool_]: ...

    def patterns(self, positions: NDArray[Any], /) -> NDArray[np.float32]: ...


def write_cube(
    path: Path,
    reconstruction: Recovered,
    provenance: Mapping[str, Any],
    progress: Callable[[float], None] | None = None,
) -> None:
    measurement = reconstruction.measurement
    shape = (*measurement.scan_shape, *measurement.grid.shape)
    with published(path, 4 * math.prod(shape)) as draft, h5py.File(draft, "w") as file:
        file.attrs.update(
            emd_group_type="file", version_major=1, version_minor=0, authoring_program=SOFTWARE
        )
        root = _group(file, "root", emd_group_type="root", python_class="Root")
        cube = _group(root, "datacube", emd_group_type="array", python_class="DataCube")
        data = cube.create_dataset("data", shape, np.float32)
        data.attrs["units"] = "counts"
        _calibrate(root, reconstruction.report.calibration, measurement)
        estimated = _fill(data, reconstruction, progress or (lambda _: None))
        own = _group(file, "sparse4d")
        own["measured"] = reconstruction.measured.astype(np.uint8)
        own["estimated"] = estimated.astype(np.uint8)
        data.attrs["model_based"] = reconstruction.report.predicts_by_model
        own["report"] = record_json(reconstruction.report, provenance)
        describe(data, "cube", measurement, reconstruction.optics, provenance)


def _group(parent: h5py.Group, name: str, **attributes: str) -> h5py.Group:
    group = parent.create_group(name)
    group.attrs.update(attributes)
    return group


def _fill(
    data: h5py.Dataset, reconstruction: Recovered, progress: Callable[[float], None]
) -> NDArray[np.bool_]:
    """Write the patterns a piece at a time, and return which positions have one."""
    rows, columns, *frame = data.shape
    at_once = max(1, PIECE_BYTES // (4 * math.prod(frame)))
    height, width = max(1, at_once // columns), min(columns, at_once)
    estimated = np.zeros((rows, columns), bool)
    for top in range(0, rows, height):
        for left in range(0, columns, width):
            piece = np.s_[top : min(top + height, rows), left : min(left + width, columns)]
            positions = np.moveaxis(np.mgrid[piece], 0, -1).astype(np.int32)
            patterns = reconstruction.patterns(positions.reshape(-1, 2))
            data[piece] = patterns = patterns.reshape(*positions.shape[:2], *frame)
            estimated[piece] = ~np.isnan(patterns).all(axis=(2, 3))
        progress(min(top + height, rows) / rows)
    return estimated


def _calibrate(root: h5py.Group, calibration: Calibration, measurement: Measurement) -> None:
    """HyperSpy reads the dim vectors, and py4DSTEM the calibration group."""
    grid = measurement.grid
    step, step_unit = (
        (10 * calibration.scan_step_nm, "A") if calibration.scan_step_nm else (1.0, "pixels")
    )
    pixel, pixel_unit = _sensor_pixel(calibration)
    if pixel_unit == "pixels":
        pixel /= grid.columns.step
    centre = calibration.centre or (grid.rows.centres[0], grid.columns.centres[0])
    # In EMD, x is the slower axis.
    axes = (
        ("Rx", step_unit, step * np.arange(measurement.scan_shape[0])),
        ("Ry", step_unit, step * np.arange(measurement.scan_shape[1])),
        ("Qx", pixel_unit, pixel * (grid.rows.centres - centre[0])),
        ("Qy", pixel_unit, pixel * (grid.columns.centres - centre[1])),
    )
    for index, (name, unit, coordinates) in enumerate(axes):
        dim = root["datacube"].create_dataset(f"dim{index}", data=coordinates)
        dim.attrs.update(name=name, units=unit)
    bundle = _group(root, "metadatabundle", emd_group_type="metadatabundle")
    group = _group(bundle, "calibration", emd_group_type="metadata", python_class="Calibration")
    for space, size, unit in (("R", step, step_unit), ("Q", pixel * grid.columns.step, pixel_unit)):
        _note(group, f"{space}_pixel_size", size)
        _note(group, f"{space}_pixel_units", unit)
    if calibration.centre:
        for name, axis, at in zip(("qx0", "qy0"), (grid.rows, grid.columns), centre, strict=True):
            origin = (at - axis.centres[0]) / axis.step
            for ending, value in (("", origin), ("_mean", origin), ("_shift", 0.0)):
                _note(group, name + ending, value)


def _note(group: h5py.Group, name: str, value: float | str) -> None:
    kind = "string" if isinstance(value, str) else "number"
    group.create_dataset(name, data=value).attrs["type"] = kind


def _sensor_pixel(calibration: Calibration) -> tuple[float, str]:
    pixel_mrad, voltage_kv = calibration.detector_pixel_mrad, calibration.voltage_kv
    if pixel_mrad and voltage_kv:
        return 1e-3 * pixel_mrad / (10 * wavelength_nm(voltage_kv)), "A^-1"
    return (pixel_mrad, "mrad") if pixel_mrad else (1.0, "pixels")
