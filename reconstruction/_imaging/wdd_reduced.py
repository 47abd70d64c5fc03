"""WDD through a few dozen fixed detectors, whose images any recovery can give.

The kernels of all scan frequencies lie close to a space of few dimensions. Its basis vectors are
the detectors, and each frequency of the object is a weighted sum of their images' transforms.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from sparse4d._readout import PixelGrid
from sparse4d._report import Calibration
from sparse4d.reconstruction._device import Array, module_of, scipy_module
from sparse4d.reconstruction._imaging.fields import filled
from sparse4d.reconstruction._imaging.wigner import GEOMETRY, Frequencies, Probe
from sparse4d.reconstruction._recovery.arrays import spans
from sparse4d.reconstruction._recovery.threads import each

DISC_RADIUS_BINS = 7.5  # finer detector sampling is binned down towards this
GRID_SEMIANGLES = 2.0
WINDOW_SEMIANGLES = 1.5
SAMPLED_KERNELS = 384
KERNEL_VALUES = 1 << 16


@dataclass(frozen=True, eq=False)
class ReducedWdd:
    frequencies: Frequencies
    weights: NDArray[np.float32]
    """(pixels, detectors), the most telling first."""
    mix: NDArray[np.float32 | np.complex64]
    """(detectors, frequencies)"""

    def spectrum(self, images: Array, first: int = 0) -> Array:
        """Return what the images of the detectors from `first` on add to the object's spectrum."""
        xp = module_of(images)
        transform = scipy_module(xp, "fft")
        rows, columns, mirrored = self.frequencies.in_half_plane
        kept = int(columns.max()) + 1
        planes = transform.fft(transform.rfft(filled(images), axis=2)[:, :, :kept], axis=1)
        values = xp.take(planes.reshape(len(planes), -1), xp.asarray(rows * kept + columns), axis=1)
        values.imag *= xp.asarray(np.where(mirrored, -1, 1), np.float32)
        return (xp.asarray(self.mix[first : first + len(images)]) * values).sum(axis=0)


def reduced_wdd(
    grid: PixelGrid, scan_shape: tuple[int, int], calibration: Calibration, rank: int
) -> ReducedWdd:
    """Choose about `rank` detectors. They depend on the geometry alone, which seldom changes."""
    return _build(grid, scan_shape, tuple(getattr(calibration, name) for name in GEOMETRY), rank)


@lru_cache(4)
def _build(
    grid: PixelGrid, scan_shape: tuple[int, int], geometry: tuple[object, ...], rank: int
) -> ReducedWdd:
    calibration = Calibration.model_validate(dict(zip(GEOMETRY, geometry, strict=True)))
    frequencies = Frequencies.passed(scan_shape, calibration)
    probe, down, across = _binned(Probe.on(grid, calibration))
    window = np.hypot(probe.y[:, None], probe.x) < WINDOW_SEMIANGLES * probe.semiangle + probe.pitch
    inside, at_once = np.flatnonzero(window), max(1, KERNEL_VALUES // window.size)

    def kernels(shifts: NDArray[np.float64], basis: Array | None = None) -> Array:
        def some(part: slice) -> Array:
            made = probe.kernels(shifts[part], np).reshape(-1, window.size).take(inside, axis=1)
            return made if basis is None else made @ basis

        return np.concatenate(each(some, spans(len(shifts), at_once), np))

    shifts = _spiral(float(np.hypot(*frequencies.shifts.T).max()))
    ahead, behind = kernels(shifts), kernels(-shifts).conj()
    sample = np.concatenate([ahead, behind])
    if probe.curvature:
        sample, rank = np.concatenate([sample.real, sample.imag]), 2 * rank
    basis = _basis(kernels(np.zeros((1, 2)))[0].real, sample, rank)
    planes = np.zeros((basis.shape[1], *window.shape), np.float32)
    planes[:, window] = basis.T
    weights = (down.T @ planes @ across).reshape(len(planes), -1).T
    mix = kernels(frequencies.shifts, basis).T
    return ReducedWdd(frequencies, np.ascontiguousarray(weights), np.ascontiguousarray(mix))


def _binned(probe: Probe) -> tuple[Probe, NDArray[np.float32], NDArray[np.float32]]:
    """Return the probe on a coarser grid around the disc, and the matrices that bin each axis."""
    coarsest = probe.semiangle / DISC_RADIUS_BINS
    if probe.curvature:  # the defocused probe must fit the real-space window that a bin leaves
        coarsest = min(coarsest, np.pi / (8 * abs(probe.curvature) * probe.semiangle))

    def axis(angles: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float32], float]:
        pitch = angles[1] - angles[0] if len(angles) > 1 else probe.pitch
        size = max(1, min(int(coarsest / pitch + 0.25), len(angles)))
        bins = np.arange(len(angles) // size)[:, None] == np.arange(len(angles)) // size
        centres = bins @ angles / size
        wanted = min(int(2 * GRID_SEMIANGLES * probe.semiangle / (size * pitch)), len(angles))
        count = fft.next_fast_len(max(16, wanted), real=True)
        kept = np.sort(np.argsort(np.abs(centres), kind="stable")[:count])
        return centres[kept], bins[kept].astype(np.float32), size * pitch

    (y, down, pitch_y), (x, across, pitch_x) = axis(probe.y), axis(probe.x)
    return Probe(y, x, (pitch_y + pitch_x) / 2, probe.semiangle, probe.curvature), down, across


def _spiral(reach: float) -> NDArray[np.float64]:
    """Return angles over half a disc, closer together near zero, where the object is strongest."""
    steps = np.arange(SAMPLED_KERNELS // 2) + 0.5
    radii, turns = reach * steps / len(steps), np.pi * (steps * (np.sqrt(5) - 1) / 2 % 1)
    return np.column_stack([radii * np.sin(turns), radii * np.cos(turns)])


def _basis(first: Array, kernels: Array, rank: int) -> NDArray[np.float32]:
    """Return orthonormal columns: `first`, and then those that span most of `kernels`."""
    first = first.astype(np.float64) / np.linalg.norm(first)
    rest = kernels - np.outer(kernels @ first, first)
    power, mixtures = np.linalg.eigh(rest @ rest.T)
    strong = np.flatnonzero(power > 1e-9 * float((kernels * kernels).sum()))[::-1][:rank]
    leading = rest.T @ (mixtures[:, strong] / np.sqrt(power[strong]))
    return np.column_stack([first, leading]).astype(np.float32)
