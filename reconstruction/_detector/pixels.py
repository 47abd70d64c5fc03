"""Find the detector pixels whose values cannot be believed."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from sparse4d._errors import InputError
from sparse4d._readout import Axis, PixelGrid
from sparse4d.reconstruction._detector.clusters import dead_pixels, hot_pixels
from sparse4d.reconstruction._detector.lines import find_lines
from sparse4d.reconstruction._detector.noise import FEWEST_FRAMES, Noise
from sparse4d.reconstruction._detector.stand_ins import filled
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
    lines: Mask
    """Those of the hot and the dead that fill whole rows or columns, as between chips."""
    overexposed: Mask
    """Lit so brightly that they reach the ceiling, which then stands as a lower bound."""

    @property
    def masked(self) -> Mask:
        return self.hot | self.dead | self.declared


def find_bad_pixels(
    survey: Survey,
    counts: NDArray[np.float32],
    noise: Noise,
    grid: PixelGrid,
    declared: tuple[tuple[int, int], ...] | None,
) -> BadPixels:
    """Judge each pixel by the mean `counts`. A `declared` list takes the place of the search."""
    frames = len(survey.totals)
    never_usable = survey.unusable == frames
    flagged = _flagged(never_usable & (survey.clipped > 0), survey.mean > survey.full / 2)
    bright = never_usable | (survey.mean > survey.full / 8)
    overexposed = (survey.clipped > 0) & bright & ~flagged
    hot, dead = flagged, never_usable & (survey.clipped == 0) | ~np.isfinite(counts)
    if declared is None and not (hot | dead).all():
        one_count, read_noise = noise.gain / frames, (noise.read / frames) ** 0.5
        pattern = filled(np.where(overexposed, survey.full, counts), hot | dead)
        dark, lit = find_lines(pattern - 3 * read_noise, one_count)
        hot, dead = hot | lit, dead | dark & ~hot
        pattern = filled(pattern, hot | dead)
        hot = hot | hot_pixels(pattern, grid, one_count) & ~dead
        if frames >= FEWEST_FRAMES:
            often = pattern > noise.gain * max(TELLING_COUNTS / frames, 0.1)
            silent = ~(survey.tile_means > 0).any(axis=0) & ~(hot | dead | never_usable)
            dead = dead | dead_pixels(silent, often & ~silent)
    faulty = hot | dead
    lines = faulty & _in_whole_lines(faulty)
    return BadPixels(hot, dead, _on_frame(declared or (), grid), lines, overexposed & ~faulty)


def sensor_pixels(mask: Mask, grid: PixelGrid) -> tuple[tuple[int, int], ...]:
    """List the first pixels of `mask` as (row, column) of the sensor."""
    rows, columns = np.argwhere(mask)[:MOST_LISTED].T
    starts = grid.rows.starts[rows].tolist(), grid.columns.starts[columns].tolist()
    return tuple(zip(*starts, strict=True))


def _flagged(stuck: Mask, nearly_full: Mask) -> Mask:
    """Cameras flag faulty pixels, rows and gaps with the ceiling.

    A larger patch is the beam, and so is a small one that touches pixels which are nearly full.
    """
    labels = ndimage.label(stuck)[0]
    small = np.bincount(labels.ravel())[labels] <= LARGEST_FAULT_PIXELS
    peaks = np.isin(labels, labels[ndimage.binary_dilation(nearly_full & ~stuck)])
    return np.asarray(stuck & (small & ~peaks | _in_whole_lines(stuck)))


def _in_whole_lines(mask: Mask) -> Mask:
    return np.asarray(mask.all(axis=0, keepdims=True) | mask.all(axis=1, keepdims=True))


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
