"""Factorisations of tall matrices through their small Gram matrices, which suit any device."""

import numpy as np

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
