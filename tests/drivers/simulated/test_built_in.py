"""The compacted Y5Si3 that ships in the wheel."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sparse4d import Readout
from sparse4d._dose import fluence_e_nm2
from sparse4d.drivers import open_instrument
from sparse4d.drivers._files.compact import shot_noise
from sparse4d.drivers._specimens import BUILT_IN, open_built_in
from tests.drivers.simulated.runs import frames_of

POSITIONS = [(10, 200), (128, 128), (255, 0), (77, 31)]
ELECTRONS = 20e-12 / 760 / 1.602177e-19


@functools.cache
def built_in(**options):
    return open_instrument("simulated", {"paced": False} | options)


def test_it_is_small_and_has_the_papers_conditions():
    described = built_in().describe()
    optics = described.optics
    assert BUILT_IN.stat().st_size <= 8e6
    assert (described.scan_shape, described.sensor) == ((256, 256), (128, 128))
    assert (optics.voltage_kv, optics.semiangle_mrad, optics.detector_pixel_mrad) == (100, 30, 1)
    assert fluence_e_nm2(optics, described.dwell_ms, 1) == pytest.approx(1.4e9, rel=0.01)
    assert described.simulated
    assert "simulation of Y5Si3" in described.description


def test_shot_noise_is_fresh_on_each_run_unless_seeded():
    fresh, seeded = built_in(), built_in(seed=1)
    first, second = (frames_of(fresh, POSITIONS).astype(float) for _ in range(2))
    assert ((first - second) ** 2).sum() == pytest.approx((first + second).sum(), rel=0.1)
    assert_array_equal(frames_of(seeded, POSITIONS), frames_of(seeded, POSITIONS))


@pytest.mark.parametrize(
    ("options", "plan", "share"),
    [
        ({}, {}, 1),
        ({"frames_per_second": 20_000}, {}, 1),
        ({"dose": 0.1}, {}, 0.1),
        ({}, {"dwell_ms": 500 / 760}, 0.5),
        ({}, {"readout": Readout(factor=4)}, 0.25),
    ],
)
def test_counts_follow_the_dose_the_dwell_and_the_rows_read(options, plan, share):
    totals = frames_of(built_in(seed=1, **options), POSITIONS, **plan).sum(axis=(1, 2))
    assert_allclose(totals, share * ELECTRONS, rtol=0.08)


def test_the_lattice_is_y5si3s_and_not_exactly_periodic():
    with open_built_in() as recording:
        source = recording.source
    radius = np.hypot(*np.mgrid[-64:64, -64:64])
    dark_field = np.einsum("ycx,yx->c", source.patterns, radius > 32)
    image = (source.coefficients @ dark_field).reshape(256, 256)
    spread = image.std()

    def mismatch(down, across):
        moved = image[90 + down : 166 + down, 90 + across : 166 + across]
        return (image[90:166, 90:166] - moved).std() / spread

    shifts = [(y, x) for y in range(90) for x in range(-90, 90) if 20 < np.hypot(y, x) < 90]
    best = min(shifts, key=lambda shift: mismatch(*shift))
    assert 0.0108 * np.hypot(*best) == pytest.approx(0.8453, rel=0.02)
    assert 0.03 < mismatch(*best) < 0.3


@pytest.mark.parametrize("mean", [0, 0.05, 1.5, 40])
def test_the_quick_noise_is_poissons(mean):
    means = np.tile(np.float32([mean, 3, 0.5]), 100_000)
    drawn = shot_noise(means, np.random.default_rng(0))[::3]
    plain = np.random.default_rng(1).poisson(mean, len(drawn))
    ours, theirs = (np.bincount(counts, minlength=100) / len(counts) for counts in (drawn, plain))
    assert_allclose(ours, theirs, atol=0.006)
    assert drawn.mean() == pytest.approx(mean, abs=0.015 * mean**0.5)
