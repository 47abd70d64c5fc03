"""The model's frames over the whole scan, held as a few coarse images and patterns.

A frame changes smoothly with the probe's position, so the model is run on a grid of nodes, and
only the leading components of its frames are kept. A regression on the measured frames then gives
each component its pattern on the detector's own pixels, those beyond the model's reach included.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._device import Array, module_of
from sparse4d.reconstruction._methods.multislice.exposures import ExposureReader
from sparse4d.reconstruction._methods.multislice.model import Camera, Model
from sparse4d.reconstruction._numerics.linear import orthonormal, principal_axes
from sparse4d.reconstruction._numerics.slices import Indices, spans
from sparse4d.reconstruction._numerics.workspace import Workspace

PASSED_BY_SOURCE = 0.31  # cycles over its deviation: beyond them it leaves under 15 % of a contrast
TAPS, MARGIN = 4, 2  # nodes: on each side of a position, and around the scan
FEWEST_COMPONENTS, MOST_COMPONENTS, LEFT_OUT = 16, 384, 1e-3
MOST_LEARNED_FROM = 768  # frames
PIECE_VALUES = 1 << 18  # few enough for a cancel to be heard between pieces
PATTERN_DOUBT = 0.3  # how far a component's true pattern may be from the model's


def node_weights(nodes: NDArray[np.floating], count: int) -> NDArray[np.float32]:
    """Return (n, count): Lanczos interpolation at places that are counted in nodes."""
    apart = nodes[:, None] - np.arange(count)
    weights = np.sinc(apart) * np.sinc(apart / TAPS) * (np.abs(apart) < TAPS)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), np.float32)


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
        xp = module_of(self.nodes)
        scores = xp.empty((len(positions), len(self.nodes)), np.float32)
        for row in np.unique(positions[:, 0]):
            chosen = np.flatnonzero(positions[:, 0] == row)
            first = max(int(row / self.spacing) + MARGIN - TAPS, 0)
            near = slice(first, first + 2 * TAPS + 1)
            line = (self._along(np.array([row]), 0)[:, near] @ self.nodes[:, near])[:, 0]
            scores[xp.asarray(chosen)] = self._along(positions[chosen, 1], 1) @ line.T
        return scores @ self.basis

    def _along(self, steps: Indices, axis: int) -> Array:
        weights = node_weights(steps / self.spacing + MARGIN, self.nodes.shape[1 + axis])
        return module_of(self.nodes).asarray(weights)

    @classmethod
    def of(cls, model: Model, blind: Model, reader: ExposureReader, work: Workspace) -> Self:
        xp, samples, sampling = work.xp, reader.samples, reader.sampling
        finest = min(2 * sampling.aperture_per_nm, PASSED_BY_SOURCE / model.conditions.source_nm)
        spacing = max(1, 0.5 / finest / sampling.step_nm)
        counts = [int(np.ceil((side - 1) / spacing)) + 1 + 2 * MARGIN for side in samples.shape]
        grid = (np.indices(counts).reshape(2, -1).T - MARGIN) * spacing
        deviation = np.sqrt(reader.mean + reader.background)
        mean, scale = xp.asarray(reader.mean), xp.asarray(1 / deviation)

        def contrasts(camera: Camera, positions: NDArray[np.floating], ways: Array = None) -> Array:
            pieces = []
            for part in spans(len(positions), max(1, PIECE_VALUES // sampling.window**2)):
                frames = (camera(sampling.places(positions[part])) - mean) * scale
                frames = frames.reshape(len(frames), -1)
                pieces.append(frames if ways is None else frames @ ways)
                work.progress(part.stop / len(grid) if positions is grid else 0)
            return xp.concatenate(pieces)

        camera, taught = (
            Camera(model, xp),
            samples.seen[:: -(-len(samples.seen) // MOST_LEARNED_FROM)],
        )
        known = contrasts(camera, samples.positions[taught])
        largest = max(len(grid), samples.frames.shape[1])
        ways = _leading_ways(known, max(work.budget_bytes // (8 * largest), FEWEST_COMPONENTS))
        basis = _on_pixels(ways.T.reshape(-1, *deviation.shape) / scale, reader)
        basis = _regressed(basis, known @ ways, taught, reader)
        checks = samples.positions[samples.held_out]
        held_out = contrasts(Camera(blind, xp), checks, ways).T
        nodes = _with_ones(contrasts(camera, grid, ways).T)
        return cls(nodes.reshape(-1, *counts), spacing, basis, _with_ones(held_out))


def _with_ones(rows: Array) -> Array:
    xp = module_of(rows)
    return xp.concatenate([rows, xp.ones((1, rows.shape[1]), np.float32)])


def _leading_ways(frames: Array, most: int) -> Array:
    """Return orthonormal (bins, components) that span all but `LEFT_OUT` of the frames' power."""
    xp, count = module_of(frames), min(most, MOST_COMPONENTS, *frames.shape)
    mixtures = xp.asarray(
        np.random.default_rng(0).standard_normal((len(frames), count), np.float32)
    )
    ways = orthonormal(frames.T @ mixtures)
    turn, lengths = principal_axes(frames @ ways)
    left = xp.cumsum(lengths[::-1] ** 2)
    return ways @ turn[:, : max(int((left > LEFT_OUT * left[-1]).sum()), FEWEST_COMPONENTS)]


def _on_pixels(patterns: Array, reader: ExposureReader) -> Array:
    """Share each bin's electrons among its pixels as the mean frame does."""
    xp, rows, columns = module_of(patterns), reader.sampling.rows, reader.sampling.columns
    around = rows.spreads @ reader.mean @ columns.spreads.T
    shares = reader.samples.mean.clip(0) / np.where(around > 0, around, np.inf)
    spread = xp.asarray(rows.spreads) @ patterns @ xp.asarray(columns.spreads.T)
    return (spread * xp.asarray(shares, np.float32)).reshape(len(patterns), -1)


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
