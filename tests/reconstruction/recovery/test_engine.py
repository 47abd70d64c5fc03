"""The engine is BPFA, and its fast parts equal their plain twins."""

import numpy as np
import pytest

from sparse4d._settings import BpfaSettings
from sparse4d.reconstruction._methods.inpainting.bpfa import Bpfa
from sparse4d.reconstruction._methods.inpainting.coding import infer_codes
from sparse4d.reconstruction._methods.inpainting.patches import Patches
from sparse4d.reconstruction._numerics.interpolation import JITTER, Interpolator, Kernel
from tests.reconstruction.gpu.test_kernel import plain_codes, problem

SIDE, TRUE_ATOMS, USAGE, WEIGHT_SD = 6, 8, 0.25, 2.0


def learn_from_the_model(channels, noise_sd, settings):
    """Draw patches with 40 % of their positions missing, and start from 24 random atoms."""
    rng, places, count = np.random.default_rng(0), SIDE * SIDE, 4000
    atoms = rng.standard_normal((TRUE_ATOMS, places * channels))
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    weights = rng.normal(0, WEIGHT_SD, (count, TRUE_ATOMS))
    patches = rng.normal(weights * (rng.random(weights.shape) < USAGE) @ atoms, noise_sd)
    index = np.arange(count * places).reshape(count, places)
    index[rng.random(index.shape) < 0.4] = -1
    first = rng.standard_normal((places, channels, 24), np.float32) / SIDE
    engine = Bpfa(first, 0.05, patches.std(), settings, rng)
    values = patches.reshape(-1, channels).astype(np.float32)
    for rate in [1.0] * 250 + [0.1] * 30:
        engine.learn(index[rng.integers(count, size=256)], values, rate)
    return engine.model(), atoms


@pytest.mark.parametrize(("channels", "noise_sd"), [(1, 0.08), (1, 0.12), (3, 0.1)])
def test_patches_drawn_from_the_model_give_back_its_noise_and_its_atoms(channels, noise_sd):
    model, atoms = learn_from_the_model(channels, noise_sd, BpfaSettings())
    in_use = model.usage > 0.05
    assert model.noise_sd == pytest.approx(noise_sd, rel=0.05)
    assert in_use.sum() == TRUE_ATOMS
    overlap = np.abs(model.dictionary[in_use].reshape(TRUE_ATOMS, -1) @ atoms.T)
    assert overlap.max(axis=0).min() > 0.99
    assert model.usage[in_use] == pytest.approx(USAGE, abs=0.07)  # tiny weights go unseen
    assert model.weight_sd[in_use] == pytest.approx(WEIGHT_SD, rel=0.2)


def test_a_strong_prior_sets_the_usage():
    model, _ = learn_from_the_model(1, 0.03, BpfaSettings(a=2.3e7, b=9e6))
    assert model.usage == pytest.approx(0.1, abs=0.001)


@pytest.mark.parametrize("sizes", [(16, 1, 12), (9, 5, 20), (25, 3, 70)])
def test_the_compiled_e_step_equals_plain_linear_algebra(sizes):
    atoms, odds, index, values, draws = problem(*sizes, patches=8)
    fast, compared = np.array(infer_codes(atoms, odds, index, values, draws)), 0
    for patch, samples in enumerate(index):
        design = atoms[samples >= 0].reshape(-1, len(odds)).astype(float)
        plain, margin = plain_codes(
            design, values[samples[samples >= 0]].ravel(), odds, draws[patch]
        )
        if margin > 1e-3:  # rounding decides a near tie
            np.testing.assert_allclose(fast[:, patch], plain, atol=2e-4)
            compared += 1
    assert compared >= 6


@pytest.mark.parametrize(("side", "shape"), [(6, (13, 17)), (7, (20, 9)), (9, (1, 4)), (2, (5, 3))])
def test_blending_equals_adding_tapered_patches_one_by_one(side, shape):
    rng = np.random.default_rng(0)
    points = np.argwhere(np.ones(shape))
    patches = Patches(side, 1, points, shape, np)
    grid = patches.grid(3, rng)
    atoms = rng.standard_normal((side * side, 2, 5), np.float32)
    codes = rng.standard_normal((len(grid.corners), 5), np.float32)
    taper = np.sin(np.pi * (np.arange(side) + 0.5) / side) ** 2
    total = np.zeros((shape[0] + 2 * side, shape[1] + 2 * side, 3))
    for (row, column), code in zip(grid.corners + side, codes, strict=True):
        patch = np.dstack([(atoms @ code).reshape(side, side, 2), np.ones((side, side))])
        total[row : row + side, column : column + side] += patch * np.outer(taper, taper)[..., None]
    total = total[side:-side, side:-side]
    plain = total[..., :2] / total[..., 2:]
    np.testing.assert_allclose(patches.blend(atoms, codes, grid), plain, atol=1e-4)
    at_points = patches.blend_at(atoms, codes, grid, points)
    np.testing.assert_allclose(at_points, plain.reshape(-1, 2), atol=1e-4)


def test_a_smooth_patch_is_known_from_its_nodes():
    y, x = np.indices((30, 30))
    image = np.dstack([np.sin(0.4 * y + 0.3 * x), np.cos(0.5 * x)]).astype(np.float32)
    patches = Patches(15, 2, np.zeros((1, 2), int), (30, 30), np)
    at_nodes = patches.cut(image, np.array([[4, 7]])).T
    assert len(at_nodes) == 8 * 8 * 2
    enlarged = patches.enlarge(at_nodes)
    np.testing.assert_allclose(enlarged.reshape(15, 15, 2), image[4:19, 7:22], atol=0.05)
    np.testing.assert_allclose(patches.at_nodes(enlarged), at_nodes, atol=1e-4)


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_local_kriging_equals_one_solve_when_every_sample_is_a_neighbour(noise):
    rng, shape = np.random.default_rng(0), (11, 14)
    grid = np.argwhere(np.ones(shape))
    positions, values = rng.permutation(grid)[:20], rng.standard_normal((20, 3))

    def matern(first):
        distance = np.sqrt(5) * np.linalg.norm(first[:, None] - positions, axis=2) / 4
        return (1 + distance + distance**2 / 3) * np.exp(-distance)

    inverse = np.linalg.inv(matern(positions) + (noise + JITTER) * np.eye(20))
    mean = 0 if noise else inverse.sum(axis=0) @ values / inverse.sum()
    plain = (mean + matern(grid) @ inverse @ (values - mean)).T
    on_grid = Interpolator.on_grid(positions, shape, Kernel(4, noise))(values)
    np.testing.assert_allclose(on_grid.reshape(3, -1), plain, atol=1e-3)
    at_points = Interpolator.at_points(positions, grid, Kernel(4, noise))(values)
    np.testing.assert_allclose(at_points, plain, atol=1e-3)
