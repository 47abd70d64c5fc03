"""A few numbers for each frame that say what the specimen is like there, whatever the current."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._detector.frames import FrameTable
from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._device import to_host
from sparse4d.reconstruction._numerics.linear import orthonormal, principal_axes

Floats = NDArray[np.floating[Any]]

COMPONENTS = 24
MOST_TELLING = 6
_LEARNED_FROM = 512  # frames
_MOST_LEARNED_VALUES = 1 << 22
_SQUARES_A_SIDE = (32, 16, 8)  # the coarse chequerboards are wider than a camera's blur
_BALANCES = len(_SQUARES_A_SIDE)
_MOST_DIMMING = 4  # a frame that is further from the typical total shows the specimen
_LEAST_POWER = 2.0  # of a feature that tells frames apart, over the noise


class Features(NamedTuple):
    """Host arrays, with a row for each frame."""

    shapes: Floats
    """Principal components of the frames, once each is scaled to the typical total."""
    brightness: Floats
    """The logarithm of the total over the typical one."""
    balances: Floats
    """Half of the pixels less the others, over the total: its noise, without the current."""

    @property
    def lit(self) -> NDArray[np.bool_]:
        return np.asarray(self.brightness > 1e-3 - np.log(_MOST_DIMMING))

    def part(self, rows: NDArray[np.intp]) -> "Features":
        return Features(*(values[rows] for values in self))

    def telling(self) -> Floats:
        """Return those that stand out of the noise, with mean zero and variance one."""
        power = self.shapes.var(axis=0)
        strong = np.flatnonzero(power > _LEAST_POWER * np.median(power[len(power) // 2 :]))
        chosen = self.shapes[:, strong[:MOST_TELLING]]
        if (
            not len(strong)
            and self.brightness.var() > _LEAST_POWER * self.balances[:, 0].var() + 1e-10
        ):
            chosen = self.brightness[:, None]
        scaled: Floats = (chosen - chosen.mean(axis=0)) / chosen.std(axis=0)
        return scaled.astype(np.float32)


@dataclass(frozen=True, eq=False)
class FeatureReader:
    weights: NDArray[np.float32]
    """(pixels, n): the total, the balances, and the components."""
    typical_total: float

    @classmethod
    def learned(cls, samples: Samples) -> Self | None:
        """Return None if the frames hold no intensity, or are all alike."""
        frames, valid = samples.frames.unscaled.on_host, samples.valid.ravel()
        count, pixels = frames.shape
        some = min(count, _LEARNED_FROM, max(_MOST_LEARNED_VALUES // pixels, 4 * COMPONENTS))
        block = frames[np.arange(some) * count // some].astype(np.float32)
        totals = block @ valid.astype(np.float32)
        typical, variance = float(np.median(totals)), samples.variance.ravel()
        if not (0 < typical < np.inf and variance.any()):
            return None
        # A pixel that seldom counts must not make a component of its own.
        over_noise = valid / np.sqrt(variance + 0.05 * variance.mean())
        block *= typical / _bounded(totals, typical)[:, None]
        block -= block.mean(axis=0)
        block *= over_noise.astype(np.float32)
        mixtures = np.random.default_rng(0).standard_normal((some, COMPONENTS + 8), np.float32)
        ways = block.T @ mixtures
        for _ in range(2):
            ways = block.T @ orthonormal(block @ orthonormal(ways))
        turn, lengths = principal_axes(ways)
        if not len(lengths):
            return None
        ways = ways @ (turn / lengths)[:, :COMPONENTS] * over_noise[:, None]
        columns = [valid, _balances(samples.mean) * valid[:, None], ways]
        return cls(np.column_stack(columns).astype(np.float32), typical)

    def __call__(self, frames: FrameTable) -> Features:
        values = to_host(frames.unscaled.measure(self.weights))
        totals = _bounded(values[:, :1], self.typical_total)
        values = values[:, 1:] / totals
        brightness = np.log(totals[:, 0] / self.typical_total)
        return Features(
            values[:, _BALANCES:] * self.typical_total, brightness, values[:, :_BALANCES]
        )


_READ: WeakKeyDictionary[FrameTable, tuple[FeatureReader, Features] | None] = WeakKeyDictionary()


def features_of(samples: Samples) -> tuple[FeatureReader, Features] | None:
    """Several corrections ask for the same frames' features, which are read once."""
    if samples.frames not in _READ:
        reader = FeatureReader.learned(samples)
        _READ[samples.frames] = None if reader is None else (reader, reader(samples.frames))
    return _READ[samples.frames]


def _bounded(totals: Floats, typical: float) -> Floats:
    return np.clip(totals, typical / _MOST_DIMMING, typical * _MOST_DIMMING)


def _balances(mean: Floats) -> Floats:
    """Return (pixels, a few): chequerboards, each of which reads zero in `mean`."""
    sides = np.maximum(min(mean.shape) // np.array(_SQUARES_A_SIDE), 1)
    signs = 1.0 - 2 * ((np.indices(mean.shape).reshape(2, -1, 1) // sides).sum(axis=0) % 2)
    balances: Floats = signs - mean.ravel() @ signs / mean.sum()
    return balances
