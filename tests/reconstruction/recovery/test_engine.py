"""The fast parts of `joint` equal their plain twins."""

import numpy as np
import pytest

from sparse4d.reconstruction._methods.inpainting.band import SQUARE, Band
from sparse4d.reconstruction._methods.inpainting.mixture import Mixture
from sparse4d.reconstruction._methods.inpainting.patches import Patches
from sparse4d.reconstruction._numerics.interpolation import JITTER, Interpolator, Kernel
from sparse4d.reconstruction._numerics.linear import solve_positive


@pytest.mark.parametrize(
    ("limit", "whole"), [(0.5, True), (0.5, False), (0.15, True), (0.15, False)]
)
def test_the_bands_transforms_equal_sums_of_waves(limit, whole):
    rng, shape = np.random.default_rng(0), (40, 70)
    points = rng.uniform(0, np.subtract(shape, 1), (50, 2))
    points, values = points.round() if whole else points, rng.standard_normal((50, 2), np.float32)
    band = Band(shape, limit, np.zeros((0, 2)))
    row, column, down, across = np.indices((2 * band.down, band.across, SQUARE, SQUARE))
    orders = np.stack([(row - band.down) * SQUARE + down, column * SQUARE + across], -1)
    waves = np.exp(-2j * np.pi * (orders.reshape(-1, 2) / band.period) @ points.T)
    gridding = band.gridding(points)
    spectrum, plain = band.transform(values, gridding), waves @ values
    assert np.std(spectrum.reshape(-1, 2) - plain) < 0.005 * plain.std()
    mirrored = np.where(orders[..., 1] > 0, 2, 1).reshape(-1, 1)
    plain = (waves.conj().T @ (plain * mirrored)).real / np.prod(band.period)
    assert np.std(band.sample(spectrum, gridding) - plain) < 0.005 * plain.std()
    if whole:
        on_grid = band.image(spectrum)[*points.astype(int).T]
        assert np.std(on_grid - plain) < 0.005 * plain.std()


@pytest.mark.parametrize(("count", "late_share"), [(150, 0.1), (20, 0)])
def test_each_patch_gets_the_posterior_mean_under_its_kinds_gaussian(count, late_share):
    rng, shape, side = np.random.default_rng(0), (26, 31), 6
    points = rng.integers(0, shape, (count, 2))  # some lie on others
    values, late = rng.standard_normal((count, 2), np.float32), rng.random(count) < late_share
    patches = Patches(side, 2, points, shape, np)
    grid = patches.grid(3, rng)
    mixture = Mixture(patches, grid, rng.standard_normal((*shape, 2), np.float32), 14, rng)
    found = mixture.features(values, 0.3, patches.covering(grid, points), late)
    assert len(set(mixture._kind)) > 3
    for patch, corner in enumerate(grid.corners):
        factor, within = mixture._factors[mixture._kind[patch]], points - corner
        inside = ((within >= 0) & (within < side)).all(axis=1)
        for features, used in zip(found[:, patch], (inside & ~late, inside), strict=True):
            design = mixture.atoms[within[used] @ (side, 1)].reshape(-1, len(factor)).astype(float)
            shared = factor @ factor.T @ design.T
            covariance = design @ shared + 0.3**2 * np.eye(len(design))
            plain = shared @ np.linalg.solve(covariance, values[used].ravel())
            np.testing.assert_allclose(features, plain, atol=2e-3)


def test_a_system_that_rounding_has_made_singular_is_still_solved():
    matrices = np.array([[[2, 1], [1, 2]], [[1, 1], [1, 1]]], np.float32)
    solved = solve_positive(matrices, np.array([[[4], [5]], [[2], [2]]], np.float32))
    np.testing.assert_allclose(solved[..., 0], [[1, 2], [1, 1]], atol=1e-5)


@pytest.mark.parametrize(("side", "shape"), [(6, (13, 17)), (7, (70, 9)), (9, (1, 4)), (2, (5, 3))])
def test_blending_equals_adding_tapered_patches_one_by_one(side, shape):
    rng = np.random.default_rng(0)
    points = np.argwhere(np.ones(shape))
    patches = Patches(side, 2, points, shape, np)
    grid = patches.grid(3, rng)
    axes = rng.standard_normal((len(patches.nodes) ** 2 * 2, 5), np.float32)
    atoms = patches.enlarge(axes)
    codes = rng.standard_normal((len(grid.corners), 5), np.float32)
    taper = np.sin(np.pi * (np.arange(side) + 0.5) / side) ** 2
    total = np.zeros((shape[0] + 2 * side, shape[1] + 2 * side, 3))
    for (row, column), code in zip(grid.corners + side, codes, strict=True):
        patch = np.dstack([(atoms @ code).reshape(side, side, 2), np.ones((side, side))])
        total[row : row + side, column : column + side] += patch * np.outer(taper, taper)[..., None]
    total = total[side:-side, side:-side]
    plain = total[..., :2] / total[..., 2:]
    np.testing.assert_allclose(
        patches.blend(axes, codes, grid), plain.transpose(2, 0, 1), atol=1e-4
    )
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
