"""Inpaint a large image in overlapping tiles, here or on a cluster."""

from dataclasses import replace
from functools import partial
from itertools import pairwise, product

import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._device.arrays import ArrayModule, fetch
from sparse4d.reconstruction._methods.dictionary import Dictionary
from sparse4d.reconstruction._methods.inpainting.image import Channels, Inpainting, Sizes, inpaint
from sparse4d.reconstruction._numerics.slices import Indices, Progress, no_progress, part_of
from sparse4d.reconstruction._numerics.workspace import Cluster

TILE_SIDE = 512


def inpaint_in_tiles(
    samples: Channels,
    sizes: Sizes,
    xp: ArrayModule,
    cluster: Cluster | None = None,
    progress: Progress = no_progress,
) -> Inpainting:
    """Each tile learns its own mixture, and fades into its neighbours over two patches."""
    channels = samples.values.shape[1]
    low = np.minimum(samples.nearest.min(axis=0), 0)
    height, width = map(int, np.maximum(samples.nearest.max(axis=0) + 1, samples.shape) - low)
    if (height, width) != samples.shape:  # drift has carried some samples out of the scan
        wider = replace(samples, positions=samples.positions - low, shape=(height, width))
        made = inpaint_in_tiles(wider, sizes, xp, cluster, progress)
        image = made.image[:, -low[0] :, -low[1] :][:, : samples.shape[0], : samples.shape[1]]
        return replace(made, image=image)
    axes = zip(samples.nearest.T, samples.shape, strict=True)
    tiles = list(product(*(_pieces(visited, length, sizes.patch) for visited, length in axes)))
    if tuple(len(weights) for _, weights in tiles[0]) == samples.shape:
        return inpaint(samples, sizes, xp, progress)
    # Each tile adds its departure from the mean, which is all that is known far from any sample.
    mean = xp.asarray(samples.values[samples.seen].mean(axis=0)[:, None])
    image = xp.zeros((channels, *samples.shape), np.float32) + mean[..., None]
    predicted = xp.zeros((channels, len(samples.held_out)), np.float32) + mean
    parts = [(tile, *_crop(samples, tile[0][0], tile[1][0])) for tile in tiles]
    parts = [part for part in parts if len(part[1].seen)]
    if cluster:
        results = cluster(partial(_run_remotely, sizes), (part[1] for part in parts))
    else:
        results = (
            inpaint(part[1], sizes, xp, part_of(progress, n / len(parts), (n + 1) / len(parts)))
            for n, part in enumerate(parts)
        )
    dictionaries: list[Dictionary] = []
    for (((rows, down), (columns, across)), part, held), result in zip(parts, results, strict=True):
        weight = xp.asarray(np.outer(down, across))
        image[:, rows, columns] += (xp.asarray(result.image) - mean[..., None]) * weight
        at = tuple(xp.asarray(part.nearest[part.held_out].T))
        predicted[:, xp.asarray(held)] += (xp.asarray(result.predicted) - mean) * weight[at]
        dictionaries += result.dictionaries
        progress(len(dictionaries) / len(parts))
    return Inpainting(image, predicted, tuple(dictionaries))


def _run_remotely(sizes: Sizes, samples: Channels, xp: ArrayModule) -> Inpainting:
    result = inpaint(samples, sizes, xp)
    image, predicted = fetch(result.image, result.predicted)
    return Inpainting(image, predicted, result.dictionaries)


def _pieces(visited: Indices, length: int, margin: int) -> list[tuple[slice, NDArray[np.float32]]]:
    """Return overlapping slices of an axis, with weights that add up to one near the samples."""
    start, stop = int(visited.min()) - margin, int(visited.max()) + 1 + margin
    start, stop = start * (start > margin), stop if stop < length - margin else length
    count = max(1, -(-(stop - start - 2 * margin) // TILE_SIDE))
    pieces = []
    for first, last in pairwise(np.linspace(start, stop, count + 1).astype(int)):
        steps = np.arange(max(first - margin, 0), min(last + margin, length))
        rise = np.clip((steps + 0.5 - first) / (2 * margin) + 0.5, 0, 1) if first else 1
        fall = np.clip((steps + 0.5 - last) / (2 * margin) + 0.5, 0, 1) if last < length else 0
        weights = np.broadcast_to(rise - fall, steps.shape).astype(np.float32)
        pieces.append((slice(int(steps[0]), int(steps[-1]) + 1), weights))
    return pieces


def _crop(samples: Channels, rows: slice, columns: slice) -> tuple[Channels, NDArray[np.intp]]:
    """Return a tile's samples, and which of the held-out ones lie in it."""
    shape = rows.stop - rows.start, columns.stop - columns.start
    positions = samples.positions - (rows.start, columns.start)
    inside = ((positions.round() >= 0) & (positions.round() < shape)).all(axis=1)
    held = np.flatnonzero(inside[samples.held_out])
    values = samples.values[inside]
    renumbered = np.cumsum(inside) - 1
    return Channels(values, positions[inside], shape, renumbered[samples.held_out[held]]), held
