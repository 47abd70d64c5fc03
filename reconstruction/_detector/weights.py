"""Virtual detectors and centre-of-mass moments, as weights on the pixels that were read."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._readout import PixelGrid
from sparse4d._report import Calibration
from sparse4d._settings import VirtualDetector
from sparse4d.reconstruction._detector.outline import offsets_px
from sparse4d.reconstruction._device import Array

Floats = NDArray[np.float64]

MOMENTS = ("disc sum", "moment y", "moment x")  # no detector's name has a space
NEEDS_CENTRE = "needs the centre, which the data do not show; declare centre"
NEEDS_RADIUS = "needs the disc's radius, which the data do not show; declare disc_radius_px"
NOT_READ = "none of its pixels were read; check its angles and the readout"

_LAADF = VirtualDetector(inner=30, outer=60)
_ABF = VirtualDetector(inner=10, outer=22)
_FITS_FROM_MRAD, _FITS_TO_MRAD = 17, 33
_FITTING_LAADF = VirtualDetector(name="laadf_disc", unit="disc", inner=1.2, outer=2)
_FITTING_ABF = VirtualDetector(name="abf_disc", unit="disc", inner=0.5, outer=1)
_DPC_SECTORS = ((135.0, 225.0), (315.0, 405.0))


@dataclass
class Detectors:
    """Weights (h, w) by name, and the reason for each image that has none."""

    weights: dict[str, Floats] = field(default_factory=dict)
    omitted: dict[str, str] = field(default_factory=dict)

    def add(self, name: str, weights: NDArray[Any] | str) -> None:
        if isinstance(weights, str):
            self.omitted[name] = weights
        elif weights.any():
            self.weights[name] = weights.astype(np.float64)
        else:
            self.omitted[name] = NOT_READ

    def update(self, other: "Detectors") -> None:
        """Take over the other's detectors, in place of any with the same name."""
        self.weights = {n: w for n, w in self.weights.items() if n not in other.omitted}
        self.omitted = {n: why for n, why in self.omitted.items() if n not in other.weights}
        self.weights |= other.weights
        self.omitted |= other.omitted

    def matrix(self, pixels: int) -> Floats:
        """Return (pixels, detectors)."""
        return np.array(list(self.weights.values())).reshape(-1, pixels).T


def onto_scan_axes(y: Any, x: Any, calibration: Calibration) -> tuple[Any, Any]:
    """Flip and turn a detector vector."""
    cos, sin = _turn(calibration)
    y = -y if calibration.flip else y
    return sin * x + cos * y, cos * x - sin * y


def onto_detector_axes(y: Any, x: Any, calibration: Calibration) -> tuple[Any, Any]:
    """Undo `onto_scan_axes`."""
    cos, sin = _turn(calibration)
    y, x = cos * y - sin * x, cos * x + sin * y
    return (-y if calibration.flip else y), x


def _turn(calibration: Calibration) -> tuple[float, float]:
    angle = np.radians(calibration.rotation_deg or 0)
    return round(float(np.cos(angle)), 15), round(float(np.sin(angle)), 15)


def virtual_detectors(
    detectors: Iterable[VirtualDetector], grid: PixelGrid, calibration: Calibration
) -> Detectors:
    made = Detectors()
    for detector in detectors:
        made.add(detector.name, _mask(detector, grid, calibration))
    return made


def standard_detectors(grid: PixelGrid, calibration: Calibration) -> Detectors:
    made = Detectors()
    made.add("laadf", _mask(_LAADF, grid, calibration))
    made.add("abf", _mask(_ABF, grid, calibration))
    made.add("bf", _disc(grid, calibration, None))
    made.add("dpc", _difference(_ABF, grid, calibration))
    return made


def fitting_detectors(grid: PixelGrid, calibration: Calibration) -> Detectors:
    """Return `laadf`, `abf` and `dpc` in the disc's own measure, if their fixed angles misfit."""
    made = Detectors()
    if misfit_warning(calibration.semiangle_mrad):
        made = virtual_detectors((_FITTING_LAADF, _FITTING_ABF), grid, calibration)
        made.add("dpc_disc", _difference(_FITTING_ABF, grid, calibration))
    return made


def misfit_warning(semiangle_mrad: float | None) -> str | None:
    if semiangle_mrad is None or _FITS_FROM_MRAD <= semiangle_mrad <= _FITS_TO_MRAD:
        return None
    flags = " ".join(
        f"--virtual-detector {d.name}:{d.inner:g}-{d.outer:g}disc"
        for d in (_FITTING_LAADF, _FITTING_ABF)
    )
    return (
        f"laadf (30 to 60 mrad), abf and dpc (10 to 22 mrad) are for a probe of 20 to 30 mrad. "
        f"At {semiangle_mrad:.3g} mrad they are not what their names say. Use laadf_disc, abf_disc "
        f"and dpc_disc, which follow the disc's radius, as with {flags}"
    )


