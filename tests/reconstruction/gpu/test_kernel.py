"""The CUDA kernel, on a GPU or the emulator, against linear algebra done the slow way."""

import numpy as np
import pytest

from sparse4d.reconstruction._device import to_host
from sparse4d.reconstruction._methods.bpfa import coding_gpu as coding
from sparse4d.reconstruction._methods.bpfa.coding_gpu import Layout, infer_codes_on_gpu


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
    codes = np.zeros(len(log_odds))
    precision, mean = posterior(used)
    codes[used] = mean + np.linalg.solve(np.linalg.cholesky(precision).T, draws[: len(used)])
    return codes, margin


def problem(positions, runs, atoms, patches, log_odds=-2.0):
    """Patches of three atoms and noise; the first has no sample, and the second has them all."""
    rng = np.random.default_rng([positions, runs, atoms])
    dictionary = rng.standard_normal((runs, positions, atoms), np.float32)
    weights = rng.standard_normal((patches, atoms)) * (rng.random((patches, atoms)) < 3 / atoms)
    values = np.einsum("rpk,nk->rnp", dictionary, weights).reshape(runs, -1)
    values = (values + rng.standard_normal(values.shape)).astype(np.float32)
    seen = rng.random((patches, positions)) < 0.3
    seen[0], seen[1] = False, True
    index = np.where(seen, np.arange(seen.size).reshape(seen.shape), -1)
    odds = (log_odds + rng.random((runs, atoms))).astype(np.float32)
    draws = np.array([rng.uniform(-1, 1, weights.shape), rng.standard_normal(weights.shape)], "f4")
    return dictionary, odds, index, values, draws


def assert_plain(codes, atoms, odds, index, values, draws):
    """Return how many atoms each run's patches use."""
    compared = 0
    for run, patch in np.ndindex(codes.shape[:2]):
        samples, (choices, deviations) = index[patch], draws[:, patch]
        design, data = atoms[run, samples >= 0].astype(float), values[run, samples[samples >= 0]]
        expected, margin = plain_codes(design, data, odds[run] + choices, deviations)
        if margin > 1e-3:  # rounding may decide a closer race
            np.testing.assert_allclose(codes[run, patch], expected, atol=2e-3)
            compared += 1
    assert compared >= 0.6 * codes[..., 0].size
    return (codes != 0).sum(axis=2)


def assert_matches_plain_twin(gpu, arguments):
    return assert_plain(to_host(infer_codes_on_gpu(*map(gpu.asarray, arguments))), *arguments)


@pytest.mark.parametrize(
    ("positions", "runs", "atoms", "patches"),
    [(4, 1, 2, 12), (49, 2, 33, 10), (36, 3, 96, 4), (4096, 2, 5, 3), (25, 1, 512, 3)],
)
def test_the_kernel_gives_the_plain_twins_codes(gpu, positions, runs, atoms, patches):
    used = assert_matches_plain_twin(gpu, problem(positions, runs, atoms, patches))
    assert not used[:, 0].any() and used.max() >= 1


def test_a_factor_that_outgrows_shared_memory_continues_in_global_memory(gpu, monkeypatch):
    monkeypatch.setattr(coding, "FACTOR_BYTES", 1000)
    assert Layout(30, 12).near_rows == 7
    used = assert_matches_plain_twin(gpu, problem(30, 2, 12, 10, log_odds=5))
    assert (used == 12).all()
