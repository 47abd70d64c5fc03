"""The E-step of BPFA: which atoms each patch uses, and with what weights."""

import numpy as np
from numpy.typing import NDArray

from sparse4d._compiled import compiled
from sparse4d.reconstruction._device.arrays import Array, module_of
from sparse4d.reconstruction._methods.bpfa.coding_gpu import infer_codes_on_gpu
from sparse4d.reconstruction._methods.bpfa.simd import LANES, add_rows

NEVER = -1e30  # the log odds of an atom that may not be chosen
_ATOM_BITS = 1023

Floats = NDArray[np.float32]


def infer_codes(atoms: Array, log_odds: Array, index: Array, values: Array, draws: Array) -> Array:
    """Return (runs, patches, K): the weights of the atoms that each patch uses, else zero.

    `atoms` (runs, places, K) and `values` (runs, samples) are scaled so that weights and noise
    have variance one. `log_odds` is (runs, K). `index` (patches, places) holds the sample at each
    place of a patch, or -1.

    With the weights integrated out, the atom that most raises the posterior probability of the
    patch's selection joins it, until none does. `draws` is (2, patches, K). The first is added to
    the log odds: logistic noise turns each choice into a draw. The second says how many
    deviations the weights lie from their posterior mean.
    """
    if module_of(atoms) is not np:
        return infer_codes_on_gpu(atoms, log_odds, index, values, draws)
    runs, places, count = atoms.shape
    width = -(-count // LANES) * LANES
    padded, odds = _aligned((2, runs, places, width)), np.full((runs, width), NEVER, np.float32)
    padded[0, ..., :count], padded[0, ..., count:], odds[:, :count] = atoms, 0, log_odds
    np.square(padded[0], out=padded[1])
    index, values = np.ascontiguousarray(index, np.int32), np.ascontiguousarray(values, np.float32)
    codes, draws = np.zeros((runs, len(index), count), "f4"), np.ascontiguousarray(draws, "f4")
    _code(padded[0], padded[1], odds, index, values, draws, codes, _aligned((width + 5, width)))
    return codes


def _aligned(shape: tuple[int, ...]) -> Floats:
    """Return an empty array that starts on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    spare = np.empty(size + 16, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + size].reshape(shape)


@compiled(fastmath=True, error_model="numpy")
def _best_atom(precision: Floats, fit: Floats, odds: Floats) -> int:
    """Return the atom with the largest positive gain in log posterior, or -1."""
    best = np.int32(0)
    for atom in range(len(odds)):
        # A logarithm that vectorises: the exponent, and a series for the mantissa.
        bits = np.float32(precision[atom]).view(np.int32)
        mantissa = np.int32(bits & 0x7FFFFF | 0x3F800000).view(np.float32)
        x = (mantissa - np.float32(1)) / (mantissa + np.float32(1))
        square = x * x
        half_log = x * (
            np.float32(1) + square * (np.float32(0.33304) + square * np.float32(0.2191))
        )
        half_log += np.float32(np.int32((bits >> 23) - 127)) * np.float32(0.34657359)
        gain = odds[atom] + np.float32(0.5) * fit[atom] * fit[atom] / precision[atom] - half_log
        # Positive floats order as their bits do, and the lowest bits can carry the atom's number.
        key = np.int32(np.float32(gain).view(np.int32) & ~_ATOM_BITS | _ATOM_BITS - atom)
        best = max(best, key)
    return _ATOM_BITS - int(best & _ATOM_BITS) if best > _ATOM_BITS else -1


@compiled("the inner loop of per-pixel", fastmath=True, error_model="numpy")
def _code(
    atoms: Floats,
    squares: Floats,
    log_odds: Floats,
    index: NDArray[np.int32],
    values: Floats,
    draws: Floats,
    codes: Floats,
    work: Floats,
) -> None:
    """Grow a Cholesky factor of each patch's posterior precision, one chosen atom at a time."""
    (runs, places, width), flat = atoms.shape, atoms.reshape(-1)
    factor, precision, fit, odds = work[:width], work[width], work[width + 1], work[width + 2]
    column, settled = work[width + 3], work[width + 4]
    rows, samples = np.empty(places, np.intp), np.empty(places, np.intp)
    weights, ones = np.empty(max(places, width), np.float32), np.ones(places, np.float32)
    chosen, steps = np.empty(width, np.intp), np.arange(width) * width
    solved, pivots = np.empty(width, np.float32), np.empty(width, np.float32)
    for patch in range(len(index)):
        found = 0
        for place in range(places):
            rows[found], samples[found] = place * width, index[patch, place]
            found += index[patch, place] >= 0
        for run in range(runs):
            start = run * places * width
            for n in range(found):
                weights[n] = values[run, samples[n]]
            for atom in range(width):
                precision[atom], odds[atom] = 1, log_odds[run, atom]
                fit[atom] = settled[atom] = column[atom] = 0
            for atom in range(codes.shape[2]):
                odds[atom] += draws[0, patch, atom]
            for shift in range(0, width, LANES):
                add_rows(precision, squares, rows, ones, found, shift, start)
                add_rows(fit, atoms, rows, weights, found, shift, start)
            used = 0
            while used < codes.shape[2]:
                best = _best_atom(precision, fit, odds)
                if best < 0:
                    break
                for n in range(found):
                    weights[n] = flat[np.uintp(start + rows[n] + best)]
                for shift in range(0, width, LANES):
                    add_rows(column, atoms, rows, weights, found, shift, start)
                for n in range(used):
                    weights[n] = -factor[n, np.uintp(best)]
                for shift in range(0, width, LANES):
                    add_rows(column, factor, steps, weights, used, shift, 0)
                pivot = np.float32(1) / np.sqrt(precision[best])
                step = fit[best] * pivot
                for atom in range(width):
                    entry = column[atom] * pivot
                    factor[used, atom], column[atom] = entry, 0
                    precision[atom] = max(precision[atom] - entry * entry, np.float32(1))
                    fit[atom] -= entry * step
                odds[best], chosen[used], solved[used], pivots[used] = NEVER, best, step, pivot
                used += 1
            for n in range(used - 1, -1, -1):
                weight = solved[n] + draws[1, patch, n]
                for atom in range(width):
                    weight -= factor[n, atom] * settled[atom]
                codes[run, patch, chosen[n]] = settled[chosen[n]] = weight * pivots[n]
