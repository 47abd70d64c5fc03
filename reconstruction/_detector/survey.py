"""One pass over the raw frames, which gathers all that calibrating the detector needs."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._measurement import FrameStack

TILES_A_SIDE = 4
SLICE_VALUES = 1 << 18
SAMPLE_PIXELS = 512
SAMPLE_FRAMES = 256


@dataclass(frozen=True)
class Survey:
    """Statistics of raw frames. A value that is not finite, or is at the ceiling, is unusable."""

    ceiling: float
    largest: float
    """Of the usable values."""
    largest_in: tuple[slice, ...]
    """The slices of frames that reach it."""
    tile_means: NDArray[np.float32]
    """(tiles, h, w): the mean of the usable values in each part of the scan."""
    tile_positions: NDArray[np.float64]
    tile_frames: NDArray[np.float64]
    totals: NDArray[np.float32]
    """The sum of each frame's usable values."""
    unread: NDArray[np.bool_]
    """Which frames have no usable value at all."""
    clipped: NDArray[np.int64]
    """(h, w): in how many frames each pixel is at the ceiling."""
    unusable: NDArray[np.int64]
    sample: NDArray[np.float32]
    """(frames, pixels): some of each from all over the scan, with unusable values as zero."""
    sampled_pixels: NDArray[np.intp]
    full: float
    """What a value at the ceiling counts as."""

    @property
    def mean(self) -> NDArray[np.float32]:
        return self.average(self.tile_means)

    def average(self, tiles: NDArray[np.float32]) -> NDArray[np.float32]:
        shares = (self.tile_frames / self.tile_frames.sum()).astype(np.float32)
        return np.tensordot(shares, tiles, 1)


def frame_slices(count: int, pixels: int) -> Iterator[slice]:
    """Yield slices of frames that stay in the cache as floats."""
    step = max(4, SLICE_VALUES // pixels)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def survey(frames: FrameStack, positions: NDArray[Any], ceiling: float) -> Survey:
    count, *shape = frames.shape
    pixels = shape[0] * shape[1]
    membership = _tile_membership(positions)
    tile_frames = membership.sum(axis=1, dtype=np.float64)
    sums = np.zeros((len(membership), pixels), np.float32)
    lacking = np.zeros_like(sums)
    clipped, totals = np.zeros(pixels, np.int64), np.empty(count, np.float32)
    unread = np.zeros(count, bool)
    stride = -(-count // SAMPLE_FRAMES)
    some = np.sort(
        np.random.default_rng(0).choice(pixels, min(pixels, SAMPLE_PIXELS), replace=False)
    )
    sample, ones, largest = [], np.ones(pixels, np.float32), -np.inf
    largest_in: list[slice] = []
    for part in frame_slices(count, pixels):
        raw = frames[part].reshape(-1, pixels)
        with np.errstate(over="ignore"):
            block = raw.astype(np.float32)
        tiles = np.flatnonzero(membership[:, part].any(axis=1))
        members = membership[tiles, part]
        highest = float(raw.max())
        if not (highest < ceiling and (raw.dtype.kind != "f" or block.min() > -np.inf)):
            finite = np.isfinite(block)
            unusable = ~finite | (block >= ceiling)
            unread[part] = unusable.all(axis=1)
            clipped += (unusable & finite).sum(axis=0)
            lacking[tiles] += members @ unusable.astype(np.float32)
            block[unusable] = 0
            highest = float(block.max())
        if highest > largest:
            largest, largest_in = highest, []
        if highest == largest:
            largest_in.append(part)
        sums[tiles] += members @ block
        totals[part] = block @ ones
        sample.append(block[-part.start % stride :: stride, some])
    usable = tile_frames[:, None].astype(np.float32) - lacking
    overall = sums.sum(axis=0) / np.maximum(usable.sum(axis=0), 1)
    means = np.where(usable > 0, sums / np.maximum(usable, 1), overall)
    return Survey(
        ceiling=ceiling,
        largest=largest,
        largest_in=tuple(largest_in),
        tile_means=means.reshape(-1, *shape),
        tile_positions=membership @ positions.astype(np.float64) / tile_frames[:, None],
        tile_frames=tile_frames,
        totals=totals,
        unread=unread,
        clipped=clipped.reshape(shape),
        unusable=lacking.sum(axis=0).astype(np.int64).reshape(shape),
        sample=np.concatenate(sample),
        sampled_pixels=some,
        full=ceiling,
    )


def _tile_membership(positions: NDArray[Any]) -> NDArray[np.float32]:
    """Return (tiles, frames), with a one where a frame lies in a tile of the visited area."""
    offsets = positions - positions.min(axis=0)
    rows, columns = (offsets * TILES_A_SIDE // (offsets.max(axis=0) + 1)).T
    tile = rows * TILES_A_SIDE + columns
    membership: NDArray[np.float32] = (np.unique(tile)[:, None] == tile).astype(np.float32)
    return membership
