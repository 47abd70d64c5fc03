"""Find the detector pixels whose values cannot be believed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from sparse4d._errors import InputError
from sparse4d._readout import Axis, PixelGrid
from sparse4d.reconstruction._detector.disc import ranked_neighbours, rough_disc
from sparse4d.reconstruction._detector.noise import FEWEST_FRAMES
from sparse4d.reconstruction._detector.survey import Survey

Mask = NDArray[np.bool_]

LARGEST_FAULT_PIXELS = 4
MOST_LISTED = 256
TELLING_COUNTS = 30


@dataclass(frozen=True)
class BadPixels:
    hot: Mask
    dead: Mask
    declared: Mask
    overexposed: Mask
    """Lit so brightly that they reach the ceiling, which then stands as a lower bound."""

    @property
    def masked(self) -> Mask:
        return self.hot | self.dead | self.declared


def find_bad_pixels(
    survey: Survey,
    counts: NDArray[np.float32],
    noise_gain: float,
    grid: PixelGrid,
    declared: tuple[tuple[int, int], ...] | None,
) -> BadPixels:
    """Judge each pixel by the mean `counts`. A `declared` list takes the place of the search."""
    frames = len(survey.totals)
    never_usable = survey.unusable == frames
    flagged = _small_or_straight(never_usable & (survey.clipped > 0))
    bright = never_usable | (survey.mean > survey.ceiling / 8)
    overexposed = (survey.clipped > 0) & bright & ~flagged
    hot, dead = flagged, never_usable & (survey.clipped == 0) | ~np.isfinite(counts)
    if declared is None:
        pattern = np.where(overexposed, survey.ceiling, np.where(hot | dead, 0, counts))
        hot = hot | _outshining(pattern, grid, frames, noise_gain) & ~overexposed
        dead = dead | _silent(survey, noise_gain) & ~never_usable
    return BadPixels(hot, dead, _on_frame(declared or (), grid), overexposed)


def sensor_pixels(mask: Mask, grid: PixelGrid) -> tuple[tuple[int, int], ...]:
    """List the first pixels of `mask` as (row, column) of the sensor."""
    rows, columns = np.argwhere(mask)[:MOST_LISTED].T
    starts = grid.rows.starts[rows].tolist(), grid.columns.starts[columns].tolist()
    return tuple(zip(*starts, strict=True))


def _small_or_straight(stuck: Mask) -> Mask:
    """Cameras flag faulty pixels, rows and gaps with the ceiling. A round patch is the beam."""
    labels = ndimage.label(stuck)[0]
    small = np.bincount(labels.ravel())[labels] <= LARGEST_FAULT_PIXELS
    lines = stuck.all(axis=0, keepdims=True) | stuck.all(axis=1, keepdims=True)
    flagged: Mask = stuck & (small | lines)
    return flagged


def _outshining(pattern: NDArray[Any], grid: PixelGrid, frames: int, noise_gain: float) -> Mask:
    """A lone bright pixel is a fault only where the beam makes discs: else it may be a spot."""
    disc = rough_disc(pattern, grid)
    if disc is None or disc.radius < 2 * max(grid.rows.step, grid.columns.step):
        return np.zeros(pattern.shape, bool)
    around = np.maximum(ranked_neighbours(pattern, -2), 0)
    shot_noise = np.sqrt(noise_gain / frames) * np.sqrt(around + noise_gain / frames)
    hot: Mask = pattern > 3 * around + 8 * shot_noise + 0.1 * disc.height
    return hot


def _silent(survey: Survey, noise_gain: float) -> Mask:
    """Pixels that never count, although six of their eight neighbours often do."""
    frames = len(survey.totals)
    often = ranked_neighbours(survey.mean, 2) > noise_gain * max(TELLING_COUNTS / frames, 0.1)
    silent: Mask = ~survey.tile_means.any(axis=0) & often & (frames >= FEWEST_FRAMES)
    return silent


def _on_frame(pixels: tuple[tuple[int, int], ...], grid: PixelGrid) -> Mask:
    def holding(axis: Axis, index: int) -> Mask:
        return (axis.starts <= index) & (index < axis.starts + axis.width)

    mask = np.zeros(grid.shape, bool)
    for row, column in pixels:
        if row >= grid.sensor[0] or column >= grid.sensor[1]:
            raise InputError(
                f"the bad pixel ({row}, {column}) lies outside the "
                f"{grid.sensor[0]}x{grid.sensor[1]} sensor; give (row, column) on the full sensor"
            )
        mask[np.ix_(holding(grid.rows, row), holding(grid.columns, column))] = True
    return mask
