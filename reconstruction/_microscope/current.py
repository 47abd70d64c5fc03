"""The probe current's flicker and decay.

A frame's total is the current times what the specimen lets through. The latter shows in the
frame's shape and in its neighbours' totals, so only what neither explains is divided out.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from sparse4d._measurement import VisitingOrder
from sparse4d._optics import Optics
from sparse4d.reconstruction._detector.geometry import CalibrationDraft
from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._microscope.features import (
    FeatureReader,
    Features,
    Floats,
    features_of,
)
from sparse4d.reconstruction._microscope.neighbours import Predictor
from sparse4d.reconstruction._microscope.unchecked import FEATURELESS, TOO_FEW, listed_order
from sparse4d.reconstruction._numerics.slices import Indices
from sparse4d.reconstruction._numerics.workspace import Workspace

FEWEST_FRAMES = 128
_MOST_FITTED, _MOST_CONFIRMED = 8192, 512
_FRAMES_A_COMPONENT = 16
_LEAST_RMS, _MOST_RMS = 0.003, 0.35
_STRATA = 4  # of brightness: the current flickers alike in all of them
_OVER_NOISE = 1.3  # of the totals' variance, before the doubt that few frames add
_MOST_UNEVEN = 1.5  # between strata, likewise; a camera's unsteady background is more so
_OUTLIER = 4.0  # deviations: that is an edge in the specimen
_WHITE = 30.0  # a noise for which the neighbours add nothing
_KERNELS = [(gaps, noise) for gaps in (2, 3.5) for noise in (1e-4, 3e-3, 0.03, 0.2, 2)] + [
    (2, _WHITE)
]
_SIGNIFICANT = 6.0  # standard errors of a trend
_SLABS, _STRIPS = 16, 4  # the cells of time and of columns in which a trend has to hold
_MOST_MISFIT = 2.0, 0.05  # of a cell's noise, and of the trend's variance


@dataclass(frozen=True)
class _Trend:
    """A parabola in the place on the list, and a step at each extension."""

    first: int
    last: int
    extensions: tuple[int, ...]

    @classmethod
    def of(cls, order: VisitingOrder) -> Self:
        first, last = int(order.places.min()), int(order.places.max())
        return cls(first, last, tuple(start for start in order.starts if first < start <= last))

    def basis(self, places: Indices) -> Floats:
        time = 2 * (places - self.first) / (self.last - self.first) - 1
        steps = [places >= start for start in self.extensions]
        return np.column_stack([time, np.minimum(time**2, 1) - 1 / 3, *steps])


@dataclass(frozen=True)
class _Regression:
    """The brightness, as the specimen's part and the trend's."""

    mean_shape: Floats
    trend: _Trend | None
    weights: Floats

    @classmethod
    def fitted(
        cls, features: Features, places: Indices, trend: _Trend | None, rows: Indices
    ) -> Self:
        """`weights` has a column for the brightness, and then one for each balance."""
        components = min(features.shapes.shape[1], len(rows) // _FRAMES_A_COMPONENT)
        some = features.part(rows)
        empty = cls(some.shapes[:, :components].mean(axis=0), trend, np.zeros(0))
        known = np.column_stack(empty._bases(some, places[rows]))
        sizes = np.linalg.norm(known, axis=0) + 1e-30
        known /= sizes
        inverse = np.linalg.inv(known.T @ known + 1e-9 * np.eye(len(sizes)))
        weights = inverse @ (known.T @ np.column_stack([some.brightness, some.balances]))
        # Strong flicker is fitted in part by chance, and would come back as the specimen's.
        chance = np.diag(inverse) * np.var(some.brightness - known @ weights[:, 0])
        kept = np.maximum(1 - chance / (weights[:, 0] ** 2 + 1e-30), 0)
        weights[1 : 1 + components, 0] *= kept[1 : 1 + components]
        return replace(empty, weights=weights / sizes[:, None])

    def parts(self, features: Features, places: Indices) -> tuple[Floats, Floats, Floats]:
        """Return the specimen's part, the trend, and the rests of brightness and balances."""
        shapes, times = self._bases(features, places)
        specimen = shapes @ self.weights[: shapes.shape[1]]
        trend = times @ self.weights[shapes.shape[1] :]
        rests = np.column_stack([features.brightness, features.balances]) - specimen - trend
        return specimen[:, 0], trend[:, 0], rests

    def _bases(self, features: Features, places: Indices) -> tuple[Floats, Floats]:
        shapes = features.shapes[:, : len(self.mean_shape)] - self.mean_shape
        shapes = np.column_stack([np.ones(len(places)), shapes])
        return shapes, self.trend.basis(places) if self.trend else shapes[:, :0]


