"""The shape of what is bright in a mean pattern, whether or not it is one plain disc."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sparse4d._readout import PixelGrid

_ANGLES = np.linspace(0, 2 * np.pi, 48, endpoint=False)
_FEWEST_DIRECTIONS = 36


class Outline(NamedTuple):
    """An ellipse that is nearly a circle, in sensor pixels."""

    row: float
    column: float
    radius: float
    elongation: float
    """Half the difference between its longest and shortest radius."""
    roughness: float
    """How far a quarter of the true outline strays from it."""


def offsets_px(grid: PixelGrid, centre: Any) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    y, x = np.meshgrid(grid.rows.centres, grid.columns.centres, indexing="ij")
    return y - centre[0], x - centre[1]


def find_outline(bright: NDArray[np.bool_], grid: PixelGrid) -> Outline | None:
    """Fit how far the bright pixels reach in each direction, which no hole or bar changes."""
    if not len(lit := np.flatnonzero(bright.any(axis=1))):
        return None
    ends = bright[lit].argmax(axis=1), bright.shape[1] - 1 - bright[lit, ::-1].argmax(axis=1)
    rows, columns = np.tile(lit, 2), np.concatenate(ends)
    points = np.column_stack([grid.rows.centres[rows], grid.columns.centres[columns]])
    reaches = points @ np.array([np.sin(_ANGLES), np.cos(_ANGLES)])
    at_border = np.isin(rows, (0, len(bright) - 1)) | np.isin(columns, (0, bright.shape[1] - 1))
    seen, reach = ~at_border[reaches.argmax(axis=0)], reaches.max(axis=0)
    if seen.sum() < _FEWEST_DIRECTIONS:
        return None
    waves = [wave(order * _ANGLES) for order in (1, 2) for wave in (np.sin, np.cos)]
    terms, kept = np.column_stack([np.ones(len(_ANGLES)), *waves]), seen
    pitch = max(grid.rows.step, grid.columns.step)
    for _ in range(3):  # a beam stop's arm takes a bite out of the edge
        fit = np.linalg.lstsq(terms[kept], reach[kept], rcond=None)[0]
        missed = np.abs(reach - terms @ fit)
        kept = seen & (missed <= np.percentile(missed[seen], 85))
    # The outermost pixel's centre lies a little inside the edge.
    radius, roughness = fit[0] + 0.2 * pitch, float(np.percentile(missed[seen], 75))
    return Outline(fit[1], fit[2], radius, float(np.hypot(*fit[3:])), roughness)


def is_elliptical(patch: NDArray[np.bool_]) -> bool:
    """Whether `patch` is the ellipse of its own second moments, as far as pixels can be."""
    inside = np.argwhere(patch)
    offsets = np.moveaxis(np.indices(patch.shape), 0, -1) - inside.mean(axis=0)
    spread = np.linalg.pinv(np.cov(inside.T, bias=True))
    ellipse = np.sum(offsets @ spread * offsets, axis=-1) <= 4
    rim = 2 * np.sqrt(np.pi * len(inside))
    return bool(np.count_nonzero(ellipse ^ patch) < 0.18 * rim + 0.005 * len(inside))


def point_of_symmetry(pattern: NDArray[Any], grid: PixelGrid) -> tuple[tuple[float, float], float]:
    """Return the point about which a half turn changes `pattern` least, and how alike it stays."""
    padded = [2 * side for side in pattern.shape]
    overlap = np.fft.irfft2(np.fft.rfft2(pattern, padded) ** 2, padded)
    peak = np.unravel_index(overlap.argmax(), overlap.shape)
    row, column = (
        axis.centres[0] + axis.step * int(index) / 2
        for axis, index in zip((grid.rows, grid.columns), peak, strict=True)
    )
    return (row, column), float(overlap[peak] / (np.square(pattern).sum() or 1))


def radial_profile(
    pattern: NDArray[Any], distances: NDArray[Any], pitch: float
) -> NDArray[np.float64]:
    """Return the mean in rings one `pitch` wide; ring i is centred on i * pitch."""
    rings = np.round(distances / pitch).astype(np.intp).ravel()
    pixels = np.bincount(rings)
    filled = np.flatnonzero(pixels)
    means = np.bincount(rings, pattern.ravel())[filled] / pixels[filled]
    return np.interp(np.arange(len(pixels)), filled, means)


def round_pattern(
    pattern: NDArray[Any], masked: NDArray[np.bool_], grid: PixelGrid, centre: Any
) -> NDArray[np.float32]:
    """Return what the sound pixels at each pixel's distance from `centre` hold, and never zero."""
    distances, ring = np.hypot(*offsets_px(grid, centre)), grid.columns.step / 4
    profile = radial_profile(pattern[~masked], distances[~masked], ring)
    even = np.interp(distances / ring, np.arange(len(profile)), profile)
    return np.asarray(np.maximum(even, 1e-3 * even.max()), np.float32)
