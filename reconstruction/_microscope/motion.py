"""Fit a motion of the probe: the one under which frames are best predicted by their neighbours."""

from dataclasses import dataclass, replace
from typing import Protocol, Self, TypeVar

import numpy as np

from sparse4d.reconstruction._microscope.features import Floats
from sparse4d.reconstruction._microscope.neighbours import Misses, Predictor
from sparse4d.reconstruction._numerics.slices import Indices

FEWEST_FRAMES = 48
LOST = 0.5  # neighbours that miss this share give slopes that say little
_MOST_TARGETS = 1024
_SCREENED_TARGETS = 512
_SUSPICIOUS, _SUSPICIOUS_IF_LOST = 3.0, 2.0  # standard errors of the misses' slope
_SIGNIFICANT = 3.0  # standard errors of the gain on frames that the fit has not seen
_LEAST_GAIN = 0.004  # of the cost: about a fiftieth of the squared misses
_MOST_STEPS = 12
_SETTLED_GAPS = 0.01
_RETUNE_AT = 0.7  # of the misses that the predictor was last tuned on
_TYPICAL_MISS = 3.0  # a squared miss this many times the median one counts half


class Motion(Protocol):
    """Where the probe was, for some values of a few parameters."""

    @property
    def positions(self) -> Floats:
        """(frames, 2)"""

    def ways(self, misses: Misses) -> Floats:
        """Return (frames, 2, parameters): how the positions change with each parameter."""

    def stepped(self, step: Floats, misses: Misses) -> Self:
        """Return it with `step` added to its parameters."""


Kind = TypeVar("Kind", bound=Motion)


@dataclass(frozen=True)
class Trial:
    """Some frames to fit a motion on, and others to test it on."""

    predictor: Predictor
    fitted: Indices
    tested: Indices

    @classmethod
    def of(cls, features: Floats, positions: Floats, witnesses: int | None = None) -> Self:
        """With `witnesses`, that many of the first frames predict all the others."""
        first = witnesses or 0
        count = min(len(positions) - first, 2 * _MOST_TARGETS)
        drawn = first + np.random.default_rng(0).choice(len(positions) - first, count, False)
        fitted, tested = drawn[: count // 2], drawn[count // 2 :]
        return cls(Predictor(features, witnesses).tuned(positions, fitted), fitted, tested)

    def screen(self, motion: Motion) -> tuple[bool, Misses]:
        """Return whether a change of the motion looks worth fitting. This is the quick test."""
        misses = self.predictor.misses(motion.positions, self.fitted[:_SCREENED_TARGETS])
        slopes = _normal_equations(misses, motion.ways(misses))[1]
        scatter = np.sqrt((slopes**2).sum(axis=0)) + 1e-30
        enough = _SUSPICIOUS_IF_LOST if np.mean(misses.errors**2) > LOST else _SUSPICIOUS
        return bool((np.abs(slopes.sum(axis=0)) > enough * scatter).any()), misses

    def fit(self, motion: Kind) -> tuple[Kind, Self]:
        """Return the nearest best motion, and the trial with a predictor that suits it."""
        predictor, tuned_on = self.predictor, np.inf
        for _ in range(_MOST_STEPS):
            misses = predictor.misses(motion.positions, self.fitted)
            level = float(np.abs(misses.errors).mean())
            if level < _RETUNE_AT * tuned_on < np.inf:
                predictor = predictor.tuned(motion.positions, self.fitted)
                misses, tuned_on = predictor.misses(motion.positions, self.fitted), level
            tuned_on = level if tuned_on == np.inf else tuned_on
            curvature, slopes = _normal_equations(misses, motion.ways(misses))
            step = np.linalg.lstsq(curvature, -slopes.sum(axis=0), rcond=1e-6)[0]
            before, motion = motion, motion.stepped(step, misses)
            moved = (motion.positions - before.positions)[self.fitted]
            if np.sqrt(np.mean(moved**2)) < _SETTLED_GAPS * predictor.length / 2:
                break
        return motion, replace(self, predictor=predictor)

    def prefers(self, new: Floats, old: Floats) -> bool:
        """Whether the `new` positions predict the tested frames significantly better.

        They must also beat a predictor that suits the `old` ones, and the plain mean: scattering
        frames that never predicted each other lowers the misses too.
        """
        targets = self._among_witnesses(self._among_witnesses(self.tested, new), old)
        if len(targets) < FEWEST_FRAMES // 4:
            return False
        predictor = self.predictor
        after = predictor.errors(new, targets)
        return (
            _is_smaller(after, predictor.features[targets])
            and _is_smaller(after, predictor.errors(old, targets))
            and _is_smaller(after, predictor.tuned(old, self.fitted).errors(old, targets))
        )

    def missed(self, positions: Floats) -> float:
        """Return the share of the features' variance that the neighbours do not predict."""
        targets = self._among_witnesses(self.fitted[:_SCREENED_TARGETS], positions)
        if not len(targets):
            return 1.0
        return float(np.mean(self.predictor.errors(positions, targets) ** 2))

    def typically_missed(self, positions: Floats) -> float:
        """Return the same among the targets alone, and not ruled by a few on heavy atoms."""
        targets = self._among_witnesses(np.append(self.fitted, self.tested), positions)
        if not len(targets := targets[:_SCREENED_TARGETS]):
            return 1.0
        errors, features = self.predictor.errors(positions, targets), self.predictor.features
        return float(np.abs(errors).mean() / (np.abs(features[targets]).mean() + 1e-9)) ** 2

    def retuned(self, positions: Floats) -> Self:
        return replace(self, predictor=self.predictor.tuned(positions, self.fitted))

    def _among_witnesses(self, targets: Indices, positions: Floats) -> Indices:
        """A frame that has left the field that the witnesses cover says nothing."""
        field, at = positions[: self.predictor.witnesses], positions[targets]
        inside = (at >= field.min(axis=0)) & (at <= field.max(axis=0))
        return np.asarray(targets[inside.all(axis=1)])


def _is_smaller(errors: Floats, others: Floats) -> bool:
    unit = np.median(errors**2 + others**2, axis=0) / 2 + 1e-12
    gains = _cost(others**2 / unit) - _cost(errors**2 / unit)
    return bool(gains.mean() > max(_SIGNIFICANT * gains.std() / len(gains) ** 0.5, _LEAST_GAIN))


def _cost(squares: Floats) -> Floats:
    """A frame at an edge or on a heavy atom misses by far more than the rest, and tells less."""
    cost: Floats = np.log1p(squares.mean(axis=1) / _TYPICAL_MISS)
    return cost


def _normal_equations(misses: Misses, ways: Floats) -> tuple[Floats, Floats]:
    """Return the cost's curvature, and each target's slope, in the motion's parameters."""
    unit = np.sqrt(np.median(misses.errors**2, axis=0)) + 1e-6
    errors = misses.errors / unit
    weights = np.exp(-_cost(errors**2) / 2)[:, None]
    slopes = misses.slopes(ways.astype(np.float32)) * (weights / unit)[..., None]
    flat = slopes.reshape(-1, slopes.shape[2]).astype(np.float64)
    return flat.T @ flat, np.einsum("tf,tfp->tp", errors * weights, slopes).astype(np.float64)
