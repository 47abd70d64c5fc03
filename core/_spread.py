"""Best-candidate sampling: the compiled loop behind blue noise and the progressive order."""

import numpy as np
from numpy.typing import NDArray

from sparse4d._compiled import compiled

_CANDIDATES = 64
_UNEVEN_CANDIDATES = 256  # most of them fall where few picks are wanted
_MOST_DRAWS = 2**26  # huge lists try fewer candidates, so that planning stays within seconds


def spread(
    pool: NDArray[np.int64],
    count: int,
    taken: NDArray[np.bool_],
    rng: np.random.Generator,
    density: NDArray[np.float32] | None = None,
) -> NDArray[np.int64]:
    """Pick `count` flat indices from `pool`, each far from `taken` and from those before it.

    With a `density` on the grid, gaps count for more where it is high, so the picks follow it.
    """
    most = _CANDIDATES if density is None else _UNEVEN_CANDIDATES
    candidates = int(np.clip(_MOST_DRAWS // max(count, 1), 4, most))
    pool = np.array(pool, np.int64)
    weights, sparsest = np.zeros(0, np.float32), 1.0
    if density is not None:
        weights = density.ravel()
        sparsest = float(weights[pool].min() / weights[pool].mean())
    seed = int(rng.integers(1, 2**62))
    _pick(pool, count, np.flatnonzero(taken), taken.shape, candidates, seed, weights, sparsest)
    return pool[:count]


@compiled("the blue-noise sampler")
def _pick(
    pool: NDArray[np.int64],
    count: int,
    taken: NDArray[np.int64],
    shape: tuple[int, int],
    candidates: int,
    seed: int,
    weights: NDArray[np.float32],
    sparsest: float,
) -> None:
    """Move the picks, in order, to the front of `pool`."""
    rows, columns = shape
    squared_gap = np.full(rows * columns, 2**30, np.int32)
    state = np.uint64(seed)
    for step in range(-len(taken), count):
        if step < 0:
            picked, placed = taken[step], len(taken)
        else:
            best, best_gap = np.int64(step), -1.0
            for _ in range(candidates):
                # A 64-bit linear congruential generator: the same list on every platform.
                state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
                draw = step + ((np.int64(state >> np.uint64(33)) * (len(pool) - step)) >> 31)
                gap = squared_gap[pool[draw]] * (weights[pool[draw]] if len(weights) else 1.0)
                if gap > best_gap:
                    best, best_gap = draw, gap
            pool[step], pool[best] = pool[best], pool[step]
            picked, placed = pool[step], len(taken) + step + 1
        # No gap is much wider than the mean spacing, so only a window needs updating.
        area = rows * columns / placed / sparsest
        reach = int(1.5 * max(np.sqrt(area), area / min(rows, columns))) + 1
        row, column = picked // columns, picked % columns
        left, right = max(column - reach, 0), min(column + reach + 1, columns)
        for y in range(max(row - reach, 0), min(row + reach + 1, rows)):
            line = squared_gap[y * columns + left : y * columns + right]
            for x in range(right - left):
                line[x] = min(line[x], (y - row) ** 2 + (x + left - column) ** 2)
