"""Which images a calibration allows, and how they follow from the linear detectors' images."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._optics import wavelength_nm
from sparse4d._readout import PixelGrid
from sparse4d._report import Calibration
from sparse4d._settings import Settings, VirtualDetector
from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._detector.weights import (
    MOMENTS,
    NEEDS_CENTRE,
    Detectors,
    centre_of_mass,
    fitting_detectors,
    moment_detectors,
    needs_scale,
    standard_detectors,
    virtual_detectors,
)
from sparse4d.reconstruction._device import Array
from sparse4d.reconstruction._images import edges, fields
from sparse4d.reconstruction._images.wdd_reduced import FINAL, LIVE, ReducedWdd, reduced_wdd

COMPONENTS = ("com_y", "com_x")
_FROM_COM = (*COMPONENTS, "com_magnitude", "com_angle", "com_field", "charge_density", "icom")
_FROM_WAVE = ("phase", "amplitude")
_TELLING_FOR_PHASE = slice(1, 7)  # the first detector only sets the scale


@dataclass(eq=False)
class Imager:
    grid: PixelGrid
    scan_shape: tuple[int, int]
    calibration: Calibration
    detectors: Detectors
    """Every linear detector, and the reason for each image that cannot be made."""
    live: bool = False
    """Whether the phase makes do with a few detectors, which are read together with the others."""

    @classmethod
    def of_all(cls, samples: Samples, settings: Settings, live: bool = False) -> "Imager":
        grid, known = samples.grid, samples.calibration
        scan_shape = samples.coverage.measurement.scan_shape
        made = standard_detectors(grid, known)
        made.update(fitting_detectors(grid, known))
        made.update(virtual_detectors(settings.virtual_detectors, grid, known))
        moments = moment_detectors(grid, known, settings.com_radius_px)
        if isinstance(moments, str):
            made.omitted |= dict.fromkeys(_FROM_COM, moments)
        else:
            made.update(moments)
        needs = {
            "charge_density": ("scan_step_nm",),
            **dict.fromkeys(("icom", *_FROM_WAVE), ("scan_step_nm", "voltage_kv")),
        }
        for name, values in needs.items():
            if reason := _lack(known, values, scan_shape):
                made.omitted.setdefault(name, reason)
        if known.semiangle_mrad is None or "bf" in made.omitted:
            for name in _FROM_WAVE:
                made.omitted.setdefault(name, made.omitted.get("bf", needs_scale(known)))
        return cls(grid, scan_shape, known, made, live)

    @property
    def has_wave(self) -> bool:
        return "phase" not in self.detectors.omitted

    @property
    def wdd(self) -> ReducedWdd:
        detail = LIVE if self.live else FINAL
        return reduced_wdd(self.grid, self.scan_shape, self.calibration, detail)

    @cached_property
    def matrix(self) -> NDArray[np.float64]:
        """(pixels, n): the detectors that are read in one go."""
        matrix = self.detectors.matrix(self.grid.shape[0] * self.grid.shape[1])
        return np.hstack([matrix, self.wdd.weights()]) if self.live and self.has_wave else matrix

    def standard_weights(self, samples: Samples) -> NDArray[Any] | None:
        """Return the standard images' detectors. Virtual ones must not change a recovery."""
        weights = self.of_all(samples, Settings()).detectors.weights
        columns: list[Array] = [w.ravel() for name, w in weights.items() if name != "bf"]
        if self.has_wave and not self.live:
            columns.append(self.wdd.weights(_TELLING_FOR_PHASE))
        return np.column_stack(columns) if columns else None

    def only(self, detectors: Iterable[VirtualDetector]) -> "Imager":
        return replace(self, detectors=virtual_detectors(detectors, self.grid, self.calibration))

    def named(self, values: Array) -> dict[str, Array]:
        """Turn what `matrix` reads (n, ...) into detector images and the centre of mass."""
        named = dict(zip(self.detectors.weights, values, strict=False))
        if MOMENTS[0] in named:
            total, *moments = (named.pop(name) for name in MOMENTS)
            for name, moment in zip(COMPONENTS, moments, strict=True):
                com_px = centre_of_mass(total, moment, max(self.grid.sensor))
                named[name] = com_px * (self.calibration.detector_pixel_mrad or 1)
        return named

    def shot_noise(
        self, mean: NDArray[np.float32], variance: NDArray[np.float32]
    ) -> dict[str, float]:
        """Return the noise of one measured value of each of `named`, from the pixels' own."""
        weights = self.detectors.weights
        variances = {name: float(np.sum(w * w * variance)) for name, w in weights.items()}
        if MOMENTS[0] in weights:
            total = float(np.sum(weights[MOMENTS[0]] * mean)) or 1
            scale = (self.calibration.detector_pixel_mrad or 1) / total
            for name, moment in zip(COMPONENTS, MOMENTS[1:], strict=True):
                variances[name] = variances[moment] * scale**2
        return variances

    @staticmethod
    def polar(named: Mapping[str, Array]) -> dict[str, Array]:
        """Return the centre of mass as a magnitude, an angle and a colour."""
        if "com_y" not in named:
            return {}
        y, x = named["com_y"], named["com_x"]
        magnitude, angle = np.sqrt(y * y + x * x), np.arctan2(y, x)
        colours = fields.colour_field(magnitude, angle)
        return {"com_magnitude": magnitude, "com_angle": angle, "com_field": colours}

    def derived(
        self,
        named: Mapping[str, Array],
        wave: Array | None,
        within: NDArray[np.bool_] | None = None,
    ) -> dict[str, Array]:
        """Return the images in which every position depends on the others `within` a region."""
        images, known, omitted = {}, self.calibration, self.detectors.omitted
        if wave is not None:
            modulus = np.abs(wave)
            images["phase"] = np.arctan2(wave.imag, wave.real)
            images["amplitude"] = modulus / (
                float((modulus if within is None else modulus[within]).mean()) or 1
            )
        if "com_y" not in named:
            return images
        y, x = (fields.filled(named[name]) for name in COMPONENTS)
        divergence, integrate = fields.divergence, fields.integrate
        if within is not None:
            divergence = partial(edges.divergence_within, inside=within)
            integrate = partial(edges.integrate_within, inside=within)
        if known.scan_step_nm and "charge_density" not in omitted:
            images["charge_density"] = divergence(y, x) / -known.scan_step_nm
        if known.scan_step_nm and known.voltage_kv and "icom" not in omitted:
            radians_a_step = 2e-3 * np.pi * known.scan_step_nm / wavelength_nm(known.voltage_kv)
            images["icom"] = integrate(y, x) * radians_a_step
        return images

    def unit(self, name: str) -> str:
        if name in (*COMPONENTS, "com_magnitude", "com_field"):
            return "mrad" if self.calibration.detector_pixel_mrad else "sensor pixels"
        return _UNITS.get(name, "counts")


_UNITS = {
    **dict.fromkeys(("phase", "icom", "com_angle"), "rad"),
    **dict.fromkeys(("amplitude", "sampled"), ""),
    "charge_density": "mrad/nm",
    "uncertainty": "of the range",
}


def _lack(known: Calibration, values: tuple[str, ...], scan_shape: tuple[int, int]) -> str | None:
    if known.centre is None:
        return NEEDS_CENTRE
    if known.detector_pixel_mrad is None:
        return needs_scale(known)
    if missing := [name for name in values if getattr(known, name) is None]:
        return f"needs {' and '.join(missing)}; declare {'them' if missing[1:] else 'it'}"
    return "needs a scan of at least 2x2 positions" if min(scan_shape) < 2 else None
