"""How many electrons land where."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._optics import Optics

ELEMENTARY_CHARGE_C = 1.602176634e-19
FOOTPRINT_RADIUS_NM = 0.035


def fluence_e_nm2(optics: Optics, dwell_ms: float | None, visited_fraction: float) -> float | None:
    """Return the mean fluence over the field, or None without current, dwell and scan step."""
    if optics.probe_current_pa is None or optics.scan_step_nm is None or dwell_ms is None:
        return None
    electrons = optics.probe_current_pa * 1e-12 * dwell_ms * 1e-3 / ELEMENTARY_CHARGE_C
    return visited_fraction * electrons / optics.scan_step_nm**2


def dose_map(
    positions: NDArray[np.integer[Any]],
    shape: tuple[int, int],
    optics: Optics,
    dwell_ms: float | None,
) -> tuple[NDArray[np.float32], str]:
    """Return the sum of one probe footprint per visit, and its unit.

    Without current or dwell it is relative to a full scan. Without a scan step the footprint is
    one pixel.
    """
    flat = positions[:, 0].astype(np.int64) * shape[1] + positions[:, 1]
    visits = np.bincount(flat, minlength=shape[0] * shape[1]).reshape(shape).astype(np.float32)
    radius_px = FOOTPRINT_RADIUS_NM / optics.scan_step_nm if optics.scan_step_nm else 0
    if radius_px >= 1:
        visits = _spread_over_disc(visits, min(radius_px, max(shape)))
    full_scan = fluence_e_nm2(optics, dwell_ms, 1)
    if full_scan is None:
        return visits, "of a full scan"
    return visits * np.float32(full_scan), "e/nm²"


def _spread_over_disc(visits: NDArray[np.float32], radius_px: float) -> NDArray[np.float32]:
    """Convolve with a disc of unit sum, a chord at a time, so that unexposed pixels stay zero."""
    reach, (rows, columns) = int(radius_px), visits.shape
    running = np.pad(visits, ((reach, reach), (reach + 1, reach))).cumsum(axis=1)
    total, area = np.zeros_like(visits), 0
    for offset in range(-reach, reach + 1):
        half = int(np.sqrt(radius_px**2 - offset**2))
        lines = running[reach + offset : reach + offset + rows]
        total += lines[:, reach + 1 + half :][:, :columns] - lines[:, reach - half :][:, :columns]
        area += 2 * half + 1
    return total / np.float32(area)
