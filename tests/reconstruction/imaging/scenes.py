"""Small simulated scans, made without any of the product's code."""

from functools import cache

import numpy as np
from scipy import fft, ndimage

from sparse4d import Optics

WAVELENGTH_NM = 0.0037014  # at 100 kV
STEP_NM, SEMIANGLE_MRAD, PIXEL_MRAD = 0.02, 30.0, 5.0
OPTICS = Optics(voltage_kv=100, semiangle_mrad=SEMIANGLE_MRAD, scan_step_nm=STEP_NM)
DECLARED = Optics(centre=(13, 15), detector_pixel_mrad=PIXEL_MRAD, rotation_deg=0).over(OPTICS)
_FINE, _MARGIN = 4, 28  # samples a scan step; scan steps around the field


def bump(y, x):
    return 0.5 * np.exp(-((y - 5) ** 2 + (x - 9) ** 2) / 8)


def lattice(y, x):
    """Columns of unequal weight, about 0.26 nm apart and a little out of place."""
    rng, phase = np.random.default_rng(1), 0
    for i, j in np.ndindex(14, 14):
        row, column = 12.1 * i + 4.2 * j - 62, 13.3 * j - 3.9 * i - 20
        row, column = rng.normal((row, column), 0.4)
        phase = phase + rng.uniform(0.4, 0.8) * (
            np.exp(-((y - row) ** 2) / 7) * np.exp(-((x - column) ** 2) / 7)
        )
    return phase


def vacuum(y, x):
    return 0 * y * x


def truth(specimen, shape):
    return specimen(*np.ogrid[: shape[0], : shape[1]])


def lens_phase(angles_mrad, defocus_nm, aberrations):
    """The probe's phase at the angles x + iy."""
    theta, phi, path_nm = 1e-3 * abs(angles_mrad), np.angle(angles_mrad), 0
    for term, (size_nm, angle_deg) in {"10": (defocus_nm, 0), **dict(aberrations)}.items():
        n, m = map(int, term)
        path_nm += size_nm * theta ** (n + 1) * np.cos(m * (phi - np.radians(angle_deg))) / (n + 1)
    return 2 * np.pi * path_nm / WAVELENGTH_NM


@cache
def scan(
    specimen, shape, rotation_deg=0, flip=False, centre=(13, 15), defocus_nm=0, aberrations=()
):
    """Return the noise-free 4D data of a phase object, for one electron a frame.

    `aberrations` are the items of their dictionary.
    """
    sensor = 28, 32
    y, x = (np.arange(-_MARGIN * _FINE, (n + _MARGIN) * _FINE) / _FINE for n in shape)
    phase = specimen(y[:, None], x)
    ky, kx = (np.indices(sensor).T - centre).T * PIXEL_MRAD
    aperture = np.clip((SEMIANGLE_MRAD - np.hypot(ky, kx)) / PIXEL_MRAD + 0.5, 0, 1)
    on_scan = (kx + 1j * ky * (-1 if flip else 1)) * np.exp(1j * np.radians(rotation_deg))
    focus = np.exp(1j * lens_phase(on_scan, defocus_nm, aberrations))
    probe = fft.ifft2(aperture * focus / np.linalg.norm(aperture), norm="ortho").astype("c8")
    # The probe's window has the detector's axes: mirror it, then turn it onto the scan.
    window = 1e3 * WAVELENGTH_NM / PIXEL_MRAD / STEP_NM
    down, across = (fft.fftfreq(n) * window for n in sensor)
    turned = (across + 1j * down[:, None] * (-1 if flip else 1)) * np.exp(
        1j * np.radians(rotation_deg)
    )
    rows, columns = np.indices(shape)[..., None, None] + _MARGIN
    where = _FINE * (rows + turned.imag), _FINE * (columns + turned.real)
    seen = ndimage.map_coordinates(phase, where, np.float32, order=1)
    data = np.abs(fft.fft2(probe * np.exp(1j * seen), norm="ortho")) ** 2
    data.flags.writeable = False
    return data


def counted(data, electrons, seed=0):
    return np.random.default_rng(seed).poisson(electrons * data).astype(np.uint16)


def sparse(data, ratio, seed=0):
    """Return the first three arguments of `reconstruct` for uniformly drawn positions."""
    shape = data.shape[:2]
    flat = np.random.default_rng(seed).permutation(shape[0] * shape[1])
    positions = np.column_stack(np.divmod(flat[: round(ratio * len(flat))], shape[1]))
    return data[tuple(positions.T)], positions, shape


def disc(centre=(8, 8), radius=3, counts=10, shape=(16, 16)):
    rows, columns = np.indices(shape)
    inside = np.hypot(rows - centre[0], columns - centre[1]) <= radius
    return (counts * inside).astype(np.uint16)


def everywhere(frame, shape=(4, 6)):
    return np.tile(frame, (*shape, 1, 1))


def correlation(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


def psnr_db(image, reference):
    return 10 * np.log10(np.ptp(reference) ** 2 / (np.mean((image - reference) ** 2) + 1e-20))


def warned(result, words):
    return any(words in warning for warning in result.report.warnings)
