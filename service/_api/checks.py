"""What must hold before the beam moves. Nothing here allocates what it measures."""

import math
import shutil
from pathlib import Path

from sparse4d._api import PlanStatus, Stop
from sparse4d._detector import DetectorInfo
from sparse4d._scan import exposed_area, grid_shape
from sparse4d.service._config import Limits
from sparse4d.service._refusal import Refusal

_TIMING_TOLERANCE = 1.02  # a camera states its frame time only so closely
_IMAGE_BYTES_PER_POSITION = 128  # a pass's images, and room to replace them
_FLUENCE_NEEDS = "give the dwell, probe_current_pa and scan_step_nm"


def check_fluence(plan: PlanStatus, visits: int | None, limits: Limits) -> None:
    """`visits` counts all exposures of this field; None has no end."""
    if (limit := limits.fluence_e_nm2) is None:
        return
    stated = f"the configured limit of {limit:.4g} e/nm²"
    if visits is None:
        raise Refusal(422, f"a series without an end would pass {stated}; give a number", "repeats")
    if (each := _fluence_per_visit(plan)) is None:
        detail = f"the fluence cannot be held against {stated}; {_FLUENCE_NEEDS}"
        raise Refusal(422, detail, "plan.optics.probe_current_pa")
    if visits * each > limit:
        detail = f"the fluence would be {visits * each:.4g} e/nm², over {stated}; visit fewer"
        raise Refusal(422, f"{detail} positions, or lower the dwell", "plan.scan.ratio")


def check_peak_fluence(plan: PlanStatus, share: float, limits: Limits, field: str) -> None:
    """`share` is the most visits for each position in any part of the field."""
    check_fluence(plan, 0, limits)  # which refuses a fluence that is unknown
    peak = share * exposed_area(plan.scan) * (_fluence_per_visit(plan) or 0)
    if (limit := limits.fluence_e_nm2) is not None and peak > limit:
        raise Refusal(
            422,
            f"where positions gather, the fluence could reach {peak:.4g} e/nm², over the "
            f"configured limit of {limit:.4g} e/nm²; visit fewer positions, or spread them evenly",
            field,
        )


def check_dwell(plan: PlanStatus, detector: DetectorInfo) -> None:
    """A generator that is the clock, as in a hand-over, does not wait for the camera."""
    dwell_ms, seconds = plan.scan.dwell_ms, plan.estimate.seconds
    triggered = detector.hand_over or (detector.scanner and detector.scanner.clock == "generator")
    if not (triggered and dwell_ms and seconds):
        return
    frame_ms = 1e3 * seconds / plan.estimate.frames - (
        plan.scanner.settle_ms if plan.scanner else 0
    )
    if frame_ms > dwell_ms * _TIMING_TOLERANCE:
        raise Refusal(
            422,
            f"the camera needs {frame_ms:.4g} ms for a frame, so at a dwell of {dwell_ms:.4g} ms "
            "it would miss triggers and misplace frames; lengthen the dwell, or read fewer rows",
            "plan.scan.dwell_ms",
        )


def budget_visits(stop: Stop, plan: PlanStatus) -> float | None:
    """Return how many visits the stop rule's fluence pays for, if they are spread as planned."""
    if stop.fluence_e_nm2 is None:
        return None
    if (each := _fluence_per_visit(plan)) is None:
        raise Refusal(422, f"the fluence is unknown; {_FLUENCE_NEEDS}", "stop.fluence_e_nm2")
    return stop.fluence_e_nm2 / each * (1 + 1e-12)


def within_budget(count: int, stop: Stop | None, plan: PlanStatus, visited: int = 0) -> int:
    """Return how many of `count` more positions the stop rule's fluence allows."""
    if stop is None or (budget := budget_visits(stop, plan)) is None:
        return count
    if (allowed := math.floor(min(budget, visited + count)) - visited) < 1:
        needed = (visited + 1) * (_fluence_per_visit(plan) or 0)
        detail = f"the budget is below the {needed:.4g} e/nm² of one more position"
        raise Refusal(422, f"{detail}; raise it", "stop.fluence_e_nm2")
    return allowed


def check_disk(plan: PlanStatus, frames: int, passes: int, folder: Path, limits: Limits) -> None:
    frame_bytes = frames * passes * (plan.estimate.bytes // plan.estimate.frames)
    image_bytes = passes * math.prod(grid_shape(plan.scan)) * _IMAGE_BYTES_PER_POSITION
    free = shutil.disk_usage(folder).free
    if frame_bytes + image_bytes + limits.min_free_bytes > free:
        raise Refusal(
            507 if free < limits.min_free_bytes else 413,
            f"this needs {frame_bytes:,} bytes for frames, {image_bytes:,} for images and "
            f"{limits.min_free_bytes:,} in reserve, and the disk has {free:,}; "
            "make room, or choose a smaller plan",
        )


def _fluence_per_visit(plan: PlanStatus) -> float | None:
    fluence = plan.estimate.unblanked_fluence_e_nm2
    return fluence and fluence / plan.estimate.frames
