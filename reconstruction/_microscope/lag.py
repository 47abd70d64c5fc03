"""Slow scan coils: after a jump, the probe spends a part of the frame on its way."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from sparse4d._coils import approach, behind, probe_width_px
from sparse4d._measurement import VisitingOrder
from sparse4d._optics import Optics
from sparse4d.reconstruction._detector.geometry import CalibrationDraft
from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._microscope.features import Floats, features_of
from sparse4d.reconstruction._microscope.motion import FEWEST_FRAMES, LOST, Trial
from sparse4d.reconstruction._microscope.neighbours import Misses
from sparse4d.reconstruction._microscope.unchecked import (
    FEATURELESS,
    NO_CLOCK,
    TOO_FEW,
    listed_order,
)
from sparse4d.reconstruction._numerics.workspace import Workspace

_MOST_LAG_FRAMES = 10
_LONG_LAGS_FRAMES = (0.6, 1.2, 2.5)  # to start from, where the slope at zero cannot be trusted
_NUDGE_FRAMES = 0.02
_CLEARLY_OTHER = 0.3  # of the larger of two lags
_LONGEST_JUMP_PX = 6000
_JUMPS_PX = np.append(0, np.geomspace(0.25, _LONGEST_JUMP_PX, 80))
_SHIFTING_ROUNDS = 8


def lag_shifts(order: VisitingOrder, lag_frames: float, detail_px: float) -> Floats:
    """Return (frames, 2): from where the probe was sent to the place that its frame looks like.

    After a short jump that is the probe's mean position. After a long one the far part of the
    path only adds a haze, so the place is the densest part of the path, seen at `detail_px`.
    """
    if not lag_frames:
        return np.zeros((len(order.places), 2))
    left, durations = approach(lag_frames)
    path, places = _JUMPS_PX[:, None] * left, _JUMPS_PX * left[-1]
    for _ in range(_SHIFTING_ROUNDS):
        weights = durations * np.exp(-0.5 * ((path - places[:, None]) / detail_px) ** 2) + 1e-300
        places = (weights * path).sum(axis=1) / weights.sum(axis=1)
    start = behind(order.path, lag_frames)[order.places]
    lengths = np.hypot(*start.T)
    shifts: Floats = start * (np.interp(lengths, _JUMPS_PX, places) / (lengths + 1e-9))[:, None]
    return shifts


@dataclass(frozen=True)
class _Lagging:
    sent: Floats
    order: VisitingOrder
    lag_frames: float
    detail_px: float

    @cached_property
    def positions(self) -> Floats:
        return self.sent + lag_shifts(self.order, self.lag_frames, self.detail_px)

    def ways(self, misses: Misses) -> Floats:
        now, later = (
            lag_shifts(self.order, self.lag_frames + more, misses.detail_px)
            for more in (0, _NUDGE_FRAMES)
        )
        return ((later - now) / _NUDGE_FRAMES)[..., None]

    def stepped(self, step: Floats, misses: Misses) -> Self:
        lag_frames = float(np.clip(self.lag_frames + step[0], 0, _MOST_LAG_FRAMES))
        return replace(self, lag_frames=lag_frames, detail_px=misses.detail_px)


@dataclass(frozen=True)
class Lag:
    name: ClassVar[str] = "lag"
    alters_frames: ClassVar[bool] = True

    declared: float | None
    measured: float | None = None
    """Zero if the frames were tested and show none."""
    disagrees: bool = False
    detail_px: float = 1
    unchecked: str | None = None

    @classmethod
    def estimate(cls, samples: Samples, optics: Optics, work: Workspace) -> Self:
        if samples.order is None and samples.coverage.ratio == 1:
            return cls(None, unchecked=NO_CLOCK)
        order, gap_px = listed_order(samples), samples.coverage.gap
        width_px = probe_width_px(samples.calibration)
        # Only the frames can show that a sorted list was the beam's path.
        declared = None if samples.order is None else optics.lag_frames
        found = cls(declared, detail_px=width_px or gap_px)._fitted(samples, order)
        if samples.order is None:
            if not found.significant:
                return cls(None, unchecked=NO_CLOCK)
            if optics.lag_frames is not None:
                found = cls(optics.lag_frames, detail_px=found.detail_px)._fitted(samples, order)
        return found

    def _fitted(self, samples: Samples, order: VisitingOrder) -> Self:
        if len(samples.positions) < FEWEST_FRAMES:
            return replace(self, unchecked=TOO_FEW)
        read = features_of(samples)
        if read is None or not (features := read[1].telling()).size:
            return replace(self, unchecked=FEATURELESS)
        none = _Lagging(samples.positions, order, 0, self.detail_px)
        trial = Trial.of(features, none.positions)
        (suspicious, misses), start = trial.screen(none), none
        if np.mean(misses.errors**2) > LOST:
            guesses = [replace(none, lag_frames=frames) for frames in _LONG_LAGS_FRAMES]
            start = min([none, *guesses], key=lambda guess: trial.missed(guess.positions))
        if start is none and not (suspicious or self.declared):
            return replace(self, measured=0)
        best, trial = trial.fit(start)
        assumed = replace(best, lag_frames=self.declared or 0)
        better = trial.prefers(best.positions, assumed.positions)
        apart = abs(best.lag_frames - assumed.lag_frames)
        return replace(
            self,
            measured=round(best.lag_frames, 3) if better or self.declared else 0,
            disagrees=better and apart > _CLEARLY_OTHER * max(best.lag_frames, assumed.lag_frames),
            detail_px=best.detail_px,
        )

    @property
    def frames(self) -> float:
        return (self.measured or 0) if self.declared is None else self.declared

    @property
    def significant(self) -> bool:
        return self.frames > 0

    def apply(self, samples: Samples) -> Samples:
        shifts = lag_shifts(listed_order(samples), self.frames, self.detail_px)
        return replace(samples, positions=samples.positions + shifts)

    def report(self, draft: CalibrationDraft) -> None:
        if self.declared is not None:
            draft.offer("lag_frames", self.declared, "declared")
            if self.measured is not None:
                draft.measured["lag_frames"] = self.measured
            if self.disagrees:
                draft.warnings.append(
                    f"The declared lag of the scan coils, {self.declared:g} frames, is used, but "
                    f"the data say {self.measured:.2g}. Correct lag_frames for this dwell, or "
                    "leave it out to use the measured one."
                )
        elif self.unchecked:
            draft.cannot_check(self.name, self.unchecked)
        else:
            draft.looked_for("lag_frames", self.measured or None)
