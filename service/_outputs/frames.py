"""frames.h5: what was measured, and nothing else."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sparse4d import __version__
from sparse4d._measurement import Measurement
from sparse4d._optics import Optics
from sparse4d.drivers._files.own_attributes import EXTRAS, FORMAT_VERSION, own_attributes
from sparse4d.service._outputs.atomic import published

PIECE_BYTES = 32 * 2**20


def write_frames(
    path: Path, measurement: Measurement, optics: Optics, provenance: Mapping[str, Any]
) -> None:
    frames, frame_shape = measurement.frames, measurement.grid.shape
    count, frame_bytes = len(measurement.positions), math.prod(frame_shape) * frames.dtype.itemsize
    with published(path, count * frame_bytes) as draft, h5py.File(draft, "w") as file:
        stored = file.create_dataset("frames", (count, *frame_shape), frames.dtype)
        step = max(1, PIECE_BYTES // frame_bytes)
        for start in range(0, count, step):
            stored[start : start + step] = frames[start : start + step]
        file["positions"] = measurement.positions
        file["positions"].attrs["columns"] = "row,col"
        for name in EXTRAS:
            if (values := getattr(measurement, name)) is not None:
                file[name] = np.asarray(values)
        describe(stored, "frames", measurement, optics, provenance)


def describe(
    dataset: h5py.Dataset,
    kind: str,
    measurement: Measurement,
    optics: Optics,
    provenance: Mapping[str, Any],
) -> None:
    """Add all that `open_recording` needs to open the file again without a flag."""
    simulated = bool(provenance.get("simulated"))
    dataset.attrs.update(
        own_attributes(optics, measurement.dwell_ms, simulated=simulated, grid=measurement.grid),
        scan_shape=measurement.scan_shape,
    )
    dataset.file.attrs.update(
        sparse4d_format=kind,
        format_version=FORMAT_VERSION,
        version=__version__,
        provenance=json.dumps(dict(provenance), default=str),
    )