@dataclass(frozen=True)
class Current:
    name: ClassVar[str] = "current"
    alters_frames: ClassVar[bool] = True

    rms: float = 0
    unchecked: str | None = None
    reader: FeatureReader | None = None
    regression: _Regression | None = None
    flicker: "_Flicker | None" = None

    @classmethod
    def estimate(cls, samples: Samples, optics: Optics, work: Workspace) -> Self:
        if (count := len(samples.positions)) < FEWEST_FRAMES:
            return cls(unchecked=TOO_FEW)
        if (read := features_of(samples)) is None:
            return cls(unchecked=FEATURELESS)
        (reader, features), order = read, listed_order(samples)
        drawn = np.random.default_rng(0).choice(count, min(count, _MOST_FITTED), replace=False)
        fitted, tested = np.array_split(drawn, 2)
        places, trend = order.places, _Trend.of(order)
        regression = _Regression.fitted(features, places, trend, fitted)
        specimen, slow, rests = regression.parts(features, places)
        flicker = _Flicker.found(specimen, rests, samples, tested)
        # In a sorted list a trend may be the specimen's, unless the source is unsteady anyway.
        has_trend = (samples.order is not None or flicker is not None) and _trend_holds(
            slow[tested], rests[tested, 0], places[tested], samples.positions[tested, 1]
        )
        if not (flicker or has_trend):
            return cls()
        regression = _Regression.fitted(features, places, trend if has_trend else None, drawn)
        specimen, slow, rests = regression.parts(features, places)
        flicker = flicker and _Flicker.found(specimen, rests, samples, tested)
        rms = float(np.hypot(slow.std(), flicker.rms if flicker else 0))
        return cls(round(rms, 4), None, reader, regression, flicker)

    @property
    def significant(self) -> bool:
        return self.rms > 0

    def apply(self, samples: Samples) -> Samples:
        if not (self.reader and self.regression):
            return samples
        _, excess, rests = self.regression.parts(
            self.reader(samples.frames), listed_order(samples).places
        )
        if self.flicker:
            excess += self.flicker.among(rests[:, 0], samples.positions)
        frames = replace(samples.frames, scale=np.exp(-excess).astype(np.float32))
        return replace(samples, frames=frames)

    def report(self, draft: CalibrationDraft) -> None:
        if self.unchecked:
            draft.cannot_check(self.name, self.unchecked)
        else:
            draft.looked_for("current_rms", self.rms or None)


@dataclass(frozen=True)
class _Flicker:
    rms: float
    predictor: Predictor
    largest: float

    @classmethod
    def found(
        cls, specimen: Floats, rests: Floats, samples: Samples, tested: Indices
    ) -> Self | None:
        strata = np.array_split(tested[np.argsort(specimen[tested])], _STRATA)
        spreads = np.array([_variance(rests[stratum]) for stratum in strata])
        balanced, positions = spreads[:, 1:], samples.positions
        # With few lit pixels the components take up the balances, so the noise model has a say.
        counting = float(samples.variance.sum() / samples.mean.sum() ** 2)
        noises, doubt = np.maximum(balanced.mean(axis=0), counting), 1 + 5 / len(strata[0]) ** 0.5
        least = max(_OVER_NOISE * doubt * noises.max(), _LEAST_RMS**2)
        if spreads[:, 0].min() < least:
            return None
        predictor = Predictor(rests[:, :1].astype(np.float32)).tuned(positions, tested, _KERNELS)
        own = [predictor.own_noise(positions, stratum) for stratum in strata]
        variances = np.array([_variance(noise)[0] / shares.mean() for noise, shares in own])
        variances += balanced.mean() - balanced.mean(axis=1)  # as if all were equally bright
        variance, lowest = float(np.median(variances)), variances.min()
        if not least < lowest < _MOST_RMS**2 or variances.max() > _MOST_UNEVEN * doubt * lowest:
            return None
        # A regression on noisy shapes can add a scatter that the totals themselves do not have.
        totals = Predictor((rests[:, :1] + specimen[:, None]).astype(np.float32))
        some = tested[:_MOST_CONFIRMED]
        if _variance(totals.tuned(positions, some, _KERNELS).errors(positions, some)) < lowest / 2:
            return None
        return cls(float(variance - noises.min()) ** 0.5, predictor, _OUTLIER * variance**0.5)

    def among(self, rest: Floats, positions: Floats) -> Floats:
        """Return the part of each frame's `rest` that its neighbours do not share."""
        if self.predictor.noise < _WHITE:
            predictor = replace(self.predictor, features=rest[:, None].astype(np.float32))
            own, shares = predictor.own_noise(positions, np.arange(len(rest)))
            shared = rest - own[:, 0] / shares
            # Neighbours understate the specimen's contrast, and flicker does not go with that.
            rest = own[:, 0] - shared * (own[:, 0] @ shared) / (shared @ shared + 1e-30)
        return np.where(np.abs(np.expm1(rest)) < self.largest, rest, 0)


def _variance(values: Floats) -> Floats:
    """Return each column's, with outliers cut back to about three deviations."""
    deviations = np.abs(values - np.median(values, axis=0))
    cut: Floats = np.minimum(deviations, 4 * np.median(deviations, axis=0)) ** 2
    return np.asarray(cut.mean(axis=0))


def _trend_holds(trend: Floats, rest: Floats, places: Indices, columns: Floats) -> bool:
    """Row by row a specimen has trends too, but seldom so smooth and the same in every column."""
    power, scatter = float(trend.var()), float(rest.var())
    if not _LEAST_RMS**2 < power < _MOST_RMS**2 or power * len(rest) < _SIGNIFICANT**2 * scatter:
        return False
    slabs, strips = (np.argsort(np.argsort(x, kind="stable")) / len(x) for x in (places, columns))
    cells = (slabs * _SLABS).astype(np.intp) * _STRIPS + (strips * _STRIPS).astype(np.intp)
    counts = np.bincount(cells)
    means = np.bincount(cells, rest) / np.maximum(counts, 1)
    within = ((rest - means[cells]) ** 2).sum() / max(len(rest) - np.count_nonzero(counts), 1)
    chance = within * np.count_nonzero(counts) / len(rest)
    return bool(means[cells].var() < _MOST_MISFIT[0] * chance + _MOST_MISFIT[1] * power)
