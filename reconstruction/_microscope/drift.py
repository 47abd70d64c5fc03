"""The stage's drift: within an exposure, up to an extension, and from pass to pass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from sparse4d._measurement import Measurement, VisitingOrder
from sparse4d._optics import Optics
from sparse4d.reconstruction._detector.frames import FrameTable
from sparse4d.reconstruction._detector.geometry import CalibrationDraft
from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._microscope.features import Features, Floats, features_of
from sparse4d.reconstruction._microscope.motion import FEWEST_FRAMES
from sparse4d.reconstruction._microscope.tracks import (
    Exposure,
    Track,
    own_track,
    registered,
    revealed_terms,
)
from sparse4d.reconstruction._microscope.unchecked import FEATURELESS, NO_CLOCK, ROW_BY_ROW, TOO_FEW
from sparse4d.reconstruction._numerics.slices import Indices
from sparse4d.reconstruction._numerics.workspace import Workspace

_NOTABLE_MARGIN = 0.05  # of the field's side


@dataclass(frozen=True)
class Drift:
    name: ClassVar[str] = "drift"
    alters_frames: ClassVar[bool] = True

    tracks: tuple[Track, ...] = ()
    """One for each exposure that has frames."""
    is_later_pass: bool = False
    unchecked: str | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def estimate(cls, samples: Samples, optics: Optics, work: Workspace) -> Self:
        order, first_pass = samples.order, _first_pass(samples)
        if order is None:
            return cls(unchecked=NO_CLOCK)
        if len(samples.positions) < FEWEST_FRAMES:
            return cls(unchecked=TOO_FEW)
        parts = _exposures(order)
        free = [_revealed(samples.positions[part], order.places[part]) for part in parts]
        unchecked = None if free[0].size else ROW_BY_ROW
        if unchecked and len(parts) == 1 and first_pass is None:
            return cls(unchecked=unchecked)
        exposures = _read(samples, order, parts)
        if not exposures:
            return cls(unchecked=FEATURELESS)
        if first_pass is not None:
            free.insert(0, _revealed(exposures[0].positions, exposures[0].places))
        tracks, unmatched = _tracks(exposures, free)
        tracks = tracks[first_pass is not None :]
        warnings = [_unmatched_warning(first_pass is not None)] if unmatched else []
        warnings += _margin_warning(tracks, samples.shape, first_pass is not None)
        return cls(tuple(tracks), first_pass is not None, unchecked, tuple(warnings))

    @property
    def significant(self) -> bool:
        return any(track.terms.any() for track in self.tracks)

    def apply(self, samples: Samples) -> Samples:
        if samples.order is None:
            return samples
        shifts = np.tile(self.tracks[-1].end, (len(samples.positions), 1))
        for track, part in zip(self.tracks, _exposures(samples.order), strict=False):
            shifts[part] = track.at(samples.order.places[part])
        return replace(samples, positions=samples.positions + shifts)

    def report(self, draft: CalibrationDraft) -> None:
        draft.warnings += self.warnings
        total = self.tracks[-1].end - self.tracks[0].start if self.tracks else np.zeros(2)
        step_nm = draft.values["scan_step_nm"]
        if self.unchecked:
            draft.cannot_check(self.name, self.unchecked)
        if total.any() or not self.unchecked:
            draft.looked_for("drift_px", _pair(total, 2))
            if step_nm:
                draft.looked_for("drift_nm", _pair(total * step_nm, 6))
        if self.is_later_pass:
            draft.looked_for("pass_offset_px", _pair(self.tracks[0].terms[0], 2))


def _pair(values: Floats, decimals: int) -> tuple[float, ...] | None:
    return tuple(values.round(decimals).tolist()) if values.any() else None


def _first_pass(samples: Samples) -> Measurement | None:
    first = samples.coverage.measurement.first_pass
    return first if first and len(first.positions) >= FEWEST_FRAMES else None


def _exposures(order: VisitingOrder) -> list[Indices]:
    numbers = np.searchsorted(order.starts, order.places, side="right")
    return [np.flatnonzero(numbers == number) for number in np.unique(numbers)]


def _revealed(positions: Floats, places: Indices) -> Floats:
    return revealed_terms(positions, places) if len(places) >= FEWEST_FRAMES else np.zeros((0, 0))


def _read(samples: Samples, order: VisitingOrder, parts: list[Indices]) -> list[Exposure]:
    """Return the series' first pass, if this is a later one, and then each exposure."""
    if (read := features_of(samples)) is None:
        return []
    reader, features = read
    positions, places = samples.positions, order.places
    if (first_pass := _first_pass(samples)) is not None:
        earlier, visits = reader(_frames(first_pass, samples.frames)), first_pass.order
        lit, count = np.flatnonzero(earlier.lit), len(positions)
        features = Features(*(np.concatenate(both) for both in zip(features, earlier, strict=True)))
        on_rows = first_pass.positions - (samples.coverage.rows.start, 0)
        positions = np.concatenate([positions, on_rows])
        places = np.concatenate([places, visits.places if visits else np.arange(len(on_rows))])
        parts = [count + lit, *parts]
    telling = features.telling()
    if not (telling.size and len(parts[0])):
        return []
    return [Exposure(telling[part], positions[part], places[part]) for part in parts]


def _frames(measurement: Measurement, like: FrameTable) -> FrameTable:
    indices, positions = np.arange(len(measurement.positions)), measurement.positions
    return FrameTable(
        measurement.frames, indices, positions.astype(np.intp), like.correction, like.xp
    )


def _tracks(exposures: list[Exposure], free: list[Floats]) -> tuple[list[Track], bool]:
    """Return each exposure's track, and whether one of them matches nothing before it."""
    tracks: list[Track] = []
    placed: list[Exposure] = []
    unmatched = False
    for exposure, terms in zip(exposures, free, strict=True):
        track = own_track(exposure, terms) if terms.size else exposure.still
        if tracks:
            track = track.plus(0, tracks[-1].end - track.start)
            earlier = Exposure(*map(np.concatenate, zip(*placed, strict=True)))
            if min(len(exposure.places), len(earlier.places)) >= FEWEST_FRAMES:
                track, matches = registered(exposure, track, earlier)
                unmatched |= not matches
        tracks.append(track)
        placed.append(exposure._replace(positions=exposure.positions + track.at(exposure.places)))
    return tracks, unmatched


def _unmatched_warning(is_later_pass: bool) -> str:
    cause = "The specimen has changed, or moved by more than a quarter of the field."
    if is_later_pass:
        return f"This pass does not match the first, so it may not be registered to it. {cause}"
    return (
        f"An extension does not match the scan before it, so the images mix two views. {cause} "
        "Extending again will not help; start a new acquisition."
    )


def _margin_warning(tracks: Sequence[Track], shape: tuple[int, int], later: bool) -> list[str]:
    """An extension leaves no margin bare: the scan before it has covered that."""
    track = tracks[0]
    reach = np.maximum(np.abs(track.start), np.abs(track.end))
    if (reach <= _NOTABLE_MARGIN * np.array(shape)).all():
        return []
    return [
        f"The stage drifted by up to {reach.max():.0f} positions from "
        f"{'the first pass' if later else 'its mean place'}. That is corrected, but a margin up "
        "to that wide had few frames or none, so do not trust it. Let the stage settle."
    ]
