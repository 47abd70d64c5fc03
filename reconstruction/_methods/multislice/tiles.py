"""Fit a large scan in overlapping tiles, here or on a cluster, and join them into one model.

The liveliest tile settles the lens, the thickness and the bins' response for all the others.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, product

import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._device import ArrayModule, to_host
from sparse4d.reconstruction._methods.multislice.exposures import ExposureReader, Exposures
from sparse4d.reconstruction._methods.multislice.fitting import Fitted, Fitter
from sparse4d.reconstruction._methods.multislice.model import Model, room_for
from sparse4d.reconstruction._numerics.slices import Indices, part_of
from sparse4d.reconstruction._numerics.workspace import Workspace

TILE_WINDOWS = 6  # a tile's side. Beyond it, moving the specimen costs more than the waves do.
OVERLAP_WINDOWS, FADE_PIXELS = 0.3, 6
FEWEST_FRAMES = 8
FRAME_COPIES = 4
POLL_SECONDS = 0.2


@dataclass(frozen=True, eq=False)
class Tile:
    frames: Indices
    edges: NDArray[np.float64]
    """(2, 2): where its own part begins and ends along each axis. The outer ones are infinite."""

    def share(self, axis: int, places: Indices) -> NDArray[np.float32]:
        rise, fall = np.clip((places - self.edges[axis, :, None]) / FADE_PIXELS + 0.5, 0, 1)
        return np.asarray(rise - fall, np.float32)


def plan_tiles(reader: ExposureReader, budget_bytes: int) -> list[Tile]:
    places, window = reader.sampling.places(reader.samples.positions), reader.sampling.window
    low, sides = places.min(axis=0), np.ptp(places, axis=0) + 1
    most_frames = budget_bytes / (FRAME_COPIES * reader.mean.nbytes)
    side = np.clip(np.sqrt(sides.prod() * most_frames / len(places)), window, TILE_WINDOWS * window)
    cuts = []
    for start, length in zip(low, sides, strict=True):
        inner = np.linspace(start, start + length, int(np.ceil(length / side)) + 1)[1:-1]
        cuts.append(list(pairwise([-np.inf, *inner, np.inf])))
    tiles, overlap = [], OVERLAP_WINDOWS * window
    for edges in map(np.array, product(*cuts)):
        near = (places > edges[:, 0] - overlap) & (places < edges[:, 1] + overlap)
        tiles.append(Tile(np.flatnonzero(near.all(axis=1)), edges))
    return [tile for tile in tiles if len(tile.frames) >= FEWEST_FRAMES]


def fit_in_tiles(
    reader: ExposureReader,
    tiles: list[Tile],
    held_out: Indices,
    thickness_nm: float,
    work: Workspace,
    watch: Callable[[Model], None],
) -> Fitted:
    """Return models of the whole scan, with the halves and the misfit of the first tile."""
    tiles, count = sorted(tiles, key=_liveliness(reader, work), reverse=True), len(tiles)
    fitter = Fitter(reader.sampling, reader.read(tiles[0].frames, held_out), work.xp)
    fitter.progress, join = part_of(work.progress, 0, 1 / count), partial(_joined, reader, tiles)
    if count == 1:
        fitter.watch = lambda model: watch(join([model]))
    fits = [fitter.from_nothing(thickness_nm)]
    others = (reader.read(tile.frames, held_out) for tile in tiles[1:])
    if work.cluster:
        results = work.cluster(partial(_fit_remotely, fits[0].model), others)
        for fitted in _patiently(results, lambda: work.progress(len(fits) / count)):
            fits.append(fitted)
    else:
        for done, exposures in enumerate(others, 1):
            progress = part_of(work.progress, done / count, (done + 1) / count)
            fits.append(Fitter(reader.sampling, exposures, work.xp, progress).like(fits[0].model))
    return replace(
        fits[0],
        model=join([fitted.model for fitted in fits]),
        blind=join([fitted.blind for fitted in fits]),
        frames_taken=sum(fitted.frames_taken for fitted in fits),
    )


def _liveliness(reader: ExposureReader, work: Workspace) -> Callable[[Tile], float]:
    """Return how much a tile's frames differ in what the standard detectors read."""
    weights = work.image_weights()
    assert weights is not None
    values = to_host(reader.samples.frames.measure(weights)).astype(np.float64)
    values /= values.std(axis=0) + 1e-30
    return lambda tile: float(values[tile.frames].var(axis=0).sum() * len(tile.frames))


def _fit_remotely(like: Model, exposures: Exposures, xp: ArrayModule) -> Fitted:
    return Fitter(like.sampling, exposures, xp).like(like)


def _patiently(results: Iterator[Fitted], meanwhile: Callable[[], None]) -> Iterator[Fitted]:
    """A tile takes many seconds, and a cancel must not wait for it."""
    waiter = ThreadPoolExecutor(1)
    try:
        while True:
            coming = waiter.submit(next, results, None)
            while not wait([coming], POLL_SECONDS).done:
                meanwhile()
            if (fitted := coming.result()) is None:
                return
            yield fitted
    finally:
        waiter.shutdown(wait=False)


def _joined(reader: ExposureReader, tiles: list[Tile], models: list[Model]) -> Model:
    samples, sampling = reader.samples, reader.sampling
    corners = np.array(list(product(*((0, side - 1) for side in samples.shape))))
    places = sampling.places(np.vstack([corners, samples.positions]))
    origin, shape = room_for(places, sampling.window + 2 * FADE_PIXELS)
    weights = np.zeros(shape, np.float32)
    for tile, model in zip(tiles, models, strict=True):
        start = model.origin - origin
        rows, columns = np.minimum(model.weights.shape, shape - start)
        down = tile.share(0, model.origin[0] + np.arange(rows))
        across = tile.share(1, model.origin[1] + np.arange(columns))
        part = weights[start[0] :, start[1] :][:rows, :columns]
        part += model.weights[:rows, :columns] * np.outer(down, across)
    return replace(models[0], weights=weights, origin=origin)
