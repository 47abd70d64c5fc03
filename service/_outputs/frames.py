"""frames.h5: what was measured, and nothing else.

Beside `/frames` and `/positions`, the visiting order is in `/visited_path`, `/places_on_path` and
`/exposure_starts`. A file of a whole series has each frame's `/pass`.
"""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from sparse4d import __version__
from sparse4d._measurement import FrameStack, Measurement
from sparse4d._optics import Optics
from sparse4d.drivers._files.own_attributes import EXTRAS, FORMAT_VERSION, own_attributes
from sparse4d.service._outputs.atomic import published

PIECE_BYTES = 32 * 2**20
_PER_VISIT, _REFERENCES = ("check", "exposed"), ("dark", "gain", "region")


class PassFrames(NamedTuple):
    number: int
    measurement: Measurement
    again: Sequence[tuple[NDArray[Any], FrameStack]] = ()
    """Positions that were exposed a second time, with those frames."""


def write_frames(
    path: Path,
    passes: Sequence[PassFrames],
    optics: Optics,
    provenance: Mapping[str, Any],
    *,
    numbered: bool = False,
) -> None:
    """The first pass's references stand for all."""
    once = [(one.number, one.measurement.positions, one.measurement.frames) for one in passes]
    again = [(one.number, *stack) for one in passes for stack in one.again if len(stack[0])]
    size = sum(math.prod(frames.shape) * frames.dtype.itemsize for *_, frames in once + again)
    first = passes[0].measurement
    # Through a Python file, or h5py would hold the interpreter while it waits for the disk.
    with published(path, size) as draft, draft.open("w+b") as raw, h5py.File(raw, "w") as file:
        _write_stacks(file, once, numbered)
        if again:
            _write_stacks(file.create_group("exposed_again"), again, numbered)
        for name in EXTRAS:
            parts = [getattr(one.measurement, name) for one in passes]
            if name in _PER_VISIT and all(part is not None for part in parts):
                file[name] = np.concatenate(parts)
            elif parts[0] is not None and (len(passes) == 1 or name in _REFERENCES):
                file[name] = np.asarray(parts[0])
        describe(file["frames"], "frames", first, optics, provenance)


def _write_stacks(
    group: h5py.Group, stacks: Sequence[tuple[int, NDArray[Any], FrameStack]], numbered: bool
) -> None:
    numbers, positions, frames = zip(*stacks, strict=True)
    counts, frame_shape = [len(part) for part in positions], frames[0].shape[1:]
    types = {part.dtype for part in frames}
    dtype = np.result_type(*types) if len(types) > 1 else frames[0].dtype
    stored = group.create_dataset("frames", (sum(counts), *frame_shape), dtype)
    step, at = max(1, PIECE_BYTES // (math.prod(frame_shape) * dtype.itemsize)), 0
    for part, count in zip(frames, counts, strict=True):
        for start in range(0, count, step):
            piece = part[start : start + step]
            stored[at : at + len(piece)] = piece
            at += len(piece)
    group["positions"] = np.concatenate(positions)
    group["positions"].attrs["columns"] = "row,col"
    if numbered:
        group["pass"] = np.repeat(np.array(numbers, np.int32), counts)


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
