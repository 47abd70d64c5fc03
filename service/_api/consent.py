"""An exposure does nothing to the beam that the plan which its user saw did not say."""

import contextlib
import math

from sparse4d._api import PlanStatus
from sparse4d._detector import DetectorInfo, MicroscopeReading, ScannerInfo
from sparse4d._plan_notes import is_same_voltage
from sparse4d.service._api.backend import Backend
from sparse4d.service._refusal import Refusal
from sparse4d.service._store.records import Setup

# With another value, the same entry of a list is another place, dose or scattering angle.
_MUST_STAY = (
    "stem_magnification",
    "stem_rotation_deg",
    "indicated_camera_length_mm",
    "spot_size_index",
)


def check_start(backend: Backend, plan: PlanStatus, detector: DetectorInfo) -> None:
    """`plan` has just been made. An earlier one with its id may have told another story."""
    shown = None
    if (now := detector.microscope) is not None:
        with contextlib.suppress(Refusal):
            shown = backend.plans.get(plan.id)
    if now is None or shown is None:
        return
    if shown.microscope and not is_same_voltage(now.voltage_kv, plan.optics.voltage_kv):
        _require_same_voltage(shown.microscope.voltage_kv, now.voltage_kv, "make the plan again")
    backend.plans.keep(plan, used=False)  # from now on its id gives the one that says so
    if _unblanks_unannounced(detector, shown) and not backend.column.blank_is_ours:
        raise Refusal(
            409,
            "the beam has been blanked at the microscope since this plan was made; start it once "
            "more to have the beam unblanked",
            "plan",
        )


def check_extension(backend: Backend, setup: Setup, detector: DetectorInfo) -> None:
    if (now := detector.microscope) and (then := setup.plan.microscope):
        _require_same_voltage(then.voltage_kv, now.voltage_kv, "start a new acquisition")
        _require_same_settings(then, now)
    _require_same_scanner(setup.plan.scanner, detector.scanner)
    counted_ms = setup.plan.scanner.settle_ms if setup.plan.scanner else 0
    if detector.scanner and detector.scanner.settle_ms > counted_ms:
        raise Refusal(
            409,
            f"the scan generator now settles for {detector.scanner.settle_ms:g} ms, but this "
            f"acquisition's dose counts {counted_ms:g} ms; start a new one",
        )
    if _unblanks_unannounced(detector, setup.plan) and backend.column.blank_is_the_users:
        raise Refusal(
            409,
            "somebody has blanked the beam at the microscope, and this acquisition's plan did not "
            "say that it would be unblanked; unblank it there first",
        )


def _unblanks_unannounced(detector: DetectorInfo, shown: PlanStatus) -> bool:
    unblanks = detector.microscope and detector.microscope.blanked and not detector.hand_over
    return bool(unblanks) and not (shown.microscope and shown.microscope.blanked)


def _require_same_voltage(then_kv: float | None, now_kv: float | None, remedy: str) -> None:
    if not is_same_voltage(then_kv, now_kv):
        detail = f"the microscope has gone from {then_kv:g} to {now_kv:g} kV since the plan"
        raise Refusal(409, f"{detail} was made; {remedy}", "plan")


def _require_same_settings(then: MicroscopeReading, now: MicroscopeReading) -> None:
    for name in _MUST_STAY:
        old, new = then.settings.get(name), now.settings.get(name)
        if not (isinstance(old, int | float) and isinstance(new, int | float)):
            continue
        if not math.isclose(old, new, rel_tol=1e-4, abs_tol=0.01):
            raise Refusal(
                409,
                f"the microscope's {name} has gone from {old:g} to {new:g} since this acquisition "
                "began; set it back, or start a new one",
            )


def _require_same_scanner(then: ScannerInfo | None, now: ScannerInfo | None) -> None:
    old, new = (
        f"“{info.description or info.name}”" if info else "not ours" for info in (then, now)
    )
    if old != new:
        raise Refusal(
            409,
            f"this acquisition's scan generator was {old}, and now it is {new}, so the new "
            "positions might fall elsewhere; configure it as it was, or start a new one",
        )
