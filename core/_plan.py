"""A plan, and what it will cost in time, bytes and dose."""

import numpy as np
from pydantic import Field

from sparse4d._coils import jump_lengths, probe_width_px, smear_warning
from sparse4d._detector import DetectorInfo, frame_ms, hardware_grid
from sparse4d._dose import fluence_e_nm2
from sparse4d._errors import InputError
from sparse4d._faults import Rehearsal, SimulatedFaults
from sparse4d._lens import Terms, terms_of
from sparse4d._model import Model, Name, Shape
from sparse4d._optics import Optics
from sparse4d._overlap import overlap_warning
from sparse4d._place_warnings import place_warnings
from sparse4d._plan_notes import equipment_warnings
from sparse4d._readout import PixelGrid, Readout, binned_dtype, pixel_grid
from sparse4d._scan import (
    Scan,
    allowed_count,
    check_places,
    exposed_area,
    grid_shape,
    position_count,
)
from sparse4d._scan_list import ScanList
from sparse4d._steering import CEILING

_SMALLEST_SURVEY = 32  # positions; fewer make no image to steer by


class Plan(Model):
    """What to visit and what to read. Whatever is left out is filled in from the detector."""

    detector: Name = "simulated"
    scan: Scan = Scan()
    readout: Readout | None = None
    sensor: Shape | None = None
    """(rows, columns) of the full sensor. Needed for `external` only."""
    optics: Optics = Optics()
    """Needed for the fluence, where the detector does not know the current and the scan step."""
    faults: SimulatedFaults | None = None
    """For the simulated detector only."""
    survey: float | None = Field(None, gt=0, lt=1)
    """The share of the positions to spread evenly first. The rest is reserved for steering."""


class Estimate(Model):
    """A plan's cost beside a full scan of the full sensor. What cannot be worked out is null."""

    frames: int
    frame_shape: tuple[int, int]
    rows_read: int
    """The rows that the camera delivers. Only these count for the time."""
    bytes: int
    seconds: float | None
    fluence_e_nm2: float | None
    """The mean where the beam may go, from the dwell. Of your own list, its densest part."""
    unblanked_fluence_e_nm2: float | None
    """The same if the beam stays on through settling and readout. Limits apply to this one."""
    survey_frames: int | None = None
    """With a survey, how many of `frames` it takes. All else covers the steered ones too."""
    peak_fluence_e_nm2: float | None = None
    """With a survey, the most unblanked fluence where steering gathers. Limits apply to it."""
    full_scan_frames: int
    full_scan_bytes: int
    full_scan_seconds: float | None
    full_scan_fluence_e_nm2: float | None
    typical_jump_px: float | None = None
    """The median distance from one position to the next."""
    typical_jump_nm: float | None = None
    longest_jump_px: float | None = None
    longest_jump_nm: float | None = None
    warnings: tuple[str, ...] = ()


def complete_plan(plan: Plan, detector: DetectorInfo) -> Plan:
    """Return `plan` with nothing left to defaults, or say why the detector cannot run it."""
    sensor, shape = detector.sensor or plan.sensor, plan.scan.shape or detector.scan_shape
    if sensor is None:
        raise InputError(
            f"the detector {plan.detector} needs the plan's sensor: [rows, columns]", "sensor"
        )
    if plan.sensor not in (None, sensor):
        raise InputError(
            f"the detector {plan.detector} has a {sensor[0]}x{sensor[1]} sensor; "
            "leave the plan's sensor out",
            "sensor",
        )
    if shape is None:
        raise InputError(
            f"the detector {plan.detector} needs the scan's shape: [rows, columns]", "scan.shape"
        )
    if (most := detector.scan_shape) and (shape[0] > most[0] or shape[1] > most[1]):
        raise InputError(
            f"a {shape[0]}x{shape[1]} scan does not fit the {most[0]}x{most[1]} positions "
            "of the replayed data; choose a smaller scan",
            "scan.shape",
        )
    scan = plan.scan.model_copy(
        update={
            "shape": shape,
            "dwell_ms": plan.scan.dwell_ms or detector.dwell_ms,
            "ratio": 1.0 if plan.scan.pattern == "full" else plan.scan.ratio,
        }
    )
    check_places(scan)
    if scan.positions:
        scan = scan.model_copy(update={"ratio": len(scan.positions) / allowed_count(scan)})
    if plan.survey:
        _check_survey(scan, plan.survey)
    readout = plan.readout or detector.readout
    pixel_grid(readout, sensor)
    optics = plan.optics.over(detector.optics)
    if plan.faults and not detector.simulates_faults:
        raise InputError(
            f"the detector {plan.detector} cannot simulate faults; leave them out",
            "faults",
        )
    if plan.faults and any(plan.faults.drift_nm) and optics.scan_step_nm is None:
        raise InputError("a simulated drift needs the scan step; give it", "optics.scan_step_nm")
    whole = {"scan": scan, "readout": readout, "sensor": sensor, "optics": optics}
    return Plan(detector=plan.detector, faults=plan.faults, survey=plan.survey, **whole)


def _check_survey(scan: Scan, share: float) -> None:
    if scan.positions or scan.pattern in ("full", "line-hop"):
        fixed = "your own positions" if scan.positions else f"the pattern {scan.pattern}"
        raise InputError(f"a survey cannot steer {fixed}; leave one of them out", "survey")
    frames, first = position_count(scan), position_count(_part(scan, share))
    if not _SMALLEST_SURVEY <= first < frames:
        raise InputError(
            f"the survey would take {first} of {frames} positions; it needs {_SMALLEST_SURVEY}, "
            "and must leave some to steer. Change its share, or the ratio",
            "survey",
        )


