"""The model's frames over the whole scan, held as a few coarse images and patterns.

A frame changes smoothly with the probe's position, so the model is run on a grid of nodes, and
only the leading components of its frames are kept. A regression on the measured frames then gives
each component its pattern on the detector's own pixels, those beyond the model's reach included.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, sparse

from sparse4d.reconstruction._device import Array, module_of, scipy_module, to_host
from sparse4d.reconstruction._methods.multislice.conditions import Conditions
from sparse4d.reconstruction._methods.multislice.exposures import ExposureReader
from sparse4d.reconstruction._methods.multislice.model import Camera, Model
from sparse4d.reconstruction._numerics.linear import orthonormal, principal_axes
from sparse4d.reconstruction._numerics.slices import Indices, spans
from sparse4d.reconstruction._numerics.workspace import Workspace

TAPS, MARGIN = 4, 2  # nodes: on each side of a position, and around the scan
FEWEST_COMPONENTS, MOST_COMPONENTS, LEFT_OUT = 16, 384, 1e-3
SHOWN_FRAMES, FOCUSED_FRAMES = 768, 192  # a focused probe's frames have fewer components
MOST_LEARNED_FROM = 4096  # frames
PIECE_VALUES = 1 << 18  # few enough for a cancel to be heard between pieces
PATTERN_DOUBT = 0.7  # how far a component's true pattern may be from the model's


def _taps(places: NDArray[Any], count: int) -> tuple[Indices, NDArray[np.float32]]:
    """Return the nodes around `places`, which count from the scan's edge, and Lanczos' weights."""
    taps = np.floor(places).astype(np.intp)[:, None] + np.arange(1 - TAPS, 1 + TAPS)
    weights = np.sinc(places[:, None] - taps) * np.sinc((places[:, None] - taps) / TAPS)
    weights /= weights.sum(axis=1, keepdims=True)
    return np.clip(taps + MARGIN, 0, count - 1), weights.astype(np.float32)


def scores_at(nodes: Array, places: NDArray[Any]) -> Array:
    """Return (n, components) at `places` (n, 2)."""
    xp, (count, rows, columns) = module_of(nodes), nodes.shape
    (down, by_row), (across, by_column) = _taps(places[:, 0], rows), _taps(places[:, 1], columns)
    taps = (down[:, :, None] * columns + across[:, None]).reshape(len(places), -1)
    weights = (by_row[:, :, None] * by_column[:, None]).reshape(len(places), -1)
    needed, where = np.unique(taps, return_inverse=True)
    starts = np.arange(len(places) + 1) * taps.shape[1]
    matrix = sparse.csr_matrix((weights.ravel(), where.ravel(), starts), (len(places), len(needed)))
    values = xp.take(nodes.reshape(count, -1), xp.asarray(needed), axis=1)
    return scipy_module(xp, "sparse").csr_matrix(matrix) @ xp.ascontiguousarray(values.T)


@dataclass(frozen=True, eq=False)
class Prediction:
    nodes: Array
    """(components, node rows, node columns). The last component is one everywhere."""
    spacing: float
    """Of the nodes, in scan steps."""
    basis: Array
    """(components, pixels)"""
    held_out: Array
    """(components, held out): from the model that had not seen those frames."""

    def images(self, weights: Array, shape: tuple[int, int]) -> Array:
        down, across = (self._along(np.arange(side), axis) for axis, side in enumerate(shape))
        coarse = module_of(weights).tensordot((self.basis @ weights).T, self.nodes, 1)
        return down @ coarse @ across.T

    def patterns(self, positions: Indices) -> Array:
        return scores_at(self.nodes, positions / self.spacing) @ self.basis

    def _along(self, steps: Indices, axis: int) -> Array:
        count = self.nodes.shape[1 + axis]
        taps, weights = _taps(steps / self.spacing, count)
        matrix = np.zeros((len(steps), count), np.float32)
        np.add.at(matrix, (np.arange(len(steps))[:, None], taps), weights)
        return module_of(self.nodes).asarray(matrix)


@dataclass(frozen=True, eq=False)
class Predictor:
    reader: ExposureReader
    work: Workspace

    def as_measured(self, model: Model, blind: Model) -> Prediction:
        """`blind` is the model before it saw the held-out frames."""
        samples, xp, spacing = self.reader.samples, self.work.xp, self._spacing
        ways, nodes = self._components(model, SHOWN_FRAMES)
        taught = samples.seen[:: -(-len(samples.seen) // MOST_LEARNED_FROM)]
        scores = scores_at(nodes[:-1], samples.positions[taught] / spacing)
        basis = _regressed(_on_pixels(ways, self.reader), scores, taught, self.reader)
        checks = samples.positions[samples.held_out]
        before, after = (self._contrasts(Camera(m, xp), checks, ways) for m in (blind, model))
        held_out = scores_at(nodes[:-1], checks / spacing) + before - after
        return Prediction(nodes, spacing, basis, _with_ones(held_out.T))

    def in_focus(self, model: Model) -> Prediction:
        """Return the frames that a lens without any fault would have given."""
        samples, xp = self.reader.samples, self.work.xp
        usual = Conditions.usual(model.sampling, model.conditions.thickness_nm)
        model = replace(
            model,
            sampling=model.sampling.in_focus(model.conditions.thickness_nm),
            conditions=replace(model.conditions, lens=usual.lens),
        )
        ways, nodes = self._components(model, FOCUSED_FRAMES)
        mean = xp.asarray(samples.mean.reshape(1, -1))
        basis = xp.vstack([_on_pixels(ways, self.reader), mean])
        return Prediction(nodes, self._spacing, basis, basis[:, :0])

    @property
    def _spacing(self) -> float:
        return max(1, 0.5 / (self.reader.samples.band_limit or 1))

    @property
    def _counts(self) -> list[int]:
        sides = self.reader.samples.shape
        return [math.ceil((side - 1) / self._spacing) + 1 + 2 * MARGIN for side in sides]

    def _components(self, model: Model, shown: int) -> tuple[Array, Array]:
        """Return the leading ways among so many of its frames, and their scores at the nodes."""
        xp, spacing, counts, blur = self.work.xp, self._spacing, self._counts, 0.0
        if spacing > 1:  # The nodes hold every detail, so one mode and a blur do for all the modes.
            blur = model.conditions.source_nm / (spacing * model.sampling.step_nm)
            model = replace(
                model, conditions=replace(model.conditions, source_nm=0, focal_spread=0)
            )
        camera, positions = Camera(model, xp), self.reader.samples.positions
        ways = self._leading_ways(
            self._contrasts(camera, positions[:: -(-len(positions) // shown)])
        )
        grid = (np.indices(counts).reshape(2, -1).T - MARGIN) * spacing
        nodes = _with_ones(self._contrasts(camera, grid, ways).T).reshape(-1, *counts)
        down, across = (xp.asarray(_gaussian(count, blur)) for count in counts)
        return ways, down @ nodes @ across.T

    def _contrasts(self, camera: Camera, positions: NDArray[Any], ways: Array = None) -> Array:
        """Return the frames less the mean, over their noise, or their scores along `ways`."""
        reader, xp, pieces = self.reader, self.work.xp, []
        mean, deviation = xp.asarray(reader.mean), xp.asarray(reader.deviation)
        for part in spans(len(positions), max(1, PIECE_VALUES // reader.sampling.window**2)):
            frames = (camera(reader.sampling.places(positions[part])) - mean) / deviation
            frames = frames.reshape(len(frames), -1)
            pieces.append(frames if ways is None else frames @ ways)
            self.work.progress(part.stop / math.prod(self._counts))
        return xp.concatenate(pieces)

    def _leading_ways(self, frames: Array) -> Array:
        """Return orthonormal (bins, components) that span all but `LEFT_OUT` of their power."""
        largest = max(math.prod(self._counts), self.reader.samples.frames.shape[1])
        room = max(self.work.budget_bytes // (8 * largest), FEWEST_COMPONENTS)
        shape = len(frames), min(room, MOST_COMPONENTS, *frames.shape)
        mixtures = self.work.xp.asarray(np.random.default_rng(0).standard_normal(shape, np.float32))
        ways = orthonormal(frames.T @ mixtures)
        turn, lengths = principal_axes(frames @ ways)
        left = np.cumsum(to_host(lengths)[::-1] ** 2)
        return (
            ways @ turn[:, : max((left > LEFT_OUT * left.max(initial=0)).sum(), FEWEST_COMPONENTS)]
        )


def _gaussian(count: int, deviation: float) -> NDArray[np.float32]:
    """Return the matrix that blurs a row of nodes, even by less than one of them."""
    kept = np.exp(-0.5 * (np.pi * deviation * np.arange(count) / count) ** 2)
    cosines = fft.dct(np.eye(count), axis=0, norm="ortho")
    return np.asarray(cosines.T * kept @ cosines, np.float32)


def _with_ones(rows: Array) -> Array:
    xp = module_of(rows)
    return xp.concatenate([rows, xp.ones((1, rows.shape[1]), np.float32)])


def _on_pixels(ways: Array, reader: ExposureReader) -> Array:
    """Share each bin's electrons among its pixels as the mean frame does."""
    xp, rows, columns = module_of(ways), reader.sampling.rows, reader.sampling.columns
    patterns = ways.T.reshape(-1, *reader.mean.shape) * xp.asarray(reader.deviation)
    around = rows.spreads @ reader.mean @ columns.spreads.T
    shares = reader.samples.mean.clip(0) / np.where(around > 0, around, np.inf)
    spread = xp.asarray(rows.spreads) @ patterns @ xp.asarray(columns.spreads.T)
    return (spread * xp.asarray(shares, np.float32)).reshape(len(patterns), shares.size)


def _regressed(basis: Array, scores: Array, taught: Indices, reader: ExposureReader) -> Array:
    """Return the basis with an offset. Strong components follow the frames, weak ones the model."""
    xp, frames = module_of(basis), reader.samples.frames
    middle = scores.mean(axis=0)
    centred = _with_ones((scores - middle).T)
    pieces = spans(len(taught), max(1, 8 * PIECE_VALUES // frames.shape[1]))
    sums: Array = sum(centred[:, part] @ frames[taught[part]].astype(np.float32) for part in pieces)
    gram = centred[:-1] @ centred[:-1].T
    firm = gram + xp.eye(len(gram), dtype=np.float32) * (reader.mean.size / PATTERN_DOUBT**2)
    basis = basis + xp.linalg.solve(firm, sums[:-1] - gram @ basis)
    return xp.vstack([basis, sums[-1] / len(taught) - middle @ basis])
