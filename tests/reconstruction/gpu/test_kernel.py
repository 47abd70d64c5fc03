"""The CUDA kernel, on a GPU or the emulator, against linear algebra done the slow way."""

import numpy as np
import pytest

from sparse4d.reconstruction._device import to_host
from sparse4d.reconstruction._methods.inpainting import coding_gpu as coding
from sparse4d.reconstruction._methods.inpainting.coding_gpu import Layout, infer_codes_on_gpu
from tests.reconstruction.gpu.fixtures import memory_limit


def plain_codes(design, data, log_odds, draws):
    """Add the atom that most raises the log posterior, until none does. Give the least margin."""

    def posterior(used):
        precision = np.eye(len(used)) + design[:, used].T @ design[:, used]
        return precision, np.linalg.solve(precision, design[:, used].T @ data)

    def log_posterior(used):
        precision, mean = posterior(used)
        fit = mean @ precision @ mean - np.linalg.slogdet(precision)[1]
        return fit / 2 + log_odds[used].sum()

    used, margin = [], np.inf
    while free := [atom for atom in range(len(log_odds)) if atom not in used]:
        gains = np.array([log_posterior([*used, atom]) for atom in free]) - log_posterior(used)
        second, first = np.sort([0, *gains])[-2:]
        margin = min(margin, (first - second) / max(first, 1))
        if gains.max() <= 0:
            break
        used.append(free[gains.argmax()])
    codes = np.zeros((2, len(log_odds)))
    precision, mean = posterior(used)
    codes[:, used] = mean
    codes[1, used] += np.linalg.solve(np.linalg.cholesky(precision).T, draws[: len(used)])
    return codes, margin


def problem(positions, channels, atoms, patches, log_odds=-2.0):
    """Patches of three atoms and noise; the first has no sample, and the second has them all."""
    rng = np.random.default_rng([positions, channels, atoms])
    dictionary = rng.standard_normal((positions, channels, atoms), np.float32)
    weights = rng.standard_normal((patches, atoms)) * (rng.random((patches, atoms)) < 3 / atoms)
    values = np.einsum("pck,nk->npc", dictionary, weights).reshape(-1, channels)
    values = (values + rng.standard_normal(values.shape)).astype(np.float32)
    seen = rng.random((patches, positions)) < 0.3
    seen[0], seen[1] = False, True
    index = np.where(seen, np.arange(seen.size).reshape(seen.shape), -1)
    odds = (log_odds + rng.random(atoms)).astype(np.float32)
    return dictionary, odds, index, values, rng.standard_normal((patches, atoms), np.float32)


def assert_matches_plain_twin(gpu, arguments):
    atoms, odds, index, values, draws = arguments
    codes = np.stack(
        [to_host(part) for part in infer_codes_on_gpu(*map(gpu.asarray, arguments))], 1
    )
    compared = 0
    for samples, draw, result in zip(index, draws, codes, strict=True):
        design = atoms[samples >= 0].reshape(-1, len(odds)).astype(float)
        expected, margin = plain_codes(design, values[samples[samples >= 0]].ravel(), odds, draw)
        if margin > 3e-4:  # rounding may decide a closer race
            np.testing.assert_allclose(result, expected, atol=2e-3)
            compared += 1
    assert compared >= 0.7 * len(index)
    return (codes[:, 0] != 0).sum(axis=1)


@pytest.mark.parametrize(
    ("positions", "channels", "atoms", "patches"),
    [
        (4, 1, 2, 12),
        (49, 1, 33, 20),
        (36, 16, 96, 20),
        (9, 64, 32, 4),
        (4096, 2, 5, 3),
        (25, 3, 512, 3),
    ],
)
def test_the_kernel_gives_the_plain_twins_codes(gpu, positions, channels, atoms, patches):
    used = assert_matches_plain_twin(gpu, problem(positions, channels, atoms, patches))
    assert used[0] == 0 and used.max() >= 1


def test_a_factor_that_outgrows_shared_memory_continues_in_global_memory(gpu, monkeypatch):
    monkeypatch.setattr(coding, "FACTOR_BYTES", 1000)
    assert Layout(30, 12).near_rows == 7
    used = assert_matches_plain_twin(gpu, problem(30, 4, 12, 20, log_odds=5))
    assert (used[1:] == 12).all()


def test_with_little_memory_the_kernel_does_without_its_table(gpu):
    with memory_limit(gpu, 300 << 10):  # the table alone would take 450 KiB
        assert_matches_plain_twin(gpu, problem(36, 4, 56, 6))
