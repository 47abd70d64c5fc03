"""`per-pixel` is the published algorithm, and each of its settings does what the model says."""

from functools import cache

import numpy as np
import pytest

from sparse4d import BpfaSettings
from sparse4d.reconstruction._methods.bpfa import images
from sparse4d.reconstruction._methods.bpfa.coding import infer_codes
from sparse4d.reconstruction._methods.bpfa.images import Problem, Windows, inpaint_each
from sparse4d.reconstruction._methods.bpfa.learning import Bpfa
from tests.reconstruction.gpu.test_kernel import assert_plain, problem
from tests.reconstruction.recovery.scenes import cube, sampled, snr_db

SHAPE = 40, 47


def test_from_a_random_start_it_finds_the_model_that_patches_were_drawn_from():
    rng, places, count, noise_sd = np.random.default_rng(0), 36, 4000, 0.1
    atoms = rng.standard_normal((8, places))
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    weights = rng.normal(0, 4, (count, 8)) * (rng.random((count, 8)) < 0.25)
    values = rng.normal(weights @ atoms, noise_sd).reshape(1, -1).astype(np.float32)
    index = np.arange(count * places).reshape(count, places)
    index[rng.random(index.shape) < 0.4] = -1
    model = Bpfa.at_random(places, 24, [rng], np)
    for rate in [1.0] * 350 + [0.1] * 30:
        draws = np.array([rng.logistic(size=(256, 24)), rng.standard_normal((256, 24))], "f4")
        model = model.step(index[rng.integers(count, size=256)], values, draws, rate, count, (1, 1))
    likeness = np.abs(atoms @ model.atoms[0]) / np.linalg.norm(model.atoms[0], axis=0)
    assert np.sqrt(model.noise_variance[0]) == pytest.approx(noise_sd, rel=0.1)
    assert likeness.max(axis=1).min() > 0.99
    assert (likeness > 0.95) @ model.usage[0] == pytest.approx(0.25, abs=0.07)  # some have twins


@pytest.mark.parametrize("sizes", [(16, 1, 12), (9, 3, 20), (25, 2, 70)])
def test_the_compiled_e_step_equals_plain_linear_algebra(sizes):
    arguments = problem(*sizes, patches=6)
    assert assert_plain(infer_codes(*arguments), *arguments).max() >= 2


def test_the_image_is_the_mean_of_all_overlapping_patches(monkeypatch):
    monkeypatch.setattr(images, "VALUES_AT_ONCE", 600)
    rng, shape, side = np.random.default_rng(0), (9, 11), 4
    positions, values = np.argwhere(np.ones(shape)), rng.standard_normal((2, 99), np.float32)
    model = Bpfa.at_random(side**2, 3, [rng, rng], np)
    monkeypatch.setattr(Bpfa, "code", lambda _, index, values, draws: values[:, index[:, 4:7]])
    total, count = np.zeros((2, *shape)), np.zeros(shape)
    for row, column in np.ndindex(6, 8):
        code = values.reshape(2, *shape)[:, row + 1, column : column + 3, None]
        total[:, row : row + side, column : column + side] += (model.atoms @ code).reshape(2, 4, 4)
        count[row : row + side, column : column + side] += 1
    found = Windows(positions, shape, side, np).average(model, values)
    np.testing.assert_allclose(found, total / count, atol=1e-5)


@cache
def learned(**settings):
    """Return the image's signal-to-noise ratio, and the model."""
    truth = cube(SHAPE)[..., :1]
    frames, positions, _ = sampled(truth, 0.3)
    problem = Problem(positions, SHAPE, np.zeros(0, int), BpfaSettings(**settings))
    (image,), _, (model,) = inpaint_each(problem, 0, frames.T, np)
    return snr_db(image, truth[..., 0]), model


def test_it_runs_until_more_passes_gain_nothing():
    assert learned(epochs=1)[0] + 3 < learned()[0] > learned(epochs=200)[0] - 0.7


def test_a_raises_the_usage_and_b_lowers_it():
    usual = learned()[1].usage.mean()
    assert learned(a=3e4)[1].usage.mean() > 1.5 * usual
    assert learned(b=3e3)[1].usage.mean() < usual / 1.5
    assert learned(a=3.1e8, b=9e7)[1].usage == pytest.approx(0.1, abs=0.001)


def test_patches_that_are_too_small_and_atoms_that_are_too_few_cost_quality():
    assert learned(patch=2)[0] < learned()[0] - 3
    assert learned(atoms=2)[0] < learned()[0] - 3


def test_a_pixels_result_does_not_depend_on_those_that_run_beside_it():
    frames, positions, _ = sampled(cube(SHAPE)[..., [0, 30, 47]], 0.3)
    problem = Problem(positions, SHAPE, np.arange(9), BpfaSettings(patch=5, atoms=8))
    together, alone = (
        inpaint_each(problem, 0, frames.T, np),
        inpaint_each(problem, 2, frames.T[2:], np),
    )
    np.testing.assert_allclose(together[0][2], alone[0][0], rtol=1e-5)
    np.testing.assert_allclose(together[1][2], alone[1][0], rtol=1e-5)
