"""A compacted specimen under another lens.

Intensities cannot be defocused after the fact. But a thin specimen's centre of mass is the slope
of its phase, blurred by the probe, and that phase can be put under any probe.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from sparse4d._errors import InputError
from sparse4d._lens import Terms, probe_phase, probe_radius_nm, terms_of
from sparse4d._optics import Optics, wavelength_nm
from sparse4d.drivers._files import Recording
from sparse4d.drivers._files.compact import CompactFrames

SUBPIXELS = 8
LEAST_TRANSFER = 0.05  # where the probe passes less, the phase is damped
WIDEST_PROBE = 0.8  # of the cell that the detector's pixels imply


class AberratedSpecimen:
    def __init__(self, recording: Recording, terms: Terms) -> None:
        source, optics = recording.source, recording.optics
        if not isinstance(source, CompactFrames) or terms_of(optics.defocus_nm, optics.aberrations):
            raise InputError(
                "a simulated lens needs the built-in specimen, or one that was compacted in focus; "
                "or give `sparse4d simulate` the lens, and replay its file"
            )
        assert optics.voltage_kv and optics.semiangle_mrad and optics.detector_pixel_mrad
        assert optics.scan_step_nm
        wavelength, side = wavelength_nm(optics.voltage_kv), source.frame_shape[0]
        cell_nm = 1e3 * wavelength / optics.detector_pixel_mrad
        if (width_nm := 2 * probe_radius_nm(terms, optics.semiangle_mrad)) > WIDEST_PROBE * cell_nm:
            raise InputError(
                f"this lens makes the probe {width_nm:.3g} nm wide, and the simulation holds "
                f"{WIDEST_PROBE * cell_nm:.3g} nm; lower the defocus or the aberrations"
            )
        self._source, self._side = source, side
        self._pixels_a_step = optics.scan_step_nm * side / cell_nm
        # The mirrored specimen repeats, so the probe is folded into one period of it.
        phase, self._electrons = _mirrored_phase(source, recording.scan_shape, optics)
        self._period = np.array(phase.shape)
        sizes = np.ceil(self._period * self._pixels_a_step).astype(int) + side + 1
        steps = (np.indices(sizes) - side // 2) / self._pixels_a_step
        self._object = np.exp(1j * ndimage.map_coordinates(phase, steps, mode="grid-wrap"))
        self._object = self._object.astype(np.complex64)
        self._probes = _probes(side, optics, terms)

    def mean_counts(self, places: NDArray[Any], rows: slice) -> NDArray[np.float32]:
        """Return the frames at `places` (n, 2), which are in scan steps and need not be whole."""
        fine = np.rint(places % self._period * self._pixels_a_step * SUBPIXELS).astype(int)
        corners, within = np.divmod(fine, SUBPIXELS)
        windows = np.lib.stride_tricks.sliding_window_view(self._object, (self._side,) * 2)
        waves = fft.fft(windows[*corners.T] * self._probes[*within.T], axis=1, overwrite_x=True)
        waves = fft.fft(waves[:, rows], overwrite_x=True)
        counts = (waves.real**2 + waves.imag**2) * (self._electrons * self._source.exposure)
        return np.asarray(counts, np.float32)


def _probes(side: int, optics: Optics, terms: Terms) -> NDArray[np.complex64]:
    """Return the probe at each subpixel, tilted to put the axis in the middle of a frame."""
    assert optics.voltage_kv and optics.semiangle_mrad and optics.detector_pixel_mrad
    orders = np.arange(side) - side // 2
    angles = (orders + 1j * orders[:, None]) * optics.detector_pixel_mrad
    power = np.clip((optics.semiangle_mrad - abs(angles)) / optics.detector_pixel_mrad + 0.5, 0, 1)
    wave = np.exp(1j * probe_phase(terms, angles, wavelength_nm(optics.voltage_kv)))
    wave *= np.sqrt(power / power.sum())
    offsets = side // 2 + np.arange(SUBPIXELS) / SUBPIXELS
    ramps = np.exp(-2j * np.pi / side * np.outer(offsets, orders))
    moved = wave * ramps[:, None, :, None] * ramps[:, None, :]
    return np.asarray(fft.ifft2(moved.astype(np.complex64)))


def _mirrored_phase(
    source: CompactFrames, scan_shape: tuple[int, int], optics: Optics
) -> tuple[NDArray[np.float64], float]:
    """Return the phase on the scan and its mirror images, and the electrons in a frame."""
    assert optics.voltage_kv and optics.semiangle_mrad and optics.detector_pixel_mrad
    assert optics.scan_step_nm
    y, x = (np.indices(source.frame_shape) - source.frame_shape[0] // 2).astype(np.float32)
    moments = np.einsum("ycx,myx->cm", source.patterns, [np.ones_like(y), y, x])
    total, *sums = (source.coefficients @ moments).T.reshape(3, *scan_shape)
    to_mrad = 1e3 * wavelength_nm(optics.voltage_kv) / optics.scan_step_nm
    angles = np.meshgrid(*(fft.fftfreq(2 * n) * to_mrad for n in scan_shape), indexing="ij")
    slopes = 0
    for axis, moment in enumerate(sums):
        com_mrad = (moment / total - (moment / total).mean()) * optics.detector_pixel_mrad
        for mirror in (0, 1):
            opposite = np.flip(com_mrad, mirror) * (-1 if mirror == axis else 1)
            com_mrad = np.concatenate([com_mrad, opposite], mirror)
        slopes += angles[axis] * fft.fft2(com_mrad)
    size = np.hypot(*angles)
    apart = np.minimum(size / (2 * optics.semiangle_mrad), 1)
    transfer = 2 / math.pi * (np.arccos(apart) - apart * np.sqrt(1 - apart**2))
    size[0, 0] = 1  # the slopes are zero there
    spectrum = slopes / (1j * size**2) * transfer / (transfer**2 + LEAST_TRANSFER**2)
    return fft.ifft2(spectrum).real, float(total.mean())
