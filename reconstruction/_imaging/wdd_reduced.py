"""WDD through a few dozen fixed detectors, whose images any recovery can give.

The kernels of all scan frequencies lie close to a space of few dimensions. Its basis vectors are
the detectors, and each frequency of the object is a weighted sum of their images' transforms.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._device import Array, ArrayModule, module_of, scipy_module, to_host
from sparse4d.reconstruction._imaging.fields import filled
from sparse4d.reconstruction._imaging.wigner import Frequencies, Probe

DISC_RADIUS_BINS = 7.5  # finer detector sampling is binned down towards this
GRID_SEMIANGLES = 2.0
WINDOW_SEMIANGLES = 1.5
SAMPLED_KERNELS = 512
KERNEL_VALUES = 1 << 17


@dataclass(frozen=True, eq=False)
class ReducedWdd:
    frequencies: Frequencies
    weights: Array
    """(pixels, detectors)"""
    mix: Array
    """(detectors, frequencies)"""

    @classmethod
    def build(
        cls, probe: Probe, frequencies: Frequencies, patterns: Array, rank: int, xp: ArrayModule
    ) -> Self:
        """Choose `rank` detectors, and more so that `patterns` (n, pixels) are treated exactly."""
        coarse, down, across = _binned(probe)
        reach = WINDOW_SEMIANGLES * probe.semiangle + coarse.pitch
        in_window = np.hypot(coarse.y[:, None], coarse.x) < reach
        window = xp.asarray(np.flatnonzero(in_window))
        at_once = max(1, KERNEL_VALUES // in_window.size)

        def kernels(shifts: NDArray[np.float64]) -> Iterable[Array]:
            for start in range(0, len(shifts), at_once):
                made = coarse.kernels(shifts[start : start + at_once], xp)
                yield made.reshape(len(made), -1)[:, window]

        # What the phase needs of a kernel is how it differs from that of the opposite frequency.
        shifts = _spiral(float(np.hypot(*frequencies.shifts.T).max()))
        ahead, behind = (xp.concatenate(list(kernels(sign * shifts))) for sign in (1, -1))
        sample = xp.concatenate([ahead - behind.conj(), 0.1 * (ahead + behind.conj())])
        if probe.curvature:
            sample = xp.concatenate([sample.real, sample.imag])
        down, across = xp.asarray(down), xp.asarray(across)
        binned = down @ xp.asarray(patterns, np.float32).reshape(-1, down.shape[1], across.shape[1]) @ across.T
        basis = _basis(sample, binned.reshape(len(binned), -1)[:, window], rank * (2 if probe.curvature else 1))
        mix = xp.concatenate([block @ basis for block in kernels(frequencies.shifts)])
        planes = xp.zeros((basis.shape[1], in_window.size), np.float32)
        planes[:, window] = basis.T
        weights = down.T @ planes.reshape(-1, *in_window.shape) @ across
        return cls(frequencies, weights.reshape(len(weights), -1).T, xp.ascontiguousarray(mix.T))

    def spectrum(self, images: Array, first: int = 0) -> Array:
        """Return what the images of the detectors from `first` on add to the object's spectrum."""
        xp = module_of(images)
        fft = scipy_module(xp, "fft")
        rows, columns, mirrored = map(xp.asarray, self.frequencies.in_half_plane)
        kept = int(self.frequencies.in_half_plane[1].max()) + 1
        total = xp.zeros(len(rows), np.complex64)
        for image, mix in zip(images, self.mix[first : first + len(images)], strict=True):
            values = fft.fft(fft.rfft(filled(image), axis=1)[:, :kept], axis=0)[rows, columns]
            total += mix * xp.where(mirrored, values.conj(), values)
        return total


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
        count = scipy_module(np, "fft").next_fast_len(
            max(16, int(2 * GRID_SEMIANGLES * probe.semiangle / (size * pitch))), real=True
        )
        kept = np.sort(np.argsort(np.abs(centres), kind="stable")[:count])
        return centres[kept], bins[kept].astype(np.float32), size * pitch

    (y, down, pitch_y), (x, across, pitch_x) = axis(probe.y), axis(probe.x)
    return Probe(y, x, (pitch_y + pitch_x) / 2, probe.semiangle, probe.curvature), down, across


def _spiral(reach: float) -> NDArray[np.float64]:
    """Return angles over half a disc, closer together near zero, where the object is strongest."""
    steps = np.arange(SAMPLED_KERNELS // 2) + 0.5
    radii, turns = reach * steps / len(steps), np.pi * (steps * (np.sqrt(5) - 1) / 2 % 1)
    return np.column_stack([radii * np.sin(turns), radii * np.cos(turns)])


def _basis(kernels: Array, patterns: Array, rank: int) -> Array:
    """Return orthonormal columns that span `patterns` and most of the rest of `kernels`."""
    xp = module_of(kernels)
    exact = np.linalg.qr(to_host(patterns).T.astype(np.float64))[0]
    rest = to_host(kernels).astype(np.float64)
    rest -= rest @ exact @ exact.T
    power, mixtures = np.linalg.eigh(rest @ rest.T)
    strong = np.flatnonzero(power > 1e-9 * float((kernels * kernels).sum()))[-rank:]
    leading = rest.T @ (mixtures[:, strong] / np.sqrt(power[strong]))
    return xp.asarray(np.hstack([exact, leading]), np.float32)
