"""Find hot and dead pixels, alone or in small clusters."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from sparse4d._readout import PixelGrid
from sparse4d.reconstruction._detector.disc import (
    Disc,
    find_disc,
    larger_disc,
    ranked_neighbours,
    rough_disc,
)

Mask = NDArray[np.bool_]

CLUSTER_SIDES = (7, 4)  # a cluster is narrower than this, and the disc is wider
LARGEST_DEAD_CLUSTER = 25
_TOUCHING = np.ones((3, 3), bool)


def hot_pixels(pattern: NDArray[Any], grid: PixelGrid, one_count: float) -> Mask:
    """A bright speck is a fault where the beam makes discs. Among spots it may be one of them."""

    def outshines(around: NDArray[Any], height: float) -> Mask:
        around = np.maximum(around, 0)
        shot_noise = np.sqrt(one_count) * np.sqrt(around + one_count)
        return np.asarray(pattern > 3 * around + 8 * shot_noise + 0.1 * height)

    pitch, hot = max(grid.rows.step, grid.columns.step), np.zeros(pattern.shape, bool)
    for side in CLUSTER_SIDES:
        broad = ndimage.grey_opening(pattern, side)
        around = ndimage.maximum_filter(broad, side + 1)
        specks = outshines(around, float(np.ptp(broad)))
        if not specks.any() or not (beam := rough_disc(broad, grid)):
            continue
        y, x = grid.rows.centres[:, None] - beam.row, grid.columns.centres - beam.column
        in_beam = np.hypot(y, x) <= beam.radius
        # A small disc or a spot may stand in the middle of a plateau of scattered electrons.
        middle = np.hypot(y, x) <= 2.5 * pitch + 0.1 * beam.radius
        disc = find_disc(np.where(specks, around, pattern), grid, beam)
        is_disc = disc and disc.is_sharp(pitch) and disc.radius > side / 2 * pitch
        if not is_disc or np.sum(middle & (pattern > 1.5 * around)) > 4:
            # No other spot is much brighter than the direct one, which lies on top of the halo.
            specks &= ~in_beam & (pattern > 3 * pattern[in_beam].max(initial=0))
        hot |= _without_skirts(specks, pattern, side)
    rest = np.where(hot, 0, pattern)
    beam = rough_disc(rest, grid)
    if beam and (impostor := _impostor(rest, grid, beam)).any():
        hot |= impostor
        rest = np.where(hot, 0, pattern)
        beam = rough_disc(rest, grid)
    if beam is None or beam.radius < 2 * pitch:
        return hot
    if (lone := outshines(ranked_neighbours(rest, -2), beam.height)).any():
        disc = find_disc(rest, grid, beam)
        if beam.radius >= 4 * pitch or (disc and disc.radius >= 2 * pitch and disc.is_sharp(pitch)):
            hot |= lone
    return hot


def _impostor(pattern: NDArray[Any], grid: PixelGrid, brightest: Disc) -> Mask:
    """Return the brightest patch if it has no skirt, and lies off the middle of a larger disc."""
    none, pitch = np.zeros(pattern.shape, bool), max(grid.rows.step, grid.columns.step)
    y, x = grid.rows.centres[:, None] - brightest.row, grid.columns.centres - brightest.column
    near = np.hypot(y, x) <= 1.5 * brightest.radius + pitch
    top = float(np.median(pattern[np.hypot(y, x) <= max(brightest.radius / 2, pitch)]))
    patch = near & (pattern > 0.8 * top)
    ring = pattern[ndimage.binary_dilation(patch, _TOUCHING) & ~patch]
    if not ring.size or ring.max() - np.median(ring) > 0.2 * (top - np.median(ring)):
        return none
    disc = larger_disc(pattern, grid, brightest)
    if disc is None:
        return none
    apart = np.hypot(disc.row - brightest.row, disc.column - brightest.column)
    return patch if apart > 2 * pitch + 0.1 * disc.radius else none


def dead_pixels(silent: Mask, often: Mask) -> Mask:
    """Return the specks that never count, although three quarters of their neighbours often do."""
    dead = np.zeros(silent.shape, bool)
    if not (silent & ndimage.maximum_filter(often, 3)).any():
        return dead
    labels = ndimage.label(silent)[0]
    for window, speck, ring in _specks(labels, LARGEST_DEAD_CLUSTER, often):
        dead[window] |= speck & (often[window][ring].mean() >= 0.75)
    return dead


def _without_skirts(specks: Mask, pattern: NDArray[Any], side: int) -> Mask:
    """Electrons fade out around a spot or a fringe. A fault ends at its pixels' edges."""
    hot, labels = np.zeros(specks.shape, bool), ndimage.label(specks, _TOUCHING)[0]
    for window, speck, ring in _specks(labels, side**2, ~specks):
        hot[window] |= speck & (np.median(pattern[window][speck]) > 3 * pattern[window][ring].max())
    return hot


def _specks(labels: NDArray[Any], most_pixels: int, beside: Mask) -> Any:
    """Yield a window, the patch in it and the ring around that, for small patches by `beside`."""
    boxes, sizes = ndimage.find_objects(labels), np.bincount(labels.ravel())
    touching = np.unique(labels[ndimage.maximum_filter(beside, 3)])
    for label in touching[(touching > 0) & (sizes[touching] <= most_pixels)]:
        window = tuple(slice(max(span.start - 1, 0), span.stop + 1) for span in boxes[label - 1])
        speck = labels[window] == label
        if (ring := ndimage.binary_dilation(speck, _TOUCHING) & ~speck).any():
            yield window, speck, ring
