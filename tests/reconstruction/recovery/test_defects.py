"""Defects stay, and none are invented: a small form of benchmarks/defects.py."""

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.defects import drawn_image, judge
from sparse4d.reconstruction import inpaint
from tests.reconstruction.recovery.scenes import PIXELS, cube, recover, sampled

TRUTH, NOISY, PLACES, VACANCY = drawn_image(144)
VACUUM = np.s_[126:]


def assert_faithful(image):
    verdict = judge(image, TRUTH, PLACES, 3)
    assert verdict.columns > 80
    assert verdict.lowest > 0.7 and verdict.highest < 1.3
    assert verdict.invented < 0.3 and verdict.shift_px < 0.3
    assert np.abs(image[VACUUM]).max() < 0.1


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_inpainting_keeps_all_five_kinds_of_defect(seed):
    assert_faithful(inpaint(NOISY, np.random.default_rng(seed).random(TRUTH.shape) < 0.25))


@pytest.mark.parametrize("seed", [1, 2])
def test_joint_keeps_them_from_half_as_many_positions(seed):
    """The first pixel follows the specimen, and the others its slopes and curvatures."""
    orders = (0, 0), (0, 1), (1, 0), (0, 2), (2, 0), (1, 1)
    fields = np.dstack([ndimage.gaussian_filter(TRUTH, 1, order) for order in orders])
    response = np.random.default_rng(0).uniform(-0.5, 0.5, (6, PIXELS))
    counts = 2000 * np.dstack([0.05 + TRUTH, 1 + fields @ response])
    result = recover(*sampled(counts, 0.125, seed=seed))
    assert_faithful(result.project(np.eye(PIXELS + 1, 1))[0] / 2000 - 0.05)


def test_the_judge_notices_a_filled_vacancy_a_lost_atom_and_a_shift():
    y, x = np.indices(TRUTH.shape)

    def atom_at(place):
        return 0.6 * np.exp(-((y - place[0]) ** 2 + (x - place[1]) ** 2) / 9)

    middle = PLACES[np.linalg.norm(PLACES - 60, axis=1).argmin()]
    assert judge(TRUTH + atom_at(VACANCY), TRUTH, PLACES, 3).invented > 0.7
    assert judge(TRUTH - atom_at(middle), TRUTH, PLACES, 3).lowest < 0.5
    assert judge(np.roll(TRUTH, 1, 1), TRUTH, PLACES, 3).shift_px == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("counts", [0.3, 200])
def test_vacuum_is_flatter_than_its_own_noise(counts):
    frames, *where = sampled(cube((72, 88), "vacuum", counts), 0.08)
    total = recover(frames, *where, favoured=np.ones((PIXELS, 1))).project(np.ones((PIXELS, 1)))
    assert total.mean() == pytest.approx(frames.sum(axis=1).mean(), rel=0.02)
    assert total.std() < 0.3 * frames.sum(axis=1).std()
