"""The probe in the aperture's plane: its phase, and the modes of its partial coherence."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sparse4d._lens import probe_phase
from sparse4d.reconstruction._detector.weights import onto_scan_axes
from sparse4d.reconstruction._methods.multislice.conditions import Conditions, lens_shapes
from sparse4d.reconstruction._methods.multislice.sampling import Matrix, Sampling

PERIOD = 1.25  # windows: a sampled aperture repeats the probe, and that must happen outside
MODE_COUNTS = (1, 3, 6, 10)  # any other number would split modes of the same weight
ENOUGH, LEADING = 0.92, 0.75  # of the current
SMOOTHNESS = 4  # the modes are polynomials of this degree
NUDGE = 0.02


@dataclass(frozen=True, eq=False)
class Aperture:
    per_nm: NDArray[np.floating]
    """The frequencies along each axis."""
    angles: NDArray[np.complex128]
    """x + iy on the scan's axes, in semi-angles."""
    opening: Matrix
    phase: Matrix
    """Of the calibration's lens."""
    shapes: Matrix
    """The phases that a fit may add."""

    @classmethod
    @lru_cache(2)
    def of(cls, sampling: Sampling) -> Self:
        pitch = 1 / (PERIOD * sampling.window * sampling.pixel_nm)
        radius = sampling.aperture_per_nm / pitch
        orders = np.arange(-round(radius), round(radius) + 1)
        y, x = onto_scan_axes(*np.meshgrid(orders, orders, indexing="ij"), sampling.known)
        angles = (x + 1j * y) / radius
        opening = np.clip((1 - np.abs(angles)) * radius + 0.5, 0, 1).astype(np.float32)
        mrad = 1e3 * sampling.wavelength_nm * sampling.aperture_per_nm
        phase = probe_phase(sampling.terms, angles * mrad, sampling.wavelength_nm)
        return cls(orders * pitch, angles, opening, phase.astype(np.float32), lens_shapes(angles))


@dataclass(frozen=True, eq=False)
class Modes:
    amplitudes: Matrix
    """(modes, y, x): real, the strongest first. Together they fill the aperture evenly."""
    slopes: Matrix
    """(2, modes, y, x): how they change with the source's logarithm and the focal spread."""
    leading: int
    """How many of them hold most of the current."""

    @classmethod
    def of(cls, sampling: Sampling, conditions: Conditions) -> Self:
        aperture = Aperture.of(sampling)
        inside = aperture.opening > 0
        angles = aperture.angles[inside]
        source = 2 * np.pi * conditions.source_nm * sampling.aperture_per_nm
        spread = conditions.focal_spread
        modes, weights = _coherent_parts(angles, source, spread)
        count, leading = (
            next((n for n in MODE_COUNTS if weights[:n].sum() >= share), MODE_COUNTS[-1])
            for share in (ENOUGH, LEADING)
        )
        sets = [modes[:, :count]]
        for nudged in ((source * np.exp(NUDGE), spread), (source, spread + NUDGE)):
            other = _coherent_parts(angles, *nudged)[0][:, :count]
            left, _, right = np.linalg.svd(other.T @ sets[0])  # their signs and turn are free
            sets.append(other @ left @ right)
        made = np.zeros((3, count, *inside.shape), np.float32)
        made[:, :, inside] = [part.T / np.linalg.norm(part, axis=1) for part in sets]
        made *= aperture.opening
        return cls(made[0], (made[1:] - made[0]) / np.float32(NUDGE), leading)


def _coherent_parts(
    angles: NDArray[np.complex128], source: float, spread: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the eigenvectors of the mutual coherence, scaled, and their shares of the current."""
    degrees = [(i, j) for i in range(SMOOTHNESS + 1) for j in range(SMOOTHNESS + 1 - i)]
    powers = np.array([angles.real**i * angles.imag**j for i, j in degrees]).T
    some = np.linspace(0, len(angles) - 1, min(len(angles), 400)).astype(np.intp)
    smooth, triangle = np.linalg.qr(powers[some])
    at, squares = angles[some], np.abs(angles[some]) ** 2
    apart = (source * np.abs(at[:, None] - at)) ** 2 + (spread * (squares[:, None] - squares)) ** 2
    weights, mixtures = np.linalg.eigh(smooth.T @ np.exp(-apart / 2) @ smooth)
    weights, mixtures = weights[::-1].clip(0), mixtures[:, ::-1]
    return powers @ np.linalg.solve(triangle, mixtures) * np.sqrt(weights), weights / len(some)
