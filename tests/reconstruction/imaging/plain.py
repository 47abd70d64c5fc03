"""The images' definitions, written out on the whole cube: the twins of the fast paths."""

import numpy as np

from tests.reconstruction.imaging.scenes import (
    PIXEL_MRAD,
    SEMIANGLE_MRAD,
    STEP_NM,
    WAVELENGTH_NM,
    lens_phase,
)


def angles(data, centre):
    """Return each pixel's angle as x + iy, in mrad."""
    rows, columns = np.indices(data.shape[2:])
    return PIXEL_MRAD * (columns - centre[1] + 1j * (rows - centre[0]))


def detector_images(data, centre):
    k = angles(data, centre)

    def summed(weights):
        return np.einsum("rcij,ij->rc", data.astype(float), weights.astype(float))

    ring = (abs(k) >= 10) & (abs(k) < 22)
    left = (-k.real >= k.imag) & (-k.real > -k.imag)
    right = (k.real >= -k.imag) & (k.real > k.imag)
    inside = abs(k) <= SEMIANGLE_MRAD
    y, x = summed(inside * k.imag) / summed(inside), summed(inside * k.real) / summed(inside)
    return {
        "laadf": summed((abs(k) >= 30) & (abs(k) < 60)),
        "abf": summed(ring),
        "bf": summed(inside),
        "dpc": summed(ring & left) - summed(ring & right),
        "com_y": y,
        "com_x": x,
        "com_magnitude": np.hypot(y, x),
        "charge_density": -(np.gradient(y, STEP_NM, axis=0) + np.gradient(x, STEP_NM, axis=1)),
    }


def object_wave(data, centre, defocus_nm=0, aberrations=()):
    k = angles(data, centre)

    def probe(at):
        edge = np.clip(0.5 + (SEMIANGLE_MRAD - abs(at)) / PIXEL_MRAD, 0, 1)
        return edge * np.exp(1j * lens_phase(at, defocus_nm, aberrations))

    down, across = (1e3 * WAVELENGTH_NM * np.fft.fftfreq(n, STEP_NM) for n in data.shape[:2])
    q = (across + 1j * down[:, None])[..., None, None]
    probe_wigner = np.fft.ifft2(probe(k).conj() * probe(k - q))
    product = np.fft.ifft2(np.fft.fft2(data.astype(float), axes=(0, 1)))
    power = abs(probe_wigner) ** 2
    spectrum = (product * probe_wigner.conj() / (power + 0.01 * power.max())).sum(axis=(2, 3))
    spectrum[abs(q[..., 0, 0]) >= 2 * SEMIANGLE_MRAD] = 0
    return np.fft.ifft2(spectrum / np.sqrt(spectrum[0, 0]))