def _part(scan: Scan, share: float) -> Scan:
    return scan.model_copy(update={"ratio": scan.ratio * share})


def first_scan(plan: Plan) -> Scan:
    """Return the scan whose list is known beforehand: the plan's own, or its survey."""
    return _part(plan.scan, plan.survey) if plan.survey else plan.scan


def steered_peak_share(plan: Plan) -> float:
    """Return the most visits for each position that a survey and its steering give any part."""
    frames, first = position_count(plan.scan), position_count(first_scan(plan))
    return min((first + CEILING * (frames - first)) / exposed_area(plan.scan), 1)


def rehearsal(plan: Plan, pass_number: int, first: int) -> Rehearsal:
    """Return what the simulated detector needs for an exposure from list index `first` on."""
    frames, faults = position_count(plan.scan), plan.faults or SimulatedFaults()
    return Rehearsal(faults, pass_number * frames + first, frames, plan.optics.scan_step_nm)


def plan_grid(plan: Plan) -> PixelGrid:
    """Return the pixels that a completed plan stores."""
    if plan.readout is None or plan.sensor is None:
        raise ValueError("the plan has not been completed")
    return pixel_grid(plan.readout, plan.sensor)


def estimate(plan: Plan, detector: DetectorInfo, listed: ScanList | None = None) -> Estimate:
    """Cost a completed plan. Without its list nothing is allocated, and jumps are left out."""
    grid, readout, dwell_ms = plan_grid(plan), plan.readout or Readout(), plan.scan.dwell_ms
    rows, columns = grid_shape(plan.scan)
    frames, everywhere = position_count(plan.scan), rows * columns
    visited = frames / exposed_area(plan.scan)
    read = hardware_grid(readout, grid.sensor, detector.hardware).rows
    rows_read = read.count
    raw = np.dtype(detector.dtype)
    stored = binned_dtype(raw) if readout.binning > 1 else raw
    settle_ms = detector.scanner.settle_ms if detector.scanner else 0
    camera_ms = dwell_ms and frame_ms(detector.hardware, rows_read, dwell_ms, read.width)
    period_ms = camera_ms and camera_ms + settle_ms
    full_period_ms = dwell_ms and frame_ms(detector.hardware, grid.sensor[0], dwell_ms) + settle_ms
    cost = Estimate(
        frames=frames,
        frame_shape=grid.shape,
        rows_read=rows_read,
        bytes=frames * grid.shape[0] * grid.shape[1] * stored.itemsize,
        seconds=period_ms and frames * period_ms / 1e3,
        fluence_e_nm2=fluence_e_nm2(plan.optics, dwell_ms, visited),
        unblanked_fluence_e_nm2=fluence_e_nm2(plan.optics, period_ms, visited),
        full_scan_frames=everywhere,
        full_scan_bytes=everywhere * grid.sensor[0] * grid.sensor[1] * raw.itemsize,
        full_scan_seconds=full_period_ms and everywhere * full_period_ms / 1e3,
        full_scan_fluence_e_nm2=fluence_e_nm2(plan.optics, dwell_ms, 1),
        warnings=(
            *equipment_warnings(detector, plan.optics, dwell_ms),
            *_warnings(grid, rows_read, dwell_ms, camera_ms),
            *filter(None, [overlap_warning(plan.optics, _lens(plan), visited**-0.5, grid)]),
        ),
    )
    if plan.survey:
        survey = {
            "survey_frames": position_count(first_scan(plan)),
            "peak_fluence_e_nm2": fluence_e_nm2(plan.optics, period_ms, steered_peak_share(plan)),
        }
        cost = cost.model_copy(update=survey)
    return cost if listed is None else _with_jumps(cost, plan, listed)


def _lens(plan: Plan) -> Terms:
    declared = terms_of(plan.optics.defocus_nm, plan.optics.aberrations)
    faults = plan.faults or SimulatedFaults()
    return declared or terms_of(faults.defocus_nm, faults.aberrations)


def _with_jumps(cost: Estimate, plan: Plan, listed: ScanList) -> Estimate:
    jumps_px, optics = jump_lengths(listed.positions), plan.optics
    typical_px = float(np.median(jumps_px)) if len(jumps_px) else 0.0
    longest_px, step_nm = float(jumps_px.max(initial=0)), optics.scan_step_nm
    gap_px = (exposed_area(plan.scan) / len(listed)) ** 0.5
    smear = smear_warning(jumps_px, optics.lag_frames or 0, gap_px, probe_width_px(optics))
    return cost.model_copy(
        update={
            "typical_jump_px": typical_px,
            "typical_jump_nm": step_nm and typical_px * step_nm,
            "longest_jump_px": longest_px,
            "longest_jump_nm": step_nm and longest_px * step_nm,
            "warnings": (
                *cost.warnings,
                *place_warnings(plan.scan, listed.positions),
                *([smear] if smear else []),
            ),
        }
    )


def _warnings(
    grid: PixelGrid, rows_read: int, dwell_ms: float | None, period_ms: float | None
) -> tuple[str, ...]:
    warnings = []
    if rows_read > grid.rows.count:
        warnings.append(
            f"The camera delivers {rows_read} rows and software reduces them to "
            f"{grid.rows.count}. That step saves storage, but no time and no dose."
        )
    if dwell_ms and period_ms and period_ms > 1.01 * dwell_ms:
        warnings.append(
            f"Reading a frame takes {period_ms:.3g} ms, longer than the {dwell_ms:.3g} ms dwell. "
            f"Unless the beam is blanked meanwhile, the dose is {period_ms / dwell_ms:.3g} times "
            "the estimate."
        )
    return tuple(warnings)
