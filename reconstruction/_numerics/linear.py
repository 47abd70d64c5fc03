"""Linear algebra on any device. Tall matrices are factorised through their small Gram matrices."""

import numpy as np
from scipy.linalg.lapack import sposv

from sparse4d.reconstruction._device.arrays import Array, module_of, to_host

NEGLIGIBLE = 1e-10  # relative power


def principal_axes(columns: Array) -> tuple[Array, Array]:
    """Return the turn that makes `columns` orthogonal, longest first, and the lengths after it.

    Directions that `columns` do not span are left out.
    """
    xp, precise = module_of(columns), columns.astype(np.float64)
    power, turn = np.linalg.eigh(to_host(precise.T @ precise))
    kept = np.flatnonzero(power > NEGLIGIBLE * power.max(initial=0))[::-1]
    return xp.asarray(turn[:, kept], np.float32), xp.asarray(np.sqrt(power[kept]), np.float32)


def orthonormal(columns: Array) -> Array:
    """Return orthonormal columns with the same span."""
    turn, lengths = principal_axes(columns)
    return columns @ (turn / lengths)


def solve_positive(matrices: Array, sides: Array) -> Array:
    """Solve positive definite systems (n, m, m) for `sides` (n, m, 1), in single precision."""
    if (xp := module_of(matrices)) is not np:
        return xp.linalg.solve(matrices, sides)
    solved = np.empty_like(sides)
    # NumPy's own loop takes three times as long: it pivots, and works in double precision.
    for n, matrix in enumerate(matrices):
        _, solved[n], failed = sposv(matrix.T, sides[n], True)
        if failed:  # rounding has made it indefinite
            solved[n] = np.linalg.lstsq(matrix, sides[n])[0]
    return solved
