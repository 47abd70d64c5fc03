"""The model's frames against plain FFTs, and its gradients against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import fft

from sparse4d import Calibration, Readout
from sparse4d._readout import pixel_grid
from sparse4d.reconstruction._methods.multislice.conditions import STRIDES, Conditions
from sparse4d.reconstruction._methods.multislice.sampling import Sampling
from sparse4d.reconstruction._methods.multislice.waves import Spots, Waves
from tests.reconstruction.imaging.scenes import WAVELENGTH_NM, lens_phase
from tests.reconstruction.multislice.scenes import SEMIANGLE_MRAD, optics

SIDE, SENSOR, THICKNESS_NM = 96, (48, 50), 6
PLACES = np.array([(48, 48), (45.3, 52.6), (50.5, 44.1)])
LENS = {"defocus_nm": 3.0, "aberrations": {"12": (2.0, 25.0), "21": (80.0, -70.0)}}


def sampling_of(readout, **changes):
    known = optics(centre=(23.3, 25.6), flip=False, **LENS | changes)
    fields = {name: value for name, value in known if name in Calibration.model_fields}
    return Sampling.of(pixel_grid(readout, SENSOR), Calibration(**fields), THICKNESS_NM)


def specimen():
    rng, (y, x) = np.random.default_rng(0), np.indices((SIDE, SIDE))
    atoms = rng.uniform(36, 60, (14, 2))
    return sum(1.2 * np.exp(-((y - r) ** 2 + (x - c) ** 2) / 4) for r, c in atoms).astype("f4")


def plain_frame(sampling, conditions, place):
    """On a periodic box far wider than the probe, summed over the source and the focal spread."""
    pixel_nm, slices = sampling.pixel_nm, conditions.slices(sampling)
    k = fft.fftfreq(SIDE, pixel_nm)
    angles = 1e3 * WAVELENGTH_NM * (k + 1j * k[:, None])
    aperture = np.clip((SEMIANGLE_MRAD - abs(angles)) / abs(angles[0, 1]) + 0.5, 0, 1)
    onward = np.exp(-1j * lens_phase(angles, conditions.thickness_nm / slices, ()))
    top = aperture * np.exp(1j * lens_phase(angles, *LENS.values()))
    top *= np.exp(1j * lens_phase(angles, conditions.thickness_nm * (1 - 1 / slices) / 2, ()))
    phase = specimen() / slices
    transmission = np.exp(1j * phase - conditions.absorption * phase**2)
    down, across = (
        np.exp(-2j * np.pi * np.outer(bins.per_nm, np.arange(SIDE) * pixel_nm))
        for bins in (sampling.rows, sampling.columns)
    )
    (nodes, weights), frame = np.polynomial.hermite_e.hermegauss(3), 0
    for i, j, n in np.ndindex(3, 3, 3):
        y, x = place * pixel_nm + conditions.source_nm * nodes[[i, j]]
        focus = conditions.focal_spread * nodes[n] * abs(angles / SEMIANGLE_MRAD) ** 2
        far = top * np.exp(1j * (focus - 2 * np.pi * (k[:, None] * y + k * x)))
        for _ in range(slices):
            leaving = fft.ifft2(far) * transmission
            far = fft.fft2(leaving) * onward
        frame += weights[[i, j, n]].prod() * abs(down @ leaving @ across.T) ** 2
    frame = frame.reshape(*sampling.rows.per_nm.shape, *sampling.columns.per_nm.shape)
    return frame.mean(axis=(1, 3)) / weights.sum() ** 3


def spots(sampling):
    return Spots.at(PLACES, sampling.window, SIDE, np)


@pytest.mark.parametrize(
    "readout", [Readout(), Readout(factor=2), Readout(binning=2), Readout(band=(17, 20))], ids=str
)
def test_frames_are_those_of_a_plain_multislice(readout):
    sampling = sampling_of(readout)
    conditions = replace(Conditions.usual(sampling, THICKNESS_NM), blur=0, lens=np.zeros(8))
    waves = Waves(sampling, conditions, np)
    found = waves.there(specimen(), spots(sampling)).intensity.transpose(1, 0, 2)
    plain = np.array([plain_frame(sampling, conditions, place) for place in PLACES])
    # Each bin has a gain of its own in a fit, so what counts is how frames differ.
    gain = plain.mean(axis=0) / found.mean(axis=0)
    error, contrast = gain * found - plain, plain - plain.mean(axis=0)
    ky, kx = (bins.per_nm.mean(axis=1) for bins in (sampling.rows, sampling.columns))
    # The aperture's edge is as sharp as the grid on which it is drawn.
    off_edge = abs(np.hypot(ky[:, None], kx) / sampling.aperture_per_nm - 1) > 0.15
    error, contrast = error[:, off_edge], contrast[:, off_edge]
    assert waves.slices > 2 and waves.modes > 1
    assert np.linalg.norm(error) < 0.1 * np.linalg.norm(contrast)
    assert found.sum() == pytest.approx(plain.sum(), rel=0.08)


@pytest.fixture(scope="module")
def misfit():
    """A function of the phase and the changes that gives a linear misfit and its slopes."""
    sampling = sampling_of(Readout(binning=2), rotation_deg=35)
    waves = Waves(sampling, Conditions.usual(sampling, THICKNESS_NM), np)
    shape = waves.there(specimen(), spots(sampling)).intensity.shape
    slope = np.random.default_rng(1).standard_normal(shape, np.float32)

    def at(phase, changes):
        waves.adjust(changes.astype(np.float32))
        passage = waves.there(phase.astype(np.float32), spots(sampling))
        in_windows, by_changes = waves.back(passage, slope, whole=True)
        by_phase = np.bincount(passage.pixels.ravel(), in_windows.ravel(), phase.size)
        return np.vdot(slope.astype(float), passage.intensity), by_phase, by_changes

    return at


@pytest.mark.parametrize("seed", range(3))
def test_the_gradient_by_the_phase(misfit, seed):
    way, none = 0.01 * np.random.default_rng(seed).standard_normal((SIDE, SIDE)), 0 * STRIDES
    up, down = (misfit(specimen() + sign * way, none)[0] for sign in (1, -1))
    assert misfit(specimen(), none)[1] @ way.ravel() == pytest.approx((up - down) / 2, rel=0.005)


@pytest.mark.parametrize("which", range(len(STRIDES)))
def test_the_gradient_by_each_condition(misfit, which):
    way = 0.01 * np.eye(len(STRIDES))[which]
    up, down = (misfit(specimen(), sign * way)[0] for sign in (1, -1))
    assert misfit(specimen(), 0 * way)[2] @ way == pytest.approx((up - down) / 2, rel=0.02)
