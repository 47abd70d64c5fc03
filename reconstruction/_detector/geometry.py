"""Settle each value from what was declared and what the data show, and say which it was."""

from copy import deepcopy
from typing import Any

import numpy as np

from sparse4d._optics import Optics
from sparse4d._readout import PixelGrid
from sparse4d._report import Calibration, Source
from sparse4d._settings import Settings
from sparse4d.reconstruction._detector.beam import Beam
from sparse4d.reconstruction._detector.findings import DetectorFindings
from sparse4d.reconstruction._detector.pixels import sensor_pixels
from sparse4d.reconstruction._detector.rotation import Orientation, wrapped
from sparse4d.reconstruction._detector.weights import misfit_warning

_FROM_OPTICS = (
    *("centre", "disc_radius_px", "detector_pixel_mrad", "semiangle_mrad", "voltage_kv"),
    *("scan_step_nm", "defocus_nm", "aberrations", "rotation_deg", "flip"),
)
_ATOMIC_PROBE_MRAD, _WIDEST_PROBE_MRAD = 15, 100


class CalibrationDraft:
    """A calibration in the making. The first source to offer a value settles it."""

    def __init__(self, optics: Optics) -> None:
        self.values: dict[str, Any] = dict.fromkeys(_FROM_OPTICS)
        self.sources: dict[str, Source] = dict.fromkeys(_FROM_OPTICS, "unknown")
        self.measured: dict[str, Any] = {}
        self.warnings: list[str] = []
        # The orientation is entered last, so that a later stage can put a better one here.
        self.orientation: Orientation | None = None
        self.orientation_was_sought = False
        self.against_flip: Orientation | None = None  # contradicts a flip declared on its own
        for name in _FROM_OPTICS:
            self.offer(name, getattr(optics, name), "declared")
        if optics.rotation_deg is not None:
            self.offer("flip", False, "declared")

    def settled(self) -> tuple[Calibration, tuple[str, ...]]:
        """Return the calibration and its warnings as they are if no stage adds any more."""
        last = deepcopy(self)
        last.offer("defocus_nm", 0.0, "assumed")
        last.offer("aberrations", {}, "assumed")
        if self.against_flip:
            last._contradict_flip(self.against_flip)
        if self.orientation_was_sought:
            last._enter_orientation(self.orientation)
        known = Calibration(**last.values, sources=last.sources, measured=last.measured)
        return known, tuple(last.warnings)

    def reorient(self, better: Orientation) -> None:
        """Put `better` in the place of what the centre of mass showed."""
        flip_alone = self.values["flip"] is not None and self.values["rotation_deg"] is None
        if flip_alone and better.flip != self.values["flip"]:
            self.against_flip = better
        else:
            self.orientation, self.against_flip = better, None

    def enter_detector(self, found: DetectorFindings, grid: PixelGrid, settings: Settings) -> None:
        self.warnings += found.warnings
        self._derive_scale()
        if found.beam:
            self._enter_beam(found.beam, max(grid.rows.step, grid.columns.step))
        elif self.values["centre"] is None or self.values["disc_radius_px"] is None:
            self.warnings.append(
                "The mean pattern shows no bright-field disc, so its centre and radius cannot be "
                "measured. Declare them to get the images that need them."
            )
        self._derive_scale()
        if found.beam and not found.beam.radius_is_sure:  # only now, so that no angle rests on it
            self.offer("disc_radius_px", round(found.beam.radius or 0, 3), "assumed")
        self._check_semiangle()
        self._enter_com_radius(found.beam.reach if found.beam else None, settings.com_radius_px)
        if not isinstance(settings.descan, str):
            self.offer("descan", settings.descan, "declared")
        elif settings.descan == "off":
            self.sources["descan"] = "declared"
        else:
            self.sources["descan"] = "measured" if found.beam and found.beam.disc else "unknown"
            self.offer(
                "descan", None if found.descan is None else found.descan.tolist(), "measured"
            )
        self._compare_descan(found)
        bad = found.bad
        self.sources["bad_pixels"] = "measured" if settings.bad_pixels == "auto" else "declared"
        self.values["hot_pixels"] = sensor_pixels(bad.hot, grid)
        self.values["dead_pixels"] = sensor_pixels(bad.dead | bad.declared & ~bad.hot, grid)
        self.values["saturated_pixels"] = sensor_pixels(bad.overexposed, grid)
        for name in ("dark", "gain"):
            if getattr(found.correction, name) is not None:
                self.sources[name] = "declared"

    def _enter_orientation(self, found: Orientation | None) -> None:
        declared = self.values["rotation_deg"]
        if found is None:
            if declared is None:
                self.warnings.append(
                    "The data do not show how the detector is turned against the scan. The images "
                    "use the detector's own axes, so the phase, iCoM and charge density may be "
                    "wrong or inverted. Declare rotation_deg."
                )
            return
        square = wrapped(90 * round(found.rotation_deg / 90))
        is_square = abs(wrapped(found.rotation_deg - square)) < np.clip(
            2.5 * found.error_deg, 0.3, 1
        )
        rotation = square if is_square else round(found.rotation_deg, 2)
        if declared is None:
            self._enter_undeclared_orientation(found, rotation)
            return
        if not found.sign_is_clear and abs(wrapped(rotation - declared)) > 90:
            rotation = wrapped(rotation + 180)
        self.measured |= {"rotation_deg": rotation, "flip": found.flip}
        apart = abs(wrapped(rotation - declared))
        if found.flip != self.values["flip"] or apart > max(5, 4 * found.error_deg):
            self.warnings.append(
                f"The declared rotation, {_orientation(declared, self.values['flip'])}, is used, "
                f"but the data say {_orientation(rotation, found.flip)}. The phase may be wrong "
                "or inverted; correct the rotation, or leave it out to use the measured one."
            )

    def _enter_undeclared_orientation(self, found: Orientation, rotation: float) -> None:
        self.offer("flip", found.flip, "measured")
        self.offer("rotation_deg", rotation, "measured" if found.sign_is_clear else "assumed")
        if not found.sign_is_clear:
            self.warnings.append(
                f"The data cannot tell a rotation of {rotation:g}° from its opposite, so the sign "
                "of the phase and the centre of mass is unknown. Declare rotation_deg."
            )

    def _contradict_flip(self, free: Orientation) -> None:
        """Note that the data prefer the mirror image of a flip that was declared on its own."""
        self.measured["flip"] = free.flip
        shown = _orientation(free.rotation_deg, free.flip)
        self.warnings.append(f"The declared flip is used, but the data say {shown}.")

    def offer(self, name: str, value: Any, source: Source) -> None:
        if value is not None and self.values.get(name) is None:
            self.values[name], self.sources[name] = value, source

    def looked_for(self, name: str, value: Any) -> None:
        """Enter what was found of a fault. None says that the frames show none."""
        self.values[name], self.sources[name] = value, "measured"

    def cannot_check(self, fault: str, reason: str) -> None:
        self.values.setdefault("unchecked", {})[fault] = reason

    def _derive_scale(self) -> None:
        """Any two of radius, pixel size and semi-angle give the third."""
        radius, pixel, semiangle = (
            self.values[name]
            for name in ("disc_radius_px", "detector_pixel_mrad", "semiangle_mrad")
        )
        if pixel and semiangle:
            self.offer("disc_radius_px", semiangle / pixel, "derived")
        if radius and semiangle:
            self.offer("detector_pixel_mrad", semiangle / radius, "derived")
        if radius and pixel:
            self.offer("semiangle_mrad", radius * pixel, "derived")

    def _enter_beam(self, beam: Beam, pitch: int) -> None:
        # Whole rings of pixels lie on a detector's edge. Noise must not split them, so a centre
        # that the fit cannot tell from a whole or half pixel is taken as that.
        exact, radius = np.array(beam.centre), round(beam.radius or 0, 3)
        halves = np.round(2 * exact) / 2
        near = np.abs(exact - halves) < np.clip(radius / 300, 0.02, 0.1)
        centre = tuple(np.where(near, halves, exact.round(3)).tolist())
        tolerance_px = max(1, pitch / 2, 0.05 * radius)
        if beam.warning and not (beam.asks_for and all(map(self.values.get, beam.asks_for))):
            self.warnings.append(beam.warning)
        if beam.centre_is_sure and (declared := self.values["centre"]) is not None:
            self.measured["centre"] = centre
            if np.hypot(*(exact - declared)) > tolerance_px:
                self.warnings.append(
                    f"The declared centre ({declared[0]:g}, {declared[1]:g}) is used, but the disc "
                    f"is at ({centre[0]:.1f}, {centre[1]:.1f}). Correct it, or leave it out."
                )
        self.offer("centre", centre, "measured" if beam.centre_is_sure else "assumed")
        if not (radius and beam.radius_is_sure):
            return
        if (declared := self.values["disc_radius_px"]) is not None:
            self.measured["disc_radius_px"] = radius
            if abs(radius - declared) > max(tolerance_px, 0.1 * radius):
                self.warnings.append(
                    f"The declared optics give the disc a radius of {declared:.1f} sensor pixels, "
                    f"which is used, but it measures {radius:.1f}. Check the semi-angle, the "
                    "detector's pixel size and the recorded factor."
                )
        self.offer("disc_radius_px", radius, "measured")

    def _check_semiangle(self) -> None:
        semiangle = self.values["semiangle_mrad"]
        if self.sources["semiangle_mrad"] == "derived" and semiangle > _WIDEST_PROBE_MRAD:
            self.warnings.append(
                f"The detector's pixel size makes the disc {semiangle:.0f} mrad in radius, which "
                "no probe is. Check detector_pixel_mrad, or what the file says of it."
            )
        elif misfit := misfit_warning(semiangle):
            self.warnings.append(misfit)

    def _enter_com_radius(self, needed: float | None, declared: float | None) -> None:
        self.offer("com_radius_px", declared, "declared")
        if needed is None:
            return
        # Under a probe that resolves atoms, the centre of mass is by definition the disc's.
        if declared is not None or (self.values["semiangle_mrad"] or 0) >= _ATOMIC_PROBE_MRAD:
            radius = self.values["disc_radius_px"] or 0
            if (declared or radius) < (needed + radius) / 2:
                self.warnings.append(
                    "The whole disc moves, as under a long-range field or in a thick crystal. The "
                    "centre of mass understates that, since it is cut at the disc's edge. To "
                    f"measure such a field, give --com-radius-px {needed:g}."
                )
        else:
            self.offer("com_radius_px", needed, "measured")
            self.warnings.append(
                "The whole disc moves, as under a magnetic field. Cut at the disc's edge, the "
                f"centre of mass would understate that, so it is taken within {needed:g} sensor "
                "pixels. com_radius_px sets another radius."
            )

    def _compare_descan(self, found: DetectorFindings) -> None:
        if found.descan is None:
            return
        slopes = ",".join(f"{slope:z.3f}" for slope in found.descan.ravel())
        if self.sources["descan"] != "declared":
            self.warnings.append(
                f"The disc drifts by {slopes} sensor pixels a step, so each frame is shifted back. "
                "If that is the specimen's own field, set descan to off."
            )
            return
        declared = np.array(self.values.get("descan") or 0.0)
        if np.abs(found.descan - declared).max() > 0.25 * np.abs(found.descan).max():
            self.warnings.append(
                f"The declared descan is used, but the disc drifts by {slopes} pixels a step."
            )


def _orientation(rotation_deg: float, flip: bool) -> str:
    return f"{rotation_deg:.1f}° {'with' if flip else 'without'} flip"
