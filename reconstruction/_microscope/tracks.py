"""The stage's track during one exposure: from its own frames, or against earlier ones."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import legendre
from scipy.spatial import KDTree

from sparse4d.reconstruction._microscope.features import Floats
from sparse4d.reconstruction._microscope.matching import likely_shifts
from sparse4d.reconstruction._microscope.motion import FEWEST_FRAMES, LOST, Trial
from sparse4d.reconstruction._microscope.neighbours import NEIGHBOURS, Misses
from sparse4d.reconstruction._numerics.slices import Indices

TERMS = 4  # a cubic in time
_FRAMES_A_TERM = 400
_LEAST_ROUGHNESS = 0.1  # of a term's variance, between neighbours
_ROUGHNESS_FRAMES = 2048
_GAP_FRAMES = 256
_CLOSER, _AMONG = 0.8, 1.5  # ratios of gaps
_SLABS = 8  # of time, which are matched to each other
_UNMATCHED = 0.35  # of the variance: missed beyond what an exposure's own frames miss
_AS_ALIKE = 1.5  # a ratio of squared misses
_UNTELLING = 0.75  # frames that miss this much of each other show a shift at best


@dataclass(frozen=True)
class Track:
    """True minus asked position, as a Legendre series in the place on the list."""

    first: int
    last: int
    terms: Floats = field(default_factory=lambda: np.zeros((TERMS, 2)))

    def basis(self, places: Indices) -> Floats:
        """Beyond the frames that it was fitted to, the track keeps its mean speed."""
        time = 2 * (places - self.first) / max(self.last - self.first, 1) - 1
        basis: Floats = legendre.legvander(np.clip(time, -1, 1), TERMS - 1)
        basis[:, 1] = time
        return basis

    def at(self, places: Indices) -> Floats:
        return self.basis(places) @ self.terms

    @property
    def start(self) -> Floats:
        return np.asarray(self.at(np.array([self.first]))[0])

    @property
    def end(self) -> Floats:
        return np.asarray(self.at(np.array([self.last]))[0])

    def plus(self, term: int, amount: Floats) -> Self:
        return replace(self, terms=self.terms + np.outer(np.eye(TERMS)[term], amount))


class Exposure(NamedTuple):
    features: Floats
    positions: Floats
    places: Indices

    @property
    def still(self) -> Track:
        return Track(int(self.places.min()), int(self.places.max()))


@dataclass(frozen=True)
class _Drifting:
    """An exposure on a track, with some frames that stay where they are."""

    fixed: Floats
    exposure: Exposure
    track: Track
    free: Floats
    """(terms, ways): the mixtures of the track's terms that may change."""
    leads: bool = False
    """Its frames come before the fixed ones, not after them."""

    @cached_property
    def positions(self) -> Floats:
        moved = self.exposure.positions + self.track.at(self.exposure.places)
        return np.concatenate([moved, self.fixed] if self.leads else [self.fixed, moved])

    @property
    def stays_in_view(self) -> bool:
        field_px = np.ptp(self.exposure.positions, axis=0).max()
        return bool(np.ptp(self.track.at(self.exposure.places), axis=0).max() < field_px / 2)

    def ways(self, misses: Misses) -> Floats:
        count = self.free.shape[1]
        ways = np.zeros((len(self.positions), 2, 2 * count), np.float32)
        basis = self.track.basis(self.exposure.places) @ self.free
        own = slice(len(basis)) if self.leads else slice(len(self.fixed), None)
        ways[own, 0, :count] = ways[own, 1, count:] = basis
        return ways

    def stepped(self, step: Floats, misses: Misses) -> Self:
        return self.on(
            replace(self.track, terms=self.track.terms + self.free @ step.reshape(2, -1).T)
        )

    def on(self, track: Track) -> Self:
        return replace(self, track=track)


