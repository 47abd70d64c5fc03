"""The course of a fit, which the frames decide: how thick, how fast and how long.

1. Two halves of the frames are fitted apart, from a vacuum. They give the resolution.
2. If they cannot explain their own frames, thicker specimens are tried on a small patch.
3. From the halves' mean, runs over all but the held-out frames follow, for as long as they help.
   Where noise has driven the halves apart, one of them asks for fewer atoms.
4. A short last run takes in the held-out frames too.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sparse4d.reconstruction._device import ArrayModule
from sparse4d.reconstruction._methods.multislice.conditions import Conditions
from sparse4d.reconstruction._methods.multislice.descent import Course, Descent
from sparse4d.reconstruction._methods.multislice.exposures import Exposures
from sparse4d.reconstruction._methods.multislice.model import Misfit, Model, room_for
from sparse4d.reconstruction._methods.multislice.sampling import Sampling
from sparse4d.reconstruction._numerics.slices import Indices, Progress, no_progress, part_of
from sparse4d.reconstruction._numerics.threads import each

USUAL_THICKNESS_NM = 2.5
RATE = 0.06  # radians for each slice and step
LATER_RATE, LAST_RATE = 0.55, 0.07  # of that
# Where even the strong frames have less contrast than this, the rate falls with it.
FULL_CONTRAST, STRONG_QUANTILE, LEAST_RATE = 0.17, 0.95, 0.03
FAINT = 0.07  # a specimen with less contrast does not show its thickness
PASSES, FEWEST_STEPS, MOST_STEPS = 5, 200, 500  # of one run
FEWEST_IN_A_BATCH, MOST_IN_A_BATCH, BATCHES_A_PASS = 16, 64, 128
GPU_BATCH, FEWEST_BATCHES = 256, 8
HALF_STEPS, LAST_STEPS = 0.45, 0.2  # of a run's
STEPS_A_ROUND = 48  # after which the modes and the number of slices are chosen anew
SETTLING = 0.3  # of a run from a vacuum: until then the conditions stay as they are
MOST_RUNS, WORTH_A_RUN = 4, 0.1  # of the held-out frames' misfit
MOST_DISAGREEMENT, FIRMER = 0.25, 4  # beyond it, a run with this many times the sparsity is tried
BETTER_THAN_CHANCE = 0.999
MOST_UNEXPLAINED = 0.15  # of the contrast of the frames that were fitted
THICKNESSES_NM = (2.5, 6, 12, 24, 48)
PATCH_FRAMES, PATCH_STEPS, PATCH_RATE, CHECKED_EVERY = 192, 120, 1.5, 6
CLEARLY_BETTER = 0.97


@dataclass(frozen=True, eq=False)
class Fitted:
    model: Model
    blind: Model
    """The same before it saw the held-out frames."""
    halves: tuple[Model, ...] = ()
    checked: Misfit | None = None
    """Of `blind`, on those frames."""
    frames_taken: int = 0


@dataclass
class Fitter:
    sampling: Sampling
    exposures: Exposures
    xp: ArrayModule
    progress: Progress = no_progress
    watch: Callable[[Model], None] = lambda model: None
    """Is given the model whenever a run has improved it."""
    _frames_taken: int = field(default=0, init=False)

    def from_nothing(self, thickness_nm: float) -> Fitted:
        seen, usual = self.exposures.seen, Conditions.usual(self.sampling, thickness_nm)
        shares = np.array_split(np.random.default_rng(0).permutation(seen), 2)
        halves = self._halves(usual, shares, part_of(self.progress, 0, 0.35))
        own = halves[0].misfit(self.exposures, shares[0], self.xp)
        if own.unexplained > MOST_UNEXPLAINED and self._contrast > FAINT:
            better = self._other_thickness(usual, part_of(self.progress, 0.35, 0.37))
            if better is not None:
                halves = self._halves(better, shares, part_of(self.progress, 0.37, 0.4))
        refining = part_of(self.progress, 0.4, 0.9)
        noisy = _disagreement(*halves) > MOST_DISAGREEMENT
        model, checked = self._refined(_mean(*halves), part_of(refining, 0, 0.7 if noisy else 1))
        if noisy:
            model, checked = self._firmer(model, checked, part_of(refining, 0.7, 1))
        return Fitted(self._finished(model), model, tuple(halves), checked, self._frames_taken)

    def like(self, other: Model) -> Fitted:
        """Fit the specimen alone, under the conditions and the response of an `other` tile."""
        origin, shape = room_for(self.exposures.places, self.sampling.window)
        start = replace(other, weights=np.zeros(shape, np.float32), origin=origin)
        course = self._course(self.exposures.seen, 1 + 2 * HALF_STEPS, 1)
        (model,) = self._run([(start, course)], part_of(self.progress, 0, 0.9))
        return Fitted(self._finished(model), model, frames_taken=self._frames_taken)

    def _halves(self, start: Conditions, shares: list[Indices], progress: Progress) -> list[Model]:
        vacuum = Model.empty(self.sampling, start, self.exposures)
        courses = (self._course(frames, HALF_STEPS, 1) for frames in shares)
        runs = [(vacuum, replace(c, tunes_from=int(SETTLING * c.steps))) for c in courses]
        return self._run(runs, progress)

    def _other_thickness(self, usual: Conditions, progress: Progress) -> Conditions | None:
        """Return the conditions that explain a patch best, unless those are the `usual` ones."""
        patch = _liveliest_patch(self.exposures)
        trials = replace(self, exposures=patch)
        course = Course(patch.seen, PATCH_STEPS, FEWEST_IN_A_BATCH, PATCH_RATE * self._rate)
        course = replace(course, tunes_from=int(SETTLING * PATCH_STEPS))

        def tried(start: Conditions) -> tuple[float, Conditions]:
            vacuum = Model.empty(self.sampling, start, patch)
            (model,) = trials._run([(vacuum, course)], lambda _: progress(0))
            return model.misfit(patch, patch.held_out, self.xp).left, model.conditions

        least, best, failures = CLEARLY_BETTER * tried(usual)[0], None, 0
        for thickness_nm in THICKNESSES_NM:
            if failures < 2 and not 0.7 < thickness_nm / usual.thickness_nm < 1.4:
                left, found = tried(Conditions.usual(self.sampling, thickness_nm))
                if left < least:
                    least, best, failures = left, found, 0
                elif thickness_nm > usual.thickness_nm:
                    failures += 1 if best is None else 2
        self._frames_taken += trials._frames_taken
        return best

    def _refined(self, model: Model, progress: Progress) -> tuple[Model, Misfit]:
        checked = self._checked(model)
        self.watch(model)
        for run in range(MOST_RUNS):
            share = part_of(progress, 1 - 0.2**run, 1 - 0.2 ** (run + 1))
            tried, found = self._further(model, run, share)
            gained = 1 - found.left / checked.left
            if gained > 0:
                model, checked = tried, found
                self.watch(model)
            if gained < WORTH_A_RUN:
                break
        return model, checked

    def _firmer(self, model: Model, checked: Misfit, progress: Progress) -> tuple[Model, Misfit]:
        tried, found = self._further(replace(model, sparsity=FIRMER * model.sparsity), 0, progress)
        better = found.left < BETTER_THAN_CHANCE * checked.left
        return (tried, found) if better else (model, checked)

    def _further(self, model: Model, seed: int, progress: Progress) -> tuple[Model, Misfit]:
        course = replace(self._course(self.exposures.seen, 1, LATER_RATE), tunes_from=0, seed=seed)
        (tried,) = self._run([(model, course)], progress)
        return tried, self._checked(tried)

    def _checked(self, model: Model) -> Misfit:
        return model.misfit(self.exposures, self.exposures.held_out, self.xp)

    def _finished(self, model: Model) -> Model:
        exposures = self.exposures
        frames = np.concatenate([exposures.seen, exposures.held_out, exposures.held_out])
        course = self._course(frames, LAST_STEPS, LAST_RATE)
        return self._run([(model, course)], part_of(self.progress, 0.9, 1))[0]

    @cached_property
    def _contrast(self) -> float:
        return float(np.quantile(self.exposures.contrasts, STRONG_QUANTILE))

    @property
    def _rate(self) -> float:
        """Steps that suit heavy columns would bury a faint specimen."""
        return RATE * float(np.clip((self._contrast / FULL_CONTRAST) ** 1.5, LEAST_RATE, 1))

    def _course(self, frames: Indices, length: float, rate: float) -> Course:
        count = len(self.exposures.places)
        batch = int(np.clip(count // BATCHES_A_PASS, FEWEST_IN_A_BATCH, MOST_IN_A_BATCH))
        steps = np.clip(PASSES * count // batch, FEWEST_STEPS, MOST_STEPS)
        if self.xp is not np:  # there a step takes as long with many frames as with few
            batch = max(batch, min(GPU_BATCH, count // FEWEST_BATCHES))
        return Course(frames, int(length * steps), min(batch, len(frames)), rate * self._rate)

    def _run(self, runs: list[tuple[Model, Course]], progress: Progress) -> list[Model]:
        """Take the runs side by side. They have the same number of steps."""
        descents = [Descent(model, self.exposures, course, self.xp) for model, course in runs]
        steps = runs[0][1].steps
        for step in range(steps):
            for descent in () if step % STEPS_A_ROUND else descents:
                descent.renew()
            if descents[1:]:
                each(Descent.step, descents, self.xp)
            else:
                descents[0].step()
            progress(step / steps)
        self._frames_taken += sum(steps * course.batch for _, course in runs)
        return [descent.model() for descent in descents]


def _mean(first: Model, second: Model) -> Model:
    return replace(
        first,
        conditions=Conditions.from_values((first.conditions.values + second.conditions.values) / 2),
        gain=(first.gain + second.gain) / 2,
        floor=(first.floor + second.floor) / 2,
        weights=(first.weights + second.weights) / 2,
    )


def _disagreement(first: Model, second: Model) -> float:
    """Return the share of noise in the variance of their mean phase."""
    one, other = first.phase, second.phase
    return float(np.var(one - other) / (np.var(one + other) + 1e-30))


def _liveliest_patch(exposures: Exposures) -> Exposures:
    """Return neighbouring frames that differ much from the mean, without any held-out one."""
    seen, places = exposures.seen, exposures.places[exposures.seen]
    contrast = exposures.contrasts[seen] ** 2
    patches = (
        np.argsort(np.abs(places - middle).max(axis=1), kind="stable")[:PATCH_FRAMES]
        for middle in places[:: -(-len(places) // 32)]
    )
    best = seen[max(patches, key=lambda patch: float(contrast[patch].sum()))]
    return exposures.some(best, np.arange(0, len(best), CHECKED_EVERY))