def needs_scale(calibration: Calibration) -> str:
    """A spot's radius does not link the two angles, so one of them may be there and not help."""
    if calibration.semiangle_mrad:
        return "needs angles; declare detector_pixel_mrad"
    if calibration.detector_pixel_mrad:
        return "needs the probe's angle; declare semiangle_mrad"
    return "needs angles; declare semiangle_mrad or detector_pixel_mrad"


def _difference(
    ring: VirtualDetector, grid: PixelGrid, calibration: Calibration
) -> NDArray[Any] | str:
    ahead, behind = (
        _mask(ring.model_copy(update={"sector_deg": sector}), grid, calibration)
        for sector in _DPC_SECTORS
    )
    if isinstance(ahead, str) or isinstance(behind, str):
        return ahead
    return 1.0 * ahead - behind if ahead.any() and behind.any() else NOT_READ


def moment_detectors(
    grid: PixelGrid, calibration: Calibration, radius_px: float | None
) -> Detectors | str:
    """Return the sum and the first moments in sensor pixels, or why there are none."""
    radius_px = calibration.com_radius_px if radius_px is None else radius_px
    inside = _disc(grid, calibration, radius_px)
    if isinstance(inside, str):
        return inside
    if not inside.any():
        return NOT_READ
    assert calibration.centre
    y, x = offsets_px(grid, calibration.centre)
    skips = grid.rows.step > grid.rows.width or grid.columns.step > grid.columns.width
    if calibration.disc_radius_px and (skips or disc_is_cut(grid, calibration)):
        # Pixels that lie unevenly about the axis would give vacuum a centre of mass of its own.
        vacuum = inside * np.clip(calibration.disc_radius_px - np.hypot(y, x) + 0.5, 0, 1)
        if vacuum.any():
            y, x = y - np.average(y, weights=vacuum), x - np.average(x, weights=vacuum)
    y, x = onto_scan_axes(y, x, calibration)
    return Detectors(
        dict(zip(MOMENTS, (inside.astype(float), inside * y, inside * x), strict=True))
    )


def centre_of_mass(total: Array, moment: Array, reach: float) -> Array:
    """Divide a moment by its sum. Without counts there is no centre of mass."""

    floor = 1e-6 * np.nan_to_num(total).max()
    return np.clip(moment / np.where(total > floor, total, np.float32(np.nan)), -reach, reach)


def disc_is_cut(grid: PixelGrid, calibration: Calibration) -> bool:
    """Whether the bright-field disc reaches rows or columns beyond those that were read."""
    if calibration.centre is None or calibration.disc_radius_px is None:
        return False
    return any(
        min(centre - axis.centres[0], axis.centres[-1] - centre) + axis.step
        < calibration.disc_radius_px
        for axis, centre in zip((grid.rows, grid.columns), calibration.centre, strict=True)
    )


def _disc(
    grid: PixelGrid, calibration: Calibration, radius_px: float | None
) -> NDArray[np.bool_] | str:
    if calibration.centre is None:
        return NEEDS_CENTRE
    y, x = offsets_px(grid, calibration.centre)
    pixel, semiangle = calibration.detector_pixel_mrad, calibration.semiangle_mrad
    if (
        radius_px is None
        and pixel
        and semiangle
        and calibration.sources["disc_radius_px"] == "derived"
    ):
        return np.hypot(y * pixel, x * pixel) <= semiangle
    radius_px = calibration.disc_radius_px if radius_px is None else radius_px
    return NEEDS_RADIUS if radius_px is None else np.hypot(y, x) <= radius_px


def _mask(
    detector: VirtualDetector, grid: PixelGrid, calibration: Calibration
) -> NDArray[np.bool_] | str:
    if calibration.centre is None:
        return NEEDS_CENTRE
    y, x = offsets_px(grid, calibration.centre)
    offset_y, offset_x = detector.offset
    if detector.unit != "px":
        if detector.unit == "disc":
            if calibration.disc_radius_px is None:
                return NEEDS_RADIUS
            y, x = y / calibration.disc_radius_px, x / calibration.disc_radius_px
        elif calibration.detector_pixel_mrad is None:
            return needs_scale(calibration)
        else:
            y, x = y * calibration.detector_pixel_mrad, x * calibration.detector_pixel_mrad
        offset_y, offset_x = onto_detector_axes(offset_y, offset_x, calibration)
    y, x = y - offset_y, x - offset_x
    radius = np.hypot(y, x)  # before the turn, whose rounding would split rings of pixels
    mask = (radius >= detector.inner) & (radius < detector.outer)
    if detector.sector_deg is None:
        return mask
    if detector.unit != "px":
        y, x = onto_scan_axes(y, x, calibration)
    start, stop = detector.sector_deg
    width = (stop - start) % 360 or 360
    return mask & ((np.degrees(np.arctan2(y + 0.0, x + 0.0)) - start + 1e-7) % 360 < width)