def revealed_terms(positions: Floats, places: Indices) -> Floats:
    """Return (terms, ways): the drifts that set neighbours apart.

    Any other only distorts the image smoothly, and a specimen may look like that by itself.
    """
    count = int(np.clip(len(places) // _FRAMES_A_TERM, 1, TERMS - 1))
    drawn = slice(None, None, 1 + len(places) // _ROUGHNESS_FRAMES)
    positions, places = positions[drawn], places[drawn]
    basis = Track(int(places.min()), int(places.max())).basis(places)[:, 1 : 1 + count]
    basis /= basis.std(axis=0)
    around = KDTree(positions).query(positions[::4], 5)[1]
    rough = basis[around[:, 0]] - basis[around[:, 1:]].mean(axis=1)
    roughness, ways = np.linalg.eigh(rough.T @ rough / len(rough))
    terms: Floats = np.eye(TERMS)[:, 1 : 1 + count] @ ways[:, roughness > _LEAST_ROUGHNESS]
    return terms


def own_track(exposure: Exposure, free: Floats) -> Track:
    """Return the track that the exposure's own frames show, if significant. Its mean is zero."""
    still = _Drifting(np.zeros((0, 2)), exposure, exposure.still, free)
    trial, start = Trial.of(exposure.features, still.positions), still
    suspicious, misses = trial.screen(still)
    if np.mean(misses.errors**2) > LOST:
        slabs = np.array_split(np.argsort(exposure.places), _SLABS)
        shifts = likely_shifts(exposure.features, exposure.positions, slabs)
        guesses = [still.on(still.track.plus(1, shift * _SLABS / 2)) for shift in shifts]
        guesses = [guess for guess in guesses if guess.stays_in_view]
        start = min([still, *guesses], key=lambda guess: trial.missed(guess.positions))
    if start is still and not suspicious:
        return still.track
    best, trial = trial.fit(start)
    shown = best.stays_in_view and trial.prefers(best.positions, still.positions)
    return best.track if shown else still.track


def registered(exposure: Exposure, assumed: Track, earlier: Exposure) -> tuple[Track, bool]:
    """Return the track that lays an exposure on the `earlier` frames, and whether they match."""
    placed = exposure.positions + assumed.at(exposure.places)
    features = np.concatenate([earlier.features, exposure.features])
    both = np.split(np.arange(len(features)), [len(earlier.places)])
    shifts = likely_shifts(features, np.vstack([earlier.positions, placed]), both)
    leads, earlier = _outnumbered(earlier, placed)
    witnesses, others = (exposure, earlier) if leads else (earlier, exposure)
    best = _Drifting(earlier.positions, exposure, assumed, np.eye(TERMS, 1), leads)
    features = np.concatenate([witnesses.features, others.features])
    trial = Trial.of(features, best.positions, witnesses=len(witnesses.places))
    guesses = [best.on(assumed.plus(0, shift)) for shift in shifts]
    best, trial = _better(best, best, trial)
    for guess in guesses:
        if np.hypot(*(guess.track.terms[0] - best.track.terms[0])) > trial.predictor.length / 2:
            other, suited = _better(best, guess, trial)
            if other is not best and not _is_a_period_away(other, best, witnesses, suited):
                best, trial = other, suited
    if best.track is not assumed:  # a predictor that suited the mismatch stops short of the shift
        for _ in range(2):
            best, trial = trial.retuned(best.positions).fit(best)
    own = Trial.of(witnesses.features, witnesses.positions).typically_missed(witnesses.positions)
    if own < _UNTELLING:
        terms = int(np.clip(len(others.places) // _FRAMES_A_TERM, 2, TERMS))
        best, trial = _better(best, replace(best, free=np.eye(TERMS, terms)), trial)
    return best.track, trial.typically_missed(best.positions) < own + _UNMATCHED


def _is_a_period_away(new: _Drifting, old: _Drifting, witnesses: Exposure, trial: Trial) -> bool:
    """Return whether the `witnesses` match themselves about as well across the same shift.

    New positions fill the gaps, where they are hardest to predict. A lattice vector away they lie
    at random, so a crystal that has not moved seems to match better there.
    """
    at, shift = witnesses.positions, new.track.terms[0] - old.track.terms[0]
    copy = _Drifting(at, witnesses, witnesses.still.plus(0, shift), np.eye(TERMS, 1))
    itself = Trial.of(np.tile(witnesses.features, (2, 1)), copy.positions, witnesses=len(at))
    period, suited = itself.fit(copy)  # the stage may have moved a little as well
    if np.hypot(*(period.track.terms[0] - shift)) < np.hypot(*shift) / 8:
        copy, itself = period, suited
    match = trial.retuned(new.positions).typically_missed(new.positions)
    return itself.typically_missed(copy.positions) < min(_AS_ALIKE * match, (1 + match) / 2)


def _outnumbered(earlier: Exposure, new: Floats) -> tuple[bool, Exposure]:
    """Return whether the `new` positions lie closer, and then only the earlier frames among them.

    The closer frames must predict the others: a sparse survey says little about what follows it.
    """
    some = new[:: 1 + len(new) // _GAP_FRAMES]
    gap = np.median(_gaps(some, new))
    if gap > _CLOSER * np.median(_gaps(some, earlier.positions)):
        return False, earlier
    gaps = _gaps(earlier.positions, new)
    near = gaps <= max(_AMONG * gap, np.sort(gaps)[FEWEST_FRAMES - 1])
    return True, Exposure(earlier.features[near], earlier.positions[near], earlier.places[near])


def _gaps(around: Floats, positions: Floats) -> Floats:
    """Return a measure of how far apart `positions` lie near each of `around`."""
    return np.asarray(KDTree(positions).query(around, [NEIGHBOURS])[0][:, 0])


def _better(best: _Drifting, guess: _Drifting, trial: Trial) -> tuple[_Drifting, Trial]:
    fitted, suited = trial.fit(guess)
    return (fitted, suited) if suited.prefers(fitted.positions, best.positions) else (best, trial)
