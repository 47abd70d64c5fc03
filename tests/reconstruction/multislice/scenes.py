"""Small multislice scans by plain FFTs, made without any of the product's code."""

from functools import cache

import numpy as np
from scipy import fft, ndimage

from sparse4d import Optics, Settings
from sparse4d.reconstruction import reconstruct
from tests.reconstruction.imaging.scenes import WAVELENGTH_NM, counted, lens_phase, sparse

SHAPE, SENSOR, CENTRE = (56, 64), (40, 44), (20, 22)
STEP_NM, SEMIANGLE_MRAD, PIXEL_MRAD, SOURCE_NM = 0.025, 24.0, 3.0, 0.03
ATOM_NM = 0.028  # a deviation
_FINE, _MARGIN = 4, 44  # samples a scan step; scan steps around the field


def columns():
    """Return (row, column, radians) of a lattice 0.25 nm wide, a little out of place."""
    rng, (i, j) = np.random.default_rng(1), np.indices((24, 24)).reshape(2, -1) - 12
    places = np.column_stack([28 + 9.6 * i + 2.8 * j, 32 + 9.6 * j - 2.8 * i])
    return np.column_stack([rng.normal(places, 0.3), rng.uniform(0.9, 1.5, len(i))])


def drawn(atoms, y, x):
    down, across = (
        np.exp(-0.5 * ((axis - atoms[:, [n]]) * STEP_NM / ATOM_NM) ** 2)
        for n, axis in enumerate((y, x))
    )
    return down.T * atoms[:, 2] @ across


VACANT = int(np.abs(columns()[:, :2] - (28, 32)).sum(axis=1).argmin())
ATOMS = np.delete(columns(), VACANT, axis=0)
TRUE_PHASE = drawn(ATOMS, *map(np.arange, SHAPE))


@cache
def scan(thickness_nm=2.5, strength=1, rotation_deg=0, flip=False, centre=CENTRE, defocus_nm=0):
    """Return the noise-free 4D data of `ATOMS`, for one electron a frame."""
    slices = max(2, round(thickness_nm))
    y, x = (np.arange(-_MARGIN * _FINE, (n + _MARGIN) * _FINE) / _FINE for n in SHAPE)
    phase = drawn(ATOMS, y, x) * strength / slices
    ky, kx = (np.indices(SENSOR).T - centre).T * PIXEL_MRAD
    angles = kx + 1j * ky
    aperture = np.clip((SEMIANGLE_MRAD - abs(angles)) / PIXEL_MRAD + 0.5, 0, 1)
    onward = np.exp(-1j * lens_phase(angles, thickness_nm / slices, ())).astype("c8")
    focus = np.exp(1j * lens_phase(angles, defocus_nm, ())) / onward ** ((slices - 1) / 2)
    far = (aperture * focus / np.linalg.norm(aperture)).astype("c8")
    # The probe's window has the detector's axes: mirror it, then turn it onto the scan.
    down, across = (fft.fftfreq(n) * 1e3 * WAVELENGTH_NM / PIXEL_MRAD / STEP_NM for n in SENSOR)
    turned = (across + 1j * down[:, None] * (-1 if flip else 1)) * 1j ** (rotation_deg / 90)
    rows, lines = np.indices(np.add(SHAPE, 8))[..., None, None] + _MARGIN - 4
    where = _FINE * (rows + turned.imag), _FINE * (lines + turned.real)
    seen = ndimage.map_coordinates(phase, where, np.float32, order=1)
    transmission = np.cos(seen) + 1j * np.sin(seen)
    for _ in range(slices):
        far = fft.fft2(fft.ifft2(far) * transmission) * onward
    data = ndimage.gaussian_filter(abs(far) ** 2, SOURCE_NM / STEP_NM, axes=(0, 1))[4:-4, 4:-4]
    data.flags.writeable = False
    return data


def optics(**changes):
    true = {"voltage_kv": 100, "semiangle_mrad": SEMIANGLE_MRAD, "scan_step_nm": STEP_NM}
    true |= {"detector_pixel_mrad": PIXEL_MRAD, "centre": CENTRE, "rotation_deg": 0}
    return Optics(**true | changes)


def exposed(data, ratio=0.06, electrons=5e4):
    """Return the first three arguments of `reconstruct`."""
    frames, positions, shape = sparse(data, ratio)
    return counted(frames, electrons), positions, shape


def fitted(given, declared=None, method="multislice", settings=None, **more):
    chosen = Settings(method=method, **settings or {})
    how = {"optics": declared or optics(), "settings": chosen, "device": "cpu"}
    return reconstruct(*given, **how | more)


def score_db(image, truth):
    """After the best gain and offset, without a border."""
    image, truth = (np.asarray(x, float)[5:-5, 5:-5].ravel() for x in (image, truth))
    explained = max(np.corrcoef(image, truth)[0, 1], 0) ** 2
    return 10 * np.log10(np.ptp(truth) ** 2 / (truth.var() * (1 - explained)))
