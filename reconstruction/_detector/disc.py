"""Find the bright-field disc in a mean pattern."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, optimize

from sparse4d._readout import PixelGrid
from sparse4d.reconstruction._detector.stand_ins import filled

Floats = NDArray[np.floating[Any]]

FEWEST_PIXELS = 4
SHARPEST_EDGE_PX = 0.15
SOFTEST_EDGE = 0.22  # of the radius; a Gaussian spot has 0.35
MOST_TRIALS = 40


class Disc(NamedTuple):
    """A disc with a logistic edge on a flat background, in sensor pixels."""

    row: float
    column: float
    radius: float
    edge: float
    height: float
    background: float

    def is_sharp(self, pitch: float) -> bool:
        """Whether it has an edge, beyond what pixels of this `pitch` blur. A spot has none."""
        return self.edge**2 - (0.25 * pitch) ** 2 < (SOFTEST_EDGE * self.radius) ** 2


def ranked_neighbours(pattern: NDArray[Any], rank: int) -> NDArray[Any]:
    """Return the `rank`-th lowest of each pixel's eight neighbours; -1 is the highest."""
    padded, (rows, columns) = np.pad(pattern, 1, mode="reflect"), pattern.shape
    shifts = [(y, x) for y in range(3) for x in range(3) if (y, x) != (1, 1)]
    around = np.stack([padded[y : y + rows, x : x + columns] for y, x in shifts], axis=-1)
    return np.sort(around, axis=-1)[..., rank]


def tamed(pattern: Floats) -> Floats:
    """Return the pattern without its lone bright pixels."""
    return np.asarray(np.minimum(pattern, ranked_neighbours(pattern, -2)))


def find_disc(pattern: Floats, grid: PixelGrid, start: Disc) -> Disc | None:
    """Return the disc near `start`, or None if the pattern shows none. NaN is left out."""
    disc, misfit = fit_disc(pattern, grid, start)
    moved = np.hypot(disc.row - start.row, disc.column - start.column)
    plausible = moved < 2 * start.radius and 0.5 < disc.radius / start.radius < 3
    stands_out = disc.height > max(3 * misfit, 0.5 * disc.background)
    return disc if plausible and stands_out else None


def rough_disc(pattern: Floats, grid: PixelGrid) -> Disc | None:
    """Return the region above half the peak. No lone pixel, however bright, can move it."""
    calm = tamed(pattern)
    smooth = ndimage.uniform_filter(calm, 3)
    background, peak = float(np.percentile(smooth, 5)), float(smooth.max())
    if peak - background <= 0.5 * abs(background):
        return None
    labels = ndimage.label(smooth > (peak + background) / 2)[0]
    inside = labels == np.bincount(labels.ravel(), calm.ravel() - background)[1:].argmax() + 1
    rows, columns = np.nonzero(inside)
    if len(rows) < FEWEST_PIXELS:
        return None
    pitch = np.sqrt(grid.rows.step * grid.columns.step)
    return Disc(
        row=grid.rows.centres[rows].mean(),
        column=grid.columns.centres[columns].mean(),
        radius=pitch * np.sqrt(len(rows) / np.pi),
        edge=pitch / 2,
        height=float(np.median(calm[inside])) - background or peak - background,
        background=background,
    )


def larger_disc(pattern: Floats, grid: PixelGrid, bright: Disc) -> Disc | None:
    """Return a much larger disc with a sharp edge, if one shows once `bright` is painted out."""
    pitch = max(grid.rows.step, grid.columns.step)
    if bright.radius > min(pattern.shape) * pitch / 5:
        return None
    y, x = grid.rows.centres[:, None] - bright.row, grid.columns.centres - bright.column
    rest = filled(pattern, np.hypot(y, x) <= 1.3 * bright.radius + 1.5 * pitch)
    start = rough_disc(rest, grid)
    if start is None or start.radius < 1.5 * bright.radius:
        return None
    disc = find_disc(rest, grid, start)
    sharp = disc and disc.edge < 0.3 * pitch + 0.05 * disc.radius and disc.height > start.height / 2
    return disc if sharp else None


def fit_disc(pattern: Floats, grid: PixelGrid, start: Disc) -> tuple[Disc, float]:
    """Fit the pixels near the edge. Return the disc and the RMS misfit."""
    rows, columns = np.meshgrid(grid.rows.centres, grid.columns.centres, indexing="ij")
    reach = max(2.5 * max(grid.rows.step, grid.columns.step), 0.3 * start.radius)
    near = np.abs(np.hypot(rows - start.row, columns - start.column) - start.radius) < reach
    near &= np.isfinite(pattern)
    if near.sum() < len(start):
        return start, np.inf
    rows, columns, values = rows[near], columns[near], pattern[near] / start.height

    def evaluated(guess: Floats) -> tuple[Floats, Floats]:
        """Return the misfit and its slopes. `softness` keeps the edge above its limit."""
        row, column, radius, softness, height, background = guess
        distance = np.hypot(rows - row, columns - column) + 1e-9
        edge = np.hypot(softness, SHARPEST_EDGE_PX)
        depth = (radius - distance) / edge
        lit = 0.5 + 0.5 * np.tanh(depth / 2)
        rise = height * lit * (1 - lit) / edge
        outwards = rise * (rows - row) / distance, rise * (columns - column) / distance
        slopes = [*outwards, rise, -rise * depth * softness / edge, lit, np.ones_like(lit)]
        return background + height * lit - values, np.column_stack(slopes)

    first = [*start[:4], 1, start.background / start.height]
    fit = optimize.least_squares(
        lambda guess: evaluated(guess)[0],
        first,
        lambda guess: evaluated(guess)[1],
        method="lm",
        ftol=1e-6,
        max_nfev=MOST_TRIALS,
    )
    row, column, radius, softness, height, background = fit.x.tolist()
    edge, scale = float(np.hypot(softness, SHARPEST_EDGE_PX)), start.height
    misfit = abs(scale) * float(np.sqrt(np.mean(fit.fun**2)))
    return Disc(row, column, radius, edge, height * scale, background * scale), misfit
