"""The faults that the simulated detector puts on, read back from a specimen that is a ruler."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from sparse4d import InputError, Plan, Readout
from sparse4d._faults import Rehearsal, SimulatedFaults
from sparse4d._plan import rehearsal
from sparse4d.drivers import open_instrument
from tests.drivers.simulated.runs import exposure_of, frames_of

SHAPE = (30, 40)
POSITIONS = np.random.default_rng(0).integers((8, 8), (22, 32), (400, 2))


@pytest.fixture
def ruler(tmp_path):
    """Play `POSITIONS`, and return each frame's true row, true column and current."""
    cube = np.ones((*SHAPE, 2, 2))
    cube[:, :, 0] = np.indices(SHAPE).transpose(1, 2, 0)
    np.save(tmp_path / "ruler.npy", cube)

    def play(planned, **options):
        options |= {"replay": tmp_path / "ruler.npy", "paced": False, "seed": 1}
        instrument = open_instrument("simulated", options)
        exposure = replace(exposure_of(instrument, POSITIONS), rehearsal=planned)
        frames = np.concatenate([batch.frames for batch in instrument.run(exposure)])
        return frames[:, 0] / frames[:, 1], frames[:, 1, 0]

    return play


@pytest.mark.parametrize(("pass_number", "first", "start"), [(0, 0, 0), (0, 400, 400), (1, 0, 400)])
def test_drift_is_steady_and_goes_on_in_extensions_and_passes(ruler, pass_number, first, start):
    plan = Plan(
        scan={"shape": SHAPE, "ratio": 1 / 3},
        optics={"scan_step_nm": 0.1},
        faults={"drift_nm": (0.2, -0.35)},
    )
    true, current = ruler(rehearsal(plan, pass_number, first))
    assert_allclose(true - POSITIONS, np.outer(start + np.arange(400), (2, -3.5)) / 399, atol=1e-4)
    assert_allclose(current, 1, rtol=1e-5)


@pytest.mark.parametrize("lag_frames", [0.02, 0.4, 3])
def test_lagging_coils_agree_with_their_differential_equation(ruler, lag_frames):
    probe, means, steps = POSITIONS[0] * 1.0, [], 2000
    left = np.exp(-(np.arange(steps) + 0.5) / steps / lag_frames).mean()
    for target in POSITIONS:
        means.append(target + left * (probe - target))
        probe = target + np.exp(-1 / lag_frames) * (probe - target)
    assert_allclose(ruler(Rehearsal(SimulatedFaults(lag_frames=lag_frames)))[0], means, atol=0.02)


def test_a_plans_faults_lie_over_the_configured_ones(ruler):
    configured = {"flicker": 0.03, "decay": 0.5}
    true, current = ruler(Rehearsal(SimulatedFaults(decay=0.1)), faults=configured)
    trend = np.polyval(np.polyfit(np.arange(400), current, 1), np.arange(400))
    assert (trend[0], trend[-1]) == pytest.approx((1, 0.9), abs=0.01)
    assert (current / trend).std() == pytest.approx(0.03, rel=0.1)
    assert_allclose(true, POSITIONS, atol=1e-4)


def test_a_drift_needs_the_scan_step(ruler):
    with pytest.raises(InputError, match="needs the scan step"):
        ruler(Rehearsal(SimulatedFaults(drift_nm=(1, 0))))


def test_a_masked_pixel_stays_masked_and_counts_are_not_biased(tmp_path):
    cube = np.full((*SHAPE, 2, 2), 3, np.uint8)
    cube[..., 1, 1] = 255
    np.save(tmp_path / "scan.npy", cube)
    options = {"replay": tmp_path / "scan.npy", "paced": False, "seed": 1}
    frames = frames_of(
        open_instrument("simulated", options | {"faults": {"flicker": 0.1}}), POSITIONS
    )
    assert (frames[:, 1, 1] == 255).all()
    assert frames[:, 0].mean() == pytest.approx(3, abs=0.07)


def test_the_built_in_specimen_drifts_with_exact_shot_noise():
    def frames(positions, **options):
        instrument = open_instrument("simulated", {"paced": False} | options)
        return frames_of(instrument, positions, Readout(factor=4)).astype(float)

    drifted = frames([(100, 100)] * 4, seed=1, faults={"drift_nm": (0.0324, -0.0648)})
    still = frames([(100 + n, 100 - 2 * n) for n in range(4)], seed=2)
    assert ((drifted - still) ** 2).sum() == pytest.approx((drifted + still).sum(), rel=0.1)


def _shift_px(image, other):
    """Return by how much `image` lies after `other`, to a whole step."""
    match = signal.correlate(image - image.mean(), other[8:-8, 8:-8] - other.mean(), "valid")
    return np.subtract(np.unravel_index(match.argmax(), match.shape), 8)


def test_under_a_lens_each_ray_sees_the_specimen_where_geometry_puts_it():
    # 16 nm of defocus along x and -12 nm along y, on a grid of 0.0216 nm, by rays 8 mrad apart.
    faults = {"defocus_nm": 2, "aberrations": {"12": (14, 0)}}
    instrument = open_instrument("simulated", {"paced": False, "seed": 1, "faults": faults})
    positions = 2 * np.argwhere(np.ones((40, 40))) + 80
    frames = frames_of(instrument, positions, Readout(factor=4)).reshape(40, 40, 32, 128)
    left, right = (frames[:, :, 16, x - 2 : x + 3].sum(axis=2) for x in (60, 68))
    above, below = (frames[:, :, y, 62:67].sum(axis=2) for y in (15, 17))
    assert _shift_px(right, left) == pytest.approx([0, 16 * 0.008 / 0.0216], abs=1)
    assert _shift_px(below, above) == pytest.approx([-12 * 0.008 / 0.0216, 0], abs=1)


@pytest.mark.parametrize("more", [{}, {"lag_frames": 0.4}])
def test_a_lens_near_focus_keeps_the_counts_and_the_centre_of_mass(more):
    def moments(**faults):
        instrument = open_instrument("simulated", {"paced": False, "seed": 1, "faults": faults})
        frames = frames_of(instrument, POSITIONS[:100] + 100).sum(axis=1)
        return frames.sum(axis=1), frames @ np.arange(128) / frames.sum(axis=1)

    (counts, com), (own_counts, own_com) = moments(defocus_nm=0.01, **more), moments(**more)
    assert counts.mean() == pytest.approx(own_counts.mean(), rel=0.02)
    assert (com - own_com).std() < 0.15 * own_com.std()


def test_a_lens_that_cannot_be_simulated_is_refused(ruler):
    with pytest.raises(InputError, match="needs the built-in specimen"):
        ruler(Rehearsal(SimulatedFaults(defocus_nm=3)))
    with pytest.raises(InputError, match="makes the probe 6 nm wide"):
        frames_of(open_instrument("simulated", {"faults": {"defocus_nm": 100}}), POSITIONS)
