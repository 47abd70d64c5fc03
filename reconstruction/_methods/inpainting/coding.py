"""The E-step of BPFA: which atoms each patch uses, and with what weights."""

from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._device.arrays import Array, module_of
from sparse4d.reconstruction._methods.inpainting.simd import LANES, add_rows
from sparse4d.reconstruction._numerics.slices import spans
from sparse4d.reconstruction._numerics.threads import each

PATCHES_AT_ONCE = 128
GRAM_TABLE_BYTES = 48 << 20
NEVER = -1e30  # the log odds of an atom that may not be chosen
_ATOM_BITS = 1023

Floats = NDArray[np.float32]


def infer_codes(
    atoms: Array, log_odds: Array, index: Array, values: Array, draws: Array
) -> tuple[Array, Array]:
    """Return each patch's posterior-mean weights and one posterior draw, both (patches, K).

    `atoms` (positions, channels, K) and `values` (samples, channels) are scaled so that weights
    and noise have variance one. `index` (patches, positions) holds the sample at each position of
    a patch, or -1. `draws` (patches, K) are standard normal.

    With the weights integrated out, the atom that most raises the posterior probability of the
    patch's selection joins it, until none does. Atoms that were left out have weight zero.
    """
    if module_of(atoms) is not np:
        from sparse4d.reconstruction._methods.inpainting.coding_gpu import infer_codes_on_gpu

        return infer_codes_on_gpu(atoms, log_odds, index, values, draws)
    positions, channels, count = atoms.shape
    width = -(-count // LANES) * LANES
    padded = _aligned((positions, channels, width))
    padded[..., :count], padded[..., count:] = atoms, 0
    odds = np.full(width, NEVER, np.float32)
    odds[:count] = log_odds
    # A table of each position's Gram matrix saves a sum over the channels, if it is used often.
    tabulate = channels > 2 and 4 * positions * count * width <= GRAM_TABLE_BYTES
    gram = _aligned((positions * tabulate, count, width))
    if tabulate:
        np.matmul(padded.transpose(0, 2, 1)[:, :count], padded, out=gram)
    power = np.einsum("pck,pck->pk", padded, padded, out=_aligned((positions, width)))
    index, values = np.ascontiguousarray(index, np.int32), np.ascontiguousarray(values, np.float32)
    draws = np.ascontiguousarray(draws, np.float32)
    mean, drawn = np.zeros((2, len(index), count), np.float32)

    def code(part: slice) -> None:
        work = _aligned((2 * width + 6, width))
        _code(
            padded,
            gram,
            power,
            odds,
            index[part],
            values,
            draws[part],
            mean[part],
            drawn[part],
            work,
        )

    each(code, spans(len(index), PATCHES_AT_ONCE), np)
    return mean, drawn


def _aligned(shape: tuple[int, ...]) -> Floats:
    """Return an empty array that starts on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    spare = np.empty(size + 16, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + size].reshape(shape)


def _compiled(function: Any) -> Any:
    return numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")(function)


@_compiled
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


@_compiled
def _code(
    atoms: Floats,
    gram: Floats,
    power: Floats,
    log_odds: Floats,
    index: NDArray[np.int32],
    values: Floats,
    draws: Floats,
    mean: Floats,
    drawn: Floats,
    work: Floats,
) -> None:
    """Grow a Cholesky factor of each patch's posterior precision, one chosen atom at a time."""
    positions, channels, width = atoms.shape
    count, flat = mean.shape[1], atoms.reshape(-1)
    factor, precision, fit, odds = work[:width], work[width], work[width + 1], work[width + 2]
    column, expected, sampled = work[width + 3], work[width + 4], work[width + 5]
    own_gram, rows = work[width + 6 :].reshape(-1), np.empty(positions * channels, np.intp)
    offsets, chosen = np.empty(positions, np.intp), np.empty(width, np.intp)
    weights = np.empty(max(positions * channels, width), np.float32)
    ones, steps = np.ones(positions, np.float32), np.arange(width) * width
    solved, pivots = np.empty(width, np.float32), np.empty(width, np.float32)
    for patch in range(len(index)):
        found = 0
        for position in range(positions):
            if index[patch, position] >= 0:
                offsets[found] = position * width
                for channel in range(channels):
                    rows[found * channels + channel] = (position * channels + channel) * width
                    weights[found * channels + channel] = values[index[patch, position], channel]
                found += 1
        for atom in range(width):
            precision[atom], fit[atom], odds[atom] = 1, 0, log_odds[atom]
            expected[atom] = sampled[atom] = column[atom] = 0
        for shift in range(0, width, LANES):
            add_rows(precision, power, offsets, ones, found, shift)
            add_rows(fit, atoms, rows, weights, found * channels, shift)
        if len(gram):  # one sweep through the table is faster than a row from here and there
            own_gram[:] = 0
            for n in range(found):
                offsets[n] *= count
            for shift in range(0, count * width, LANES):
                add_rows(own_gram, gram, offsets, ones, found, shift)
        used = 0
        while used < count:
            best = _best_atom(precision, fit, odds)
            if best < 0:
                break
            if len(gram):
                for atom in range(width):
                    column[atom] = own_gram[np.uintp(best * width + atom)]
            else:
                for n in range(found * channels):
                    weights[n] = flat[np.uintp(rows[n] + best)]
                for shift in range(0, width, LANES):
                    add_rows(column, atoms, rows, weights, found * channels, shift)
            for n in range(used):
                weights[n] = -factor[n, np.uintp(best)]
            for shift in range(0, width, LANES):
                add_rows(column, factor, steps, weights, used, shift)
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
            centre, draw = solved[n], solved[n] + draws[patch, n]
            for atom in range(width):
                centre -= factor[n, atom] * expected[atom]
                draw -= factor[n, atom] * sampled[atom]
            best = chosen[n]
            mean[patch, best] = expected[best] = centre * pivots[n]
            drawn[patch, best] = sampled[best] = draw * pivots[n]
