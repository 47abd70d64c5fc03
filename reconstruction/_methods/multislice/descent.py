"""One run of stochastic gradient descent on the frames' likelihood, at a falling rate."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sparse4d.reconstruction._device import Array, ArrayModule, to_host
from sparse4d.reconstruction._methods.multislice.conditions import STRIDES
from sparse4d.reconstruction._methods.multislice.exposures import Exposures
from sparse4d.reconstruction._methods.multislice.model import Model, frames_at_once
from sparse4d.reconstruction._methods.multislice.specimen import Specimen
from sparse4d.reconstruction._methods.multislice.waves import Spots, Waves
from sparse4d.reconstruction._numerics.interpolation import local_gap
from sparse4d.reconstruction._numerics.slices import Indices, spans
from sparse4d.reconstruction._numerics.threads import each

WARMING_STEPS, LEVEL_SHARE, FALL = 5, 0.1, 1.3
TUNING_EVERY = 4  # steps, because the whole gradient takes twice as long
TUNING_RATE, TUNING_MOMENTUM, TUNING_MEMORY = 0.02, 0.8, 0.95
GAIN_RATE, FLOOR_RATE = 0.01, 0.03
GAIN_DOUBT_ELECTRONS = 0.3  # the gain of a bin that gets fewer in a frame moves more slowly


@dataclass(frozen=True)
class Course:
    frames: Indices
    """Those to learn from. One that is listed twice counts twice."""
    steps: int
    batch: int
    rate: float
    """At the start, in radians for each slice and step."""
    tunes_from: int | None = None
    """The step from which the conditions and the bins' response may change."""
    seed: int = 0

    def share_of_rate(self, step: int) -> float:
        left = (1 - step / self.steps) / (1 - LEVEL_SHARE)
        return float(min(1, (step + 1) / WARMING_STEPS) * min(1, left) ** FALL)


class _Slopes(NamedTuple):
    pixels: Array
    by_phase: Array
    by_changes: Array | None
    by_response: Array
    """For the gain and for the floor: the slope and the curvature."""


class Descent:
    """Call `step` as often as the course says. A step neither waits for a GPU nor uploads."""

    def __init__(self, start: Model, exposures: Exposures, course: Course, xp: ArrayModule) -> None:
        self._start, self._course, self._xp, self.steps_done = start, course, xp, 0
        places, shape = exposures.places - start.origin, start.weights.shape
        self._spots = Spots.at(places, start.sampling.window, shape[1], xp)
        self._counts, self._background = xp.asarray(exposures.counts), exposures.background
        random, needed = np.random.default_rng(course.seed), course.steps * course.batch
        passes = [random.permutation(course.frames) for _ in range(0, needed, len(course.frames))]
        self._order = xp.asarray(np.concatenate(passes))
        lit_pixels = len(places) * local_gap(places, (shape[0], shape[1])) ** 2
        demand = start.sparsity * (course.batch / len(course.frames)) ** 0.5
        self._specimen = Specimen(xp.asarray(start.weights), start.sampling, lit_pixels, demand)
        self._gain, self._floor = (xp.array(part[:, None]) for part in (start.gain, start.floor))
        self._doubt = course.batch * GAIN_DOUBT_ELECTRONS / float(start.gain.mean()) ** 2
        self._strides = xp.asarray(TUNING_RATE * STRIDES)
        self._changes, self._mean, self._square = xp.zeros((3, len(STRIDES)), np.float32)
        self._waves, self._tunings = Waves(start.sampling, start.conditions, xp), 0

    def model(self) -> Model:
        return replace(
            self._start,
            conditions=self._waves.conditions.changed(to_host(self._changes)),
            gain=to_host(self._gain)[:, 0].copy(),
            floor=to_host(self._floor)[:, 0].copy(),
            weights=to_host(self._specimen.weights),
        )

    def renew(self) -> None:
        """Choose the modes and the number of slices anew, for the conditions found so far."""
        if self._tunings:
            conditions = self._waves.conditions.changed(to_host(self._changes))
            self._waves = Waves(self._start.sampling, conditions, self._xp)
            self._changes = self._xp.zeros_like(self._changes)

    def step(self) -> None:
        xp, course, done = self._xp, self._course, self.steps_done
        free = course.tunes_from is not None
        tunes = free and done >= (course.tunes_from or 0) and not done % TUNING_EVERY
        batch, phase = self._order[done * course.batch :][: course.batch], self._specimen.phase
        pieces = -(-course.batch // frames_at_once(self._start.sampling, self._waves))
        parts = spans(course.batch, -(-course.batch // max(pieces, 2 if xp is np else 1)))
        slopes = each(partial(self._slopes, phase, tunes), (batch[part] for part in parts), xp)
        gradient, share = xp.zeros(phase.size, np.float32), course.share_of_rate(done)
        for found in slopes:
            xp.add.at(gradient, found.pixels.ravel(), found.by_phase.ravel())
        self._specimen.step(gradient.reshape(phase.shape), share * course.rate * self._waves.slices)
        if free:
            self._respond(sum(found.by_response for found in slopes), share)
        if tunes:
            self._tune(sum(f.by_changes for f in slopes if f.by_changes is not None), share)
        self.steps_done += 1

    def _slopes(self, phase: Array, whole: bool, frames: Array) -> _Slopes:
        passage = self._waves.there(phase, self._spots.some(frames))
        intensity = passage.intensity
        expected = self._gain * intensity + self._floor
        weight = 1 / (expected + self._background)
        slope = (expected - self._counts[frames].transpose(1, 0, 2)) * weight
        by_phase, by_changes = self._waves.back(passage, slope * self._gain, whole)
        terms = slope * intensity, weight * intensity * intensity, slope, weight
        by_response = self._xp.stack([term.sum(axis=1, keepdims=True) for term in terms])
        return _Slopes(passage.pixels, by_phase, by_changes, by_response)

    def _respond(self, sums: Array, share: float) -> None:
        xp, (by_gain, gain_curve, by_floor, floor_curve) = self._xp, sums
        self._gain -= share * GAIN_RATE * by_gain / (gain_curve + self._doubt)
        self._floor -= share * FLOOR_RATE * by_floor / floor_curve
        self._gain, self._floor = xp.maximum(self._gain, 0), xp.maximum(self._floor, 0)

    def _tune(self, slope: Array, share: float) -> None:
        self._tunings += 1
        self._mean += (1 - TUNING_MOMENTUM) * (slope - self._mean)
        self._square += (1 - TUNING_MEMORY) * (slope * slope - self._square)
        deviation = self._xp.sqrt(self._square / (1 - TUNING_MEMORY**self._tunings)) + 1e-20
        self._changes -= share * self._strides * self._mean / deviation
        self._waves.adjust(self._changes)
