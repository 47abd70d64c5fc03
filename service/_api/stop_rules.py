"""A stop rule that can never fire is refused: its user counts on it to spare the specimen."""

from itertools import product

from sparse4d._api import PlanStatus, Stop
from sparse4d._methods import METHODS
from sparse4d._plan import plan_grid
from sparse4d._report import Calibration
from sparse4d._settings import Settings
from sparse4d.service._refusal import Refusal

_JUDGED_IMAGES = ("phase", "bf", "abf", "laadf", "dpc", "com_y", "com_x")
FEWEST_FRAMES = 400  # these hold the check frames that a verdict needs
_LIKELY_CENTRES = tuple(product((0.5, 0.375, 0.625), repeat=2))  # as shares of the sensor


def check_stop(
    stop: Stop, plan: PlanStatus, settings: Settings, passes: int | None, frames: int
) -> None:
    """`frames` is how many there will be if the rule does not fire."""
    if (stop.psnr_db, stop.fluence_e_nm2, stop.seconds) == (None, None, None):
        detail = "the stop rule has no condition; give psnr_db, fluence_e_nm2 or seconds"
        raise Refusal(422, detail, "stop")
    if plan.scan.positions and (stop.psnr_db or stop.fluence_e_nm2):
        detail = "a part of your own list need not cover the field evenly, so only seconds can"
        raise Refusal(422, f"{detail} stop it; shorten the list instead", "stop")
    if plan.scan.order != "progressive" and not plan.scan.positions:
        detail = "a scan that may stop early must cover the field evenly; use the order progressive"
        raise Refusal(422, detail, "plan.scan.order")
    if passes != 1:
        raise Refusal(422, "a series cannot have a stop rule; leave one of them out", "repeats")
    if stop.psnr_db is None:
        return
    judged = (*_JUDGED_IMAGES, *(detector.name for detector in settings.virtual_detectors))
    if stop.image not in judged:
        detail = f"{stop.image} has no quality figure; choose one of {', '.join(judged)}"
        raise Refusal(422, detail, "stop.image")
    if not METHODS[settings.method].recovers:
        detail = f"the method {settings.method} recovers nothing, so it has no quality figure"
        raise Refusal(422, f"{detail}; choose another", "reconstruction.method")
    if lack := _lack(stop.image, plan, settings):
        detail = f"the stop rule could never fire, as there would be no {stop.image}: {lack}"
        raise Refusal(422, detail, "stop.image")
    if frames <= FEWEST_FRAMES:
        raise Refusal(
            422,
            f"the stop rule could never fire: {stop.image} is judged from {FEWEST_FRAMES} frames "
            f"on, and the scan has {frames}; plan more positions, or leave the rule out",
            "stop.psnr_db",
        )


def _lack(image: str, plan: PlanStatus, settings: Settings) -> str | None:
    """Return why the image cannot be made, whatever the frames will show."""
    from sparse4d.reconstruction._detector import weights

    optics, grid = plan.optics, plan_grid(plan)
    radius, pixel, angle = optics.disc_radius_px, optics.detector_pixel_mrad, optics.semiangle_mrad
    if image == "phase":
        lacking = [name for name in ("voltage_kv", "scan_step_nm") if not getattr(optics, name)]
        if lacking := lacking + ["semiangle_mrad"] * (not pixel and not angle):
            return f"it needs {' and '.join(lacking)}; declare the optics"
        image = "bf"
    scale_is_known = bool(pixel or (radius and angle))
    radius = radius or (angle and pixel and angle / pixel) or min(grid.sensor) / 2
    known = Calibration(
        disc_radius_px=radius,
        detector_pixel_mrad=pixel or (angle and angle / radius),
        semiangle_mrad=angle or (pixel and pixel * radius),
        rotation_deg=optics.rotation_deg,
        flip=optics.flip,
        sources={"disc_radius_px": "declared"},
    )
    likely = [(y * grid.sensor[0], x * grid.sensor[1]) for y, x in _LIKELY_CENTRES]
    lack = None
    for centre in [optics.centre] if optics.centre else likely:
        at_centre = known.model_copy(update={"centre": centre})
        made = weights.standard_detectors(grid, at_centre)
        made.update(weights.virtual_detectors(settings.virtual_detectors, grid, at_centre))
        if isinstance(no := weights.moment_detectors(grid, at_centre, settings.com_radius_px), str):
            made.omitted |= {"com_y": no, "com_x": no}
        lack = made.omitted.get(image)
        if lack is None or (lack == weights.NOT_READ and angle and not scale_is_known):
            return None
        if lack != weights.NOT_READ:
            return lack
    return lack if optics.centre else f"{lack}, or declare centre if the beam is far off the middle"
