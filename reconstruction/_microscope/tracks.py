"""The stage's track during one exposure: from its own frames, or against earlier ones."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import legendre
from scipy.spatial import KDTree

from sparse4d.reconstruction._microscope.features import Floats
from sparse4d.reconstruction._microscope.matching import likely_shifts
from sparse4d.reconstruction._microscope.motion import LOST, Trial
from sparse4d.reconstruction._microscope.neighbours import Misses
from sparse4d.reconstruction._numerics.slices import Indices

TERMS = 4  # a cubic in time
_FRAMES_A_TERM = 400
_LEAST_ROUGHNESS = 0.1  # of a term's variance, between neighbours
_ROUGHNESS_FRAMES = 2048
_SLABS = 8  # of time, which are matched to each other
_UNMATCHED = 0.6  # of what an exposure's own frames predict of each other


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
    """An exposure on a track, after some frames that stay where they are."""

    fixed: Floats
    exposure: Exposure
    track: Track
    free: Floats
    """(terms, ways): the mixtures of the track's terms that may change."""

    @cached_property
    def positions(self) -> Floats:
        moved = self.exposure.positions + self.track.at(self.exposure.places)
        return np.concatenate([self.fixed, moved])

    @property
    def stays_in_view(self) -> bool:
        field_px = np.ptp(self.exposure.positions, axis=0).max()
        return bool(np.ptp(self.track.at(self.exposure.places), axis=0).max() < field_px / 2)

    def ways(self, misses: Misses) -> Floats:
        count = self.free.shape[1]
        ways = np.zeros((len(self.positions), 2, 2 * count), np.float32)
        basis = self.track.basis(self.exposure.places) @ self.free
        ways[len(self.fixed) :, 0, :count] = ways[len(self.fixed) :, 1, count:] = basis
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
    features, count = np.concatenate([earlier.features, exposure.features]), len(earlier.places)
    best = _Drifting(earlier.positions, exposure, assumed, np.eye(TERMS, 1))
    trial = Trial.of(features, best.positions, witnesses=count)
    both = np.split(np.arange(len(features)), [count])
    shifts = [np.zeros(2), *likely_shifts(features, best.positions, both)]
    guesses = [best.on(assumed.plus(0, shift)) for shift in shifts]
    for guess in guesses:
        apart = np.hypot(*(guess.track.terms[0] - best.track.terms[0]))
        if guess is guesses[0] or apart > trial.predictor.length / 2:
            best, trial = _better(best, guess, trial)
    terms = int(np.clip(len(exposure.places) // _FRAMES_A_TERM, 2, TERMS))
    best, trial = _better(best, replace(best, free=np.eye(TERMS, terms)), trial)
    among_earlier = Trial.of(earlier.features, earlier.positions).missed(earlier.positions)
    explained = 1 - trial.missed(best.positions)
    return best.track, among_earlier > LOST or explained > _UNMATCHED * (1 - among_earlier)


def _better(best: _Drifting, guess: _Drifting, trial: Trial) -> tuple[_Drifting, Trial]:
    fitted, suited = trial.fit(guess)
    return (fitted, suited) if suited.prefers(fitted.positions, best.positions) else (best, trial)
