"""Wigner distribution deconvolution as one linear detector for each scan frequency.

Transforming over the detector, dividing by the probe's Wigner distribution and reading off detector
frequency zero comes to `object(Q) = sum over k of kernel(Q, k) * data(Q, k)`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.fft import ifft2

from sparse4d._lens import Terms, probe_phase, probe_radius_nm, terms_of
from sparse4d._optics import wavelength_nm
from sparse4d._readout import PixelGrid
from sparse4d._report import Calibration
from sparse4d.reconstruction._detector.weights import onto_detector_axes
from sparse4d.reconstruction._device import Array, ArrayModule, scipy_module, to_host
from sparse4d.reconstruction._numerics.phasors import phasors

WIENER_EPSILON = 0.01  # of the peak of the probe's Wigner power
GEOMETRY = (
    *("centre", "semiangle_mrad", "detector_pixel_mrad", "voltage_kv", "scan_step_nm"),
    *("defocus_nm", "aberrations", "rotation_deg", "flip"),
)


@dataclass(frozen=True, eq=False)
class Probe:
    """The aperture on an evenly spaced grid of detector angles, in mrad."""

    y: NDArray[np.float64]
    x: NDArray[np.float64]
    pitch: float
    semiangle: float
    terms: Terms
    """The lens, with its angles on the detector's axes."""
    wavelength_nm: float

    @classmethod
    def on(cls, grid: PixelGrid, calibration: Calibration) -> Self:
        centre, pixel = calibration.centre, calibration.detector_pixel_mrad
        assert centre and pixel and calibration.semiangle_mrad and calibration.voltage_kv
        turn_deg, sense = calibration.rotation_deg or 0, -1 if calibration.flip else 1
        terms = terms_of(calibration.defocus_nm, calibration.aberrations)
        return cls(
            y=(grid.rows.centres - centre[0]) * pixel,
            x=(grid.columns.centres - centre[1]) * pixel,
            pitch=pixel * (grid.rows.step + grid.columns.step) / 2,
            semiangle=calibration.semiangle_mrad,
            terms={term: (nm, sense * (deg - turn_deg)) for term, (nm, deg) in terms.items()},
            wavelength_nm=wavelength_nm(calibration.voltage_kv),
        )

    @cached_property
    def slope(self) -> float:
        """The steepest change of the phase within the aperture, in radians per mrad."""
        return 2e-3 * np.pi * probe_radius_nm(self.terms, self.semiangle) / self.wavelength_nm

    def apertures(self, shifts: NDArray[np.float64], xp: ArrayModule) -> Array:
        """Return (n, h, w): the wave in the aperture, moved by each of `shifts`."""
        y, x = self.y - shifts[:, :1], self.x - shifts[:, 1:]
        down, across = (xp.asarray((angles / self.pitch) ** 2, np.float32) for angles in (y, x))
        wave = xp.sqrt(down[:, :, None] + across[:, None, :])
        xp.subtract(np.float32(self.semiangle / self.pitch + 0.5), wave, out=wave)
        xp.clip(wave, 0, 1, out=wave)
        if not self.terms:
            return wave
        down, across = xp.asarray(1j * y, np.complex64), xp.asarray(x, np.complex64)
        phase = probe_phase(self.terms, down[:, :, None] + across[:, None, :], self.wavelength_nm)
        return wave * phasors(phase)

    @cached_property
    def peak(self) -> float:
        return float(np.sum(np.abs(self.apertures(np.zeros((1, 2)), np)) ** 2))

    def kernels(self, shifts: NDArray[np.float64], xp: ArrayModule) -> Array:
        """Return (n, h, w): the detector for each scan frequency. Aberrations make it complex."""
        fft = scipy_module(xp, "fft")
        overlap = self.apertures(shifts, xp)
        overlap *= self.apertures(np.zeros((1, 2)), xp).conj() / np.float32(self.peak or 1)
        wigner = fft.fft2(overlap.conj()) if self.terms else fft.rfft2(overlap)
        wigner = _wiener(wigner)
        return fft.ifft2(wigner) if self.terms else fft.irfft2(wigner, overlap.shape[1:])

    def window(self, reach: float) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Return the rows and the columns within `reach` of the axis, at least one of each."""
        y, x = np.abs(self.y), np.abs(self.x)
        return np.flatnonzero(y <= max(reach, y.min())), np.flatnonzero(x <= max(reach, x.min()))

    def kernels_within(self, reach: float) -> Callable[[NDArray[np.float64]], Array]:
        """Return a quicker `kernels` for small grids, which gives only the `window`.

        The aperture fills little of the grid, so matrices transform it faster than an FFT.
        """
        lit, wanted = self.window(self.semiangle + self.pitch / 2), self.window(reach)
        aperture = replace(self, y=self.y[lit[0]], x=self.x[lit[1]])
        fixed = aperture.apertures(np.zeros((1, 2)), np) / np.float32(self.peak or 1)
        height, width = len(self.y), len(self.x)
        kept = np.arange(width if self.terms else width // 2 + 1)

        def waves(pixels: NDArray[Any], cycles: NDArray[Any], side: int) -> Array:
            return np.exp(-2j * np.pi / side * np.outer(pixels, cycles)).astype(np.complex64)

        down, up = (waves(rows, np.arange(height), height) for rows in (lit[0], wanted[0]))
        across, back = (waves(columns, kept, width) for columns in (lit[1], wanted[1]))
        up, back = up.conj() / height, back / width
        if self.terms:
            back = back.conj()
        else:  # real matrices on interleaved parts; the half that is left out counts through these
            back[:, (kept > 0) & (2 * kept < width)] *= 2
            across, back = across.view(np.float32), back.view(np.float32)

        def kernels(shifts: NDArray[np.float64]) -> Array:
            overlap = (aperture.apertures(shifts, np).conj() * fixed).transpose(1, 0, 2)
            along = (overlap.reshape(-1, len(across)) @ across).view(np.complex64)
            along = up @ _wiener(down.T @ along.reshape(len(down), -1))
            made = along.reshape(-1, len(kept)).view(back.dtype) @ back.T
            return made.reshape(len(up), len(shifts), -1).transpose(1, 0, 2)

        return kernels


def _wiener(wigner: Array) -> Array:
    power = wigner.real**2
    power += wigner.imag**2
    power += np.float32(WIENER_EPSILON)
    wigner *= 1 / power
    return wigner


@dataclass(frozen=True, eq=False)
class Frequencies:
    """The scan frequencies that the aperture passes. The first is zero."""

    scan_shape: tuple[int, int]
    orders: NDArray[np.intp]
    """(n, 2): the signed number of cycles down and across the scan."""
    steps: NDArray[np.float64]
    """(2, 2): one cycle down, and one across, as angles on the detector's axes in mrad."""

    @classmethod
    def passed(cls, scan_shape: tuple[int, int], calibration: Calibration) -> Self:
        assert calibration.voltage_kv and calibration.scan_step_nm and calibration.semiangle_mrad
        to_mrad = 1e3 * wavelength_nm(calibration.voltage_kv)
        cycle = to_mrad / (calibration.scan_step_nm * np.array(scan_shape))
        y, x = (np.fft.fftfreq(side, 1 / side).round().astype(np.intp) for side in scan_shape)
        angles = np.hypot(cycle[0] * y[:, None], cycle[1] * x)
        rows, columns = np.nonzero(angles < 2 * calibration.semiangle_mrad)
        down, across = np.diag(cycle)
        steps = np.column_stack(onto_detector_axes(down, across, calibration))
        return cls(scan_shape, np.column_stack([y[rows], x[columns]]), steps)

    @cached_property
    def shifts(self) -> NDArray[np.float64]:
        return self.orders @ self.steps

    @cached_property
    def in_half_plane(self) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.bool_]]:
        """Each one's row and column in a real transform, and whether it is that conjugated."""
        rows, columns = self.orders.T
        mirrored = columns < 0
        return np.where(mirrored, -rows, rows) % self.scan_shape[0], np.abs(columns), mirrored

    def object_wave(self, spectrum: Array) -> Array:
        """Return the object on the scan grid, up to a positive factor, on the host."""
        plane = np.zeros(self.scan_shape, np.complex64)
        plane[*(self.orders % self.scan_shape).T] = to_host(spectrum)
        reference = complex(plane[0, 0])
        scale = np.complex64(np.exp(-0.5j * np.angle(reference)) / (abs(reference) or 1))
        return ifft2(plane * scale)
