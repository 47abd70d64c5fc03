"""A stored acquisition as input for a reconstruction."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._api import PlanStatus, ReconstructionStatus
from sparse4d._counters import full_bins_warning
from sparse4d._errors import InputError
from sparse4d._measurement import Measurement, VisitingOrder
from sparse4d._optics import Optics
from sparse4d._plan import plan_grid
from sparse4d._scan import Scan, allowed_mask, grid_shape, is_confined
from sparse4d._settings import Settings
from sparse4d.service._store.layout import AcquisitionFolder
from sparse4d.service._store.pass_index import PassIndex
from sparse4d.service._store.records import ReconstructionRecord, Setup, StatusRecord

_HOLD_BYTES = 64 * 2**20  # frames below this are read once rather than slice by slice


@dataclass(frozen=True)
class Stored:
    measurement: Measurement
    optics: Optics
    settings: Settings
    provenance: dict[str, Any]
    warnings: tuple[str, ...]


def load_stored(path: Path, pass_number: int | None = None) -> Stored | None:
    """Open an acquisition's folder, or one with a single acquisition below it. Else give None."""
    folder = _find(path)
    if folder is None:
        return None
    setup, passes = Setup.read(folder.setup), folder.passes()
    if pass_number is None and len(passes) > 1:
        raise InputError(f"{path} is a series of passes 0 to {passes[-1]}; choose one with --pass")
    if (pass_number or 0) not in passes:
        raise InputError(f"{path} has passes 0 to {passes[-1]}; choose one of those")
    measurement = read_measurement(folder, setup, pass_number or 0)
    if not len(measurement.positions):
        raise InputError(f"{path} holds no frames")
    newest = folder.newest_reconstruction()
    origin = provenance(setup, newest, pass_number or 0)
    del origin["settings"], origin["optics"]  # the caller may change both
    warnings = exposure_warnings(folder, setup)
    return Stored(measurement, newest.optics, newest.settings, origin, warnings)


def exposure_warnings(folder: AcquisitionFolder, setup: Setup) -> tuple[str, ...]:
    """Return what the sender saw, and the stored frames no longer show."""
    try:
        record = StatusRecord.read(folder.status)
    except (OSError, ValueError):  # the frames do not need the status
        return tuple(setup.fault_warnings())
    saturation = [full_bins_warning(record.full_at)] if record.full_at else []
    return (*setup.fault_warnings(record.fault), *saturation)


def _find(path: Path) -> AcquisitionFolder | None:
    path = path.parent if path.name == "acquisition.json" else path
    patterns = ("", "acquisitions/*/", "store/acquisitions/*/")
    found = [hit for pattern in patterns for hit in path.glob(f"{pattern}acquisition.json")]
    if len(found) > 1:
        raise InputError(
            f"{path} holds {len(found)} acquisitions; name one, such as {max(found).parent}"
        )
    return AcquisitionFolder(found[0].parent) if found else None


def read_reconstruction(folder: AcquisitionFolder, number: int) -> ReconstructionStatus:
    return ReconstructionRecord.read(folder.reconstruction(number)).status


def read_measurement(folder: AcquisitionFolder, setup: Setup, pass_number: int) -> Measurement:
    """Return a pass's frames in list order, so that no result depends on how they arrived."""
    index = PassIndex(folder, pass_number, setup.plan.estimate.frame_shape)
    found = with_references(folder, measurement_of(setup, index, np.flatnonzero(index.stored)))
    if pass_number:
        first = PassIndex(folder, 0, index.frame_shape)
        found = replace(
            found, first_pass=measurement_of(setup, first, np.flatnonzero(first.stored))
        )
    if np.prod(found.frames.shape) * found.frames.dtype.itemsize <= _HOLD_BYTES:
        return replace(found, frames=found.frames[:])
    return found


def measurement_of(setup: Setup, index: PassIndex, indices: NDArray[np.intp]) -> Measurement:
    indices = indices[~np.isin(indices, index.relisted(setup.sections))]
    positions = index.listed.positions[indices]
    return Measurement(
        frames=index.frames(indices),
        positions=positions,
        scan_shape=grid_shape(setup.plan.scan),
        grid=plan_grid(setup.plan),
        check=index.listed.check[indices],
        dwell_ms=setup.plan.scan.dwell_ms,
        exposed=index.exposed(setup.sections),
        region=_region(setup.plan.scan, positions),
        rows_reached=_rows_reached(setup, index, positions),
        order=VisitingOrder(
            index.listed.positions, indices, tuple(s.start for s in setup.sections)
        ),
    )


def _region(scan: Scan, positions: NDArray[np.int32]) -> NDArray[np.bool_] | None:
    """The user's own list may cover any part of what is allowed."""
    if scan.positions:
        from sparse4d._footprint import footprint  # loads SciPy

        if (covered := footprint(positions, grid_shape(scan))) is not None:
            return covered & allowed_mask(scan)
    return allowed_mask(scan) if is_confined(scan) else None


def _rows_reached(
    setup: Setup, index: PassIndex, positions: NDArray[np.int32]
) -> tuple[int, int] | None:
    """A scan that goes row by row says nothing about the rows that it has not come to."""
    if setup.plan.scan.order == "progressive" or setup.plan.scan.positions or not len(positions):
        return None
    planned_rows, rows = index.listed.positions[:, 0], positions[:, 0]
    height = grid_shape(setup.plan.scan)[0]
    start = 0 if rows.min() == planned_rows.min() else int(rows.min())
    stop = height if rows.max() == planned_rows.max() else int(rows.max()) + 1
    return None if (start, stop) == (0, height) else (start, stop)


def with_references(folder: AcquisitionFolder, measurement: Measurement) -> Measurement:
    def read(name: str) -> NDArray[np.float32] | None:
        path = folder.reference(name)
        return np.load(path, allow_pickle=False) if path.exists() else None

    return replace(measurement, dark=read("dark"), gain=read("gain"))


def provenance(setup: Setup, made_by: ReconstructionStatus, pass_number: int) -> dict[str, Any]:
    """Return what an output file records about where it came from."""
    return {
        "acquisition": setup.id,
        "label": setup.label,
        "notes": setup.notes,
        "created": setup.created.isoformat(),
        "simulated": setup.simulated,
        "detector": setup.detector,
        "pass": pass_number,
        "plan": _described(setup.plan),
        "extensions": [section.end - section.start for section in setup.sections[1:]],
        "settings": made_by.settings.model_dump(mode="json"),
        "optics": made_by.optics.model_dump(mode="json", exclude_none=True),
    }


def _described(plan: PlanStatus) -> dict[str, Any]:
    """The user's own list would outweigh an image; frames.h5 and the `sampled` image hold it."""
    fields = plan.model_dump(mode="json", exclude={"scan": {"positions"}})
    if plan.scan.positions:
        fields["scan"] |= {"pattern": "own positions", "order": "as listed"}
    return fields
