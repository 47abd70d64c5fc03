"""Noise-free 4D data by elastic multislice.

Each plane wave in the aperture goes through the specimen once, and every probe is a sum of them.
Intensity is band-limited over the scan (to twice the aperture), so a coarse grid holds it exactly,
and one matrix for each axis takes it to the scan positions.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import abtem
import numpy as np
from ase import Atoms
from numpy.typing import NDArray
from scipy import fft

from sparse4d._lens import probe_phase, terms_of
from sparse4d.drivers._specimens.conditions import Conditions

SOURCE_SIGMA_A = 0.25
THERMAL_SIGMA_A = 0.08
SLICE_A = 2.0
_BEAMS_AT_ONCE = 128


@dataclass(frozen=True)
class Tile:
    """Part of the scan. Its mean counts are to_rows @ coarse @ to_columns.T, pixel by pixel."""

    rows: slice
    columns: slice
    coarse: NDArray[np.float32]
    """(n, n, detector pixels)"""
    to_rows: NDArray[np.float32]
    to_columns: NDArray[np.float32]


def tiles(
    atoms: Atoms, conditions: Conditions, progress: Callable[[float], None]
) -> Iterator[Tile]:
    """Simulate the scan in as many parts as it takes to keep the probe inside the cell."""
    parts = list(product(*(_spans(side, conditions) for side in conditions.scan)))
    for done, (rows, columns) in enumerate(parts):
        ys, xs = (np.arange(s.start, s.stop) * conditions.step_a for s in (rows, columns))
        corner_y, corner_x = (along.mean() - conditions.cell_a / 2 for along in (ys, xs))
        cell = cut_cell(atoms, (corner_x, corner_y), conditions.cell_a)

        def advance(fraction: float, done: int = done) -> None:
            progress((done + fraction) / len(parts))

        coarse = _intensities(_scattering_matrix(cell, conditions, advance))
        to_rows = _resampling(ys - corner_y, len(coarse), conditions)
        yield Tile(
            rows, columns, coarse, to_rows, _resampling(xs - corner_x, len(coarse), conditions)
        )


def _spans(side: int, conditions: Conditions) -> list[slice]:
    count = math.ceil(side / (int(conditions.usable_a / conditions.step_a) + 1))
    return [slice(*ends) for ends in pairwise(side * k // count for k in range(count + 1))]


def cut_cell(atoms: Atoms, corner_xy: tuple[float, float], width_a: float) -> Atoms:
    depths = atoms.positions[:, 2]
    positions = atoms.positions - (*corner_xy, depths.min() - 0.5)
    inside = ((positions[:, :2] >= 0) & (positions[:, :2] < width_a)).all(axis=1)
    size = (width_a, width_a, np.ptp(depths) + 1)
    return Atoms(atoms.numbers[inside], positions[inside], cell=size, pbc=True)


def potential(cell: Atoms, conditions: Conditions) -> Any:
    smeared = abtem.parametrizations.LobatoParametrization(
        sigmas=dict.fromkeys(set(cell.get_chemical_symbols()), THERMAL_SIGMA_A)
    )
    # Twice the sensor, because anti-aliasing discards the outer third of the angles.
    return abtem.Potential(
        cell, gpts=2 * conditions.sensor, slice_thickness=SLICE_A, parametrization=smeared
    ).build(lazy=False)


def _scattering_matrix(
    cell: Atoms, conditions: Conditions, progress: Callable[[float], None]
) -> NDArray[np.complex64]:
    """Return what each of the probe's plane waves gives: (beam y, beam x, detector pixel)."""
    slices, reach, side = potential(cell, conditions), conditions.reach, conditions.sensor
    weights = _probe(conditions, depth_a=cell.cell[2, 2] / 2 + 10 * conditions.defocus_nm)
    beams = np.argwhere(weights != 0)
    turns = np.outer(np.arange(-reach, reach + 1), np.arange(2 * side)) / (2 * side)
    ramps = np.exp(2j * np.pi * turns).astype(np.complex64)
    kept = np.arange(side) - side // 2
    matrix = np.zeros((*weights.shape, side * side), np.complex64)
    for start in range(0, len(beams), _BEAMS_AT_ONCE):
        y, x = beams[start : start + _BEAMS_AT_ONCE].T
        # abTEM's arrays are (x, y).
        waves = abtem.Waves(
            ramps[x, :, None] * ramps[y, None, :],
            energy=1e3 * conditions.voltage_kv,
            extent=conditions.cell_a,
            ensemble_axes_metadata=[abtem.core.axes.UnknownAxis()],
        )
        spectra = fft.fft2(waves.multislice(slices).array, norm="forward")
        on_sensor = spectra[:, kept[None, :], kept[:, None]].reshape(len(y), -1)
        matrix[y, x] = weights[y, x, None] * on_sensor
        progress((start + len(y)) / len(beams))
    return matrix


def _probe(conditions: Conditions, depth_a: float) -> NDArray[np.complex128]:
    """Return the amplitudes of the plane waves of a probe that is focused at `depth_a`."""
    orders = np.arange(-conditions.reach, conditions.reach + 1)
    radius = np.hypot(orders[:, None], orders)
    edge = conditions.semiangle_mrad / conditions.detector_pixel_mrad
    power = np.clip(edge + 0.5 - radius, 0, 1)
    angles_mrad = (orders + 1j * orders[:, None]) * conditions.detector_pixel_mrad
    terms = terms_of(depth_a / 10, conditions.aberrations)
    phase = probe_phase(terms, angles_mrad, conditions.wavelength_a / 10)
    return np.asarray(np.sqrt(power * conditions.electrons / power.sum()) * np.exp(1j * phase))


def _intensities(matrix: NDArray[np.complex64]) -> NDArray[np.float32]:
    side = fft.next_fast_len(2 * len(matrix) - 1)
    coarse = np.empty((side, side, matrix.shape[2]), np.float32)
    for start in range(0, matrix.shape[2], 128):
        amplitude = fft.fft2(matrix[:, :, start : start + 128], (side, side), axes=(0, 1))
        coarse[:, :, start : start + 128] = amplitude.real**2 + amplitude.imag**2
    return coarse


def _resampling(
    positions_a: NDArray[np.floating[Any]], side: int, conditions: Conditions
) -> NDArray[np.float32]:
    """Return Fourier interpolation from the coarse grid, with the finite source's blur in it."""
    orders = np.arange(-2 * conditions.reach, 2 * conditions.reach + 1)
    blur = np.exp(-2 * (np.pi * SOURCE_SIGMA_A * orders / conditions.cell_a) ** 2)
    apart = positions_a[:, None] / conditions.cell_a - np.arange(side) / side
    return np.asarray(np.cos(2 * np.pi * apart[..., None] * orders) @ blur / side, np.float32)
