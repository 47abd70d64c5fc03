"""Measure how the disc drifts over the detector as the probe moves."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._readout import PixelGrid
from sparse4d.reconstruction._detector.disc import Disc, fit_disc

FEWEST_TILES = 6
FEWEST_FRAMES = 16
LEAST_DRIFT_PX = 0.4
LEAST_EXPLAINED = 0.9


def find_descan(
    patterns: NDArray[np.float32],
    positions: NDArray[np.float64],
    frames: NDArray[np.float64],
    grid: PixelGrid,
    disc: Disc,
) -> NDArray[np.float64] | None:
    """Return the drift (scan axis, detector axis) in sensor pixels a step, if there clearly is one.

    `patterns` are the means of parts of the scan. Atoms move intensity inside the disc and leave
    its edge in place; a field that moves the whole disc seldom grows evenly across the scan.
    """
    if len(patterns) < FEWEST_TILES or frames.sum() < FEWEST_FRAMES:
        return None
    outlines = np.clip((patterns - disc.background) / disc.height, 0.2, 0.8) - 0.2
    areas = outlines.sum(axis=(1, 2))
    if areas.min() <= 0:
        return None
    moments = outlines.sum(axis=2) @ grid.rows.centres, outlines.sum(axis=1) @ grid.columns.centres
    centres = np.column_stack(moments) / areas[:, None]
    if _plane(centres, positions, frames)[1] < LEAST_DRIFT_PX / 2:
        return None
    starts = (disc._replace(row=row, column=column) for row, column in centres)
    fits = [fit_disc(p, grid, start)[0][:2] for p, start in zip(patterns, starts, strict=True)]
    slopes, drift_px, explained = _plane(np.array(fits), positions, frames)
    return slopes.round(6) if drift_px > LEAST_DRIFT_PX and explained > LEAST_EXPLAINED else None


def _plane(
    centres: NDArray[Any], positions: NDArray[Any], frames: NDArray[Any]
) -> tuple[NDArray[np.float64], float, float]:
    """Return a plane's slopes, its drift from end to end, and the share of variance it explains."""
    weights = np.sqrt(frames / frames.sum())[:, None]
    across = weights * (positions - np.average(positions, 0, frames))
    moved = weights * (centres - np.average(centres, 0, frames))
    slopes = np.linalg.lstsq(across, moved, rcond=1e-2)[0]
    variance = float(np.sum((across @ slopes) ** 2))
    return slopes, np.sqrt(12 * variance), variance / (float(np.sum(moved**2)) or 1)
