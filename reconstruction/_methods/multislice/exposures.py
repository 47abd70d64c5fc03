"""The frames as the model reads them: electrons in bins, at places on the specimen's pixels."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._device import Array, to_host
from sparse4d.reconstruction._methods.multislice.sampling import Matrix, Sampling
from sparse4d.reconstruction._numerics.slices import Indices

# Electrons that are added to what is counted and to what is expected, so that a count in a bin
# where the model expects nothing does not outweigh all the others.
LEAST_BACKGROUND = 0.25


@dataclass(frozen=True, eq=False)
class Exposures:
    """Host arrays only, so that they can go to a cluster."""

    counts: Matrix
    """(frames, bin rows, bin columns)"""
    places: NDArray[np.float64]
    held_out: Indices
    mean: Matrix
    """Of the whole scan."""
    sound: Matrix
    """The share of each bin's pixels that are not masked."""
    background: float
    """In electrons: with it a bin's variance is its mean, read noise included."""

    @cached_property
    def seen(self) -> Indices:
        return np.delete(np.arange(len(self.places)), self.held_out)

    @cached_property
    def contrasts(self) -> NDArray[np.float64]:
        """How far each frame is from the mean beyond its noise, as a share of the mean."""
        weights, read_noise = 1 / (self.mean + self.background), self.background - LEAST_BACKGROUND
        excess = [np.vdot((c - self.mean) ** 2 - c - read_noise, weights) for c in self.counts]
        return np.asarray(np.sqrt(np.clip(excess, 0, None) / (self.mean.sum() + 1e-30)))

    def some(self, frames: Indices, held_out: Indices) -> Self:
        """`held_out` counts within `frames`."""
        return replace(
            self, counts=self.counts[frames], places=self.places[frames], held_out=held_out
        )


@dataclass(frozen=True, eq=False)
class ExposureReader:
    samples: Samples
    sampling: Sampling

    @cached_property
    def electrons_a_count(self) -> float:
        mean, variance = self.samples.mean, self.samples.variance
        lit = self.samples.valid & (mean >= mean.mean())
        return float(mean[lit].sum() / variance[lit].sum()) if variance[lit].any() else 1

    @cached_property
    def mean(self) -> Matrix:
        return np.asarray(self._binned(self.samples.mean.clip(0)) * self.electrons_a_count)

    @cached_property
    def background(self) -> float:
        variance = self._binned(self.samples.variance) * self.electrons_a_count**2
        return LEAST_BACKGROUND + max(float(np.median(variance - self.mean)), 0)

    @cached_property
    def deviation(self) -> Matrix:
        return np.asarray(np.sqrt(self.mean + self.background), np.float32)

    def read(self, chosen: Indices, held_out: Indices) -> Exposures:
        """Both are numbers of the samples' frames."""
        samples, frames, xp = self.samples, self.samples.frames, self.samples.frames.xp
        down, across = (xp.asarray(b.adds) for b in (self.sampling.rows, self.sampling.columns))
        scale = xp.asarray(samples.valid * self.electrons_a_count, np.float32)

        def binned(block: Array) -> Array:
            return down @ (block.reshape(-1, *samples.valid.shape) * scale) @ across.T

        adding = self.sampling.rows.adds.sum(axis=1)[0] * self.sampling.columns.adds.sum(axis=1)[0]
        return Exposures(
            counts=to_host(frames.part(chosen).each(binned)),
            places=self.sampling.places(samples.positions[chosen]),
            held_out=np.flatnonzero(np.isin(chosen, held_out)),
            mean=self.mean,
            sound=self._binned(np.ones_like(samples.mean)) / adding,
            background=self.background,
        )

    def _binned(self, frame: Matrix) -> Matrix:
        sound = np.where(self.samples.valid, frame, np.float32(0))
        return self.sampling.rows.adds @ sound @ self.sampling.columns.adds.T
