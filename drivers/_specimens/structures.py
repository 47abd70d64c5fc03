"""Atoms to scan. Lengths are ångströms, the beam runs along +z, and position (0, 0) is at 0, 0."""

from collections.abc import Callable
from itertools import product

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.spacegroup import crystal

from sparse4d._errors import InputError
from sparse4d.drivers._specimens.conditions import Conditions

_MAX_ATOMS = 20_000_000
_DISORDER_A = 0.04
_CARBON_PER_A2 = 0.25


def y5si3(conditions: Conditions, rng: np.random.Generator) -> Atoms:
    """Y5Si3 along [001], 3.2 nm thick."""
    sites = [(1 / 3, 2 / 3, 0), (0.243, 0, 0.25), (0.606, 0, 0.25)]
    unit = crystal(
        ["Y", "Y", "Si"], sites, spacegroup=193, cellpar=[8.453, 8.453, 6.401, 90, 90, 120]
    )
    return _weathered(slab(unit, conditions, 5 * 6.401, rng.uniform(0, 60)), rng)


def interface(conditions: Conditions, rng: np.random.Generator) -> Atoms:
    """CdTe above Si in the image, both along [110] with [001] across the interface."""

    def layer(unit: Atoms) -> Atoms:
        unit.rotate((1, 1, 0), "z", rotate_cell=True)
        x, y, _ = unit.cell[2]
        return slab(unit, conditions, 27.5, 93 - np.degrees(np.arctan2(y, x)))

    def below_a(atoms: Atoms) -> np.ndarray:
        x, y = (atoms.positions[:, :2] - _middle(conditions)).T
        return np.asarray(y * np.cos(np.radians(3)) - x * np.sin(np.radians(3)))

    cdte = layer(bulk("CdTe", "zincblende", a=6.48, cubic=True))
    silicon = layer(bulk("Si", "diamond", a=5.431, cubic=True))
    return _weathered(cdte[below_a(cdte) < -0.8] + silicon[below_a(silicon) > 0.8], rng)


def defects(conditions: Conditions, rng: np.random.Generator) -> Atoms:
    """Iron along [001] with the paper's five defects, and columns of uneven brightness."""
    lattice_a, field = 2.87, 2 * _middle(conditions)
    unit = bulk("Fe", "bcc", a=lattice_a, cubic=True)
    left, right = (slab(unit, conditions, 5 * lattice_a, turn) for turn in (0, 28))

    def nearest_site(x: float, y: float) -> np.ndarray:
        xy = left.positions[:, :2]
        return np.array(xy[np.linalg.norm(xy - field * (x, y), axis=1).argmin()])

    # A vacant column, an interstitial dopant and a local distortion.
    left = left[np.linalg.norm(left.positions[:, :2] - nearest_site(0.5, 0.15), axis=1) > 0.1]
    left = left[rng.random(len(left)) > 0.1]
    x, y = nearest_site(0.5, 0.45)
    left += Atoms("W2", [(x + lattice_a / 2, y, k * lattice_a) for k in (2, 3)])
    offset = left.positions[:, :2] - field * (0.5, 0.8)
    left.positions[:, :2] += 0.25 * offset * np.exp(-(offset**2).sum(axis=1, keepdims=True) / 16)
    # A screw dislocation that runs along y, at half depth.
    x, _, z = left.positions.T
    turns = np.arctan2(z - z.mean() - 0.3, x - 0.15 * field[0]) / (2 * np.pi)
    left.positions[:, 1] += lattice_a * turns
    # A grain boundary.
    boundary = 0.72 * field[0]
    right = right[(right.positions[:, 0] > boundary + 0.7) & (rng.random(len(right)) > 0.1)]
    return _weathered(left[left.positions[:, 0] < boundary - 0.7] + right, rng)


NAMED: dict[str, Callable[[Conditions, np.random.Generator], Atoms]] = {
    "y5si3": y5si3,
    "interface": interface,
    "defects": defects,
}


def _middle(conditions: Conditions) -> np.ndarray:
    """(x, y) of the scan's middle."""
    return np.array([side / 2 for side in conditions.field_a[::-1]])


def slab(unit: Atoms, conditions: Conditions, thickness_a: float, turn_deg: float) -> Atoms:
    """Repeat `unit` until it covers the scan and half a simulation cell around it."""
    unit = unit.copy()
    unit.rotate(turn_deg, "z", rotate_cell=True)
    unit.wrap()
    xy = unit.positions[:, :2]
    unit.positions[:, :2] += _middle(conditions) - (xy.min(axis=0) + xy.max(axis=0)) / 2
    unit.positions[:, 2] -= unit.positions[:, 2].min() - 1e-3
    half = _middle(conditions) + conditions.cell_a / 2 + 2
    low = np.array([*(_middle(conditions) - half), 0])
    high = np.array([*(_middle(conditions) + half), thickness_a])
    cell = unit.cell.complete()
    corners = cell.scaled_positions(np.array(list(product(*zip(low, high, strict=True)))))
    inside = cell.scaled_positions(unit.positions)
    first = np.where(unit.pbc, np.floor(corners.min(axis=0) - inside.max(axis=0)), 0)
    counts = np.where(unit.pbc, np.ceil(corners.max(axis=0) - inside.min(axis=0)) - first + 1, 1)
    if len(unit) * counts.prod() > _MAX_ATOMS:
        raise InputError(
            f"this takes over {_MAX_ATOMS:,} atoms; choose a smaller scan or thickness"
        )
    shifts = (np.indices([int(n) for n in counts]).reshape(3, -1).T + first) @ cell.array
    positions = (shifts[:, None] + unit.positions).reshape(-1, 3)
    high[2] = thickness_a if unit.pbc[2] else np.inf
    kept = ((positions >= low) & (positions < high)).all(axis=1)
    sites = np.tile(np.arange(len(unit)), len(shifts))[kept]
    return Atoms(unit.numbers[sites], positions[kept], tags=sites)


def _weathered(atoms: Atoms, rng: np.random.Generator) -> Atoms:
    """Add static disorder and amorphous carbon on the exit face, so that nothing is periodic."""
    atoms.positions += rng.normal(0, _DISORDER_A, atoms.positions.shape)
    low, high = atoms.positions.min(axis=0), atoms.positions.max(axis=0)
    count = int(_CARBON_PER_A2 * (high - low)[:2].prod())
    carbon = rng.uniform((*low[:2], high[2] + 1), (*high[:2], high[2] + 4), (count, 3))
    return atoms + Atoms(f"C{count}", carbon)
