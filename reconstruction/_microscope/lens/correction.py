"""Settle the lens from what was declared and what the frames show."""

import math
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from sparse4d._lens import DEFOCUS, Terms, in_words, terms_of
from sparse4d._optics import Optics, wavelength_nm
from sparse4d.reconstruction._detector.geometry import CalibrationDraft
from sparse4d.reconstruction._detector.rotation import Orientation, wrapped
from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._microscope.lens.gather import gather
from sparse4d.reconstruction._microscope.lens.model import PARTS, TURN, Fit, Lens
from sparse4d.reconstruction._microscope.lens.search import Evidence, matters
from sparse4d.reconstruction._numerics.workspace import Workspace

NO_PHASE_CONTRAST = "the bright-field disc shows no phase contrast that a lens would explain"
SAME_TURN_DEG, CLEAR_SIGMAS = 5, 3.5
DECLARED_TOLERANCE = 0.25  # of a declared term: a strong scatterer biases the fit by about that


@dataclass(frozen=True, eq=False)
class LensCorrection:
    """It changes no frame: the phase takes the lens from the calibration."""

    name: ClassVar[str] = "lens"
    alters_frames: ClassVar[bool] = False

    shown: Terms = field(default_factory=dict)
    """What the frames say, if anything."""
    orientation: Orientation | None = None
    """Found with a lens that is clearly not perfect."""
    disputed: Terms = field(default_factory=dict)
    """The declared terms, if the frames contradict them."""
    unchecked: str | None = None
    """Why they say nothing."""

    @classmethod
    def estimate(cls, samples: Samples, optics: Optics, work: Workspace) -> Self:
        known = samples.calibration
        if isinstance(evidence := gather(samples), str):
            return cls(unchecked=evidence)
        assert known.semiangle_mrad and known.voltage_kv
        scale = known.semiangle_mrad, wavelength_nm(known.voltage_kv)
        declared = terms_of(optics.defocus_nm, optics.aberrations)
        guess = Lens(flip=bool(known.flip)).changed([TURN], math.radians(known.rotation_deg or 0))
        guess = guess.with_terms(declared, *scale)
        fit, untuned = evidence.search([guess] if declared else [])
        if not untuned and not evidence.favours(fit.lens, None):
            return cls(unchecked=NO_PHASE_CONTRAST)
        lens, orientation = fit.lens, None
        if untuned:
            lens, orientation = _oriented(evidence, fit, guess, optics)
        elif math.cos(lens.values[TURN] - guess.values[TURN]) < 0:
            lens = lens.twin
        shown = lens.terms(*scale)
        stated = {term: declared.get(term, (0, 0)) for term in PARTS if _is_declared(term, optics)}
        rival = lens.with_terms({**shown, **stated}, *scale)
        apart = np.abs(rival.values - lens.values) - DECLARED_TOLERANCE * np.abs(rival.values)
        comparable = declared.keys() <= PARTS.keys()
        wrong = comparable and matters(apart.clip(0), 1.5) and evidence.favours(lens, rival)
        return cls(
            shown if untuned else {DEFOCUS: shown[DEFOCUS]}, orientation, stated if wrong else {}
        )

    @property
    def significant(self) -> bool:
        return self.orientation is not None

    def apply(self, samples: Samples) -> Samples:
        return samples

    def report(self, draft: CalibrationDraft) -> None:
        if self.unchecked:
            draft.cannot_check(self.name, self.unchecked)
            return
        shown = {
            term: (float(f"{size_nm:.3g}"), round(angle_deg, 1))
            for term, (size_nm, angle_deg) in self.shown.items()
            if size_nm or term == DEFOCUS
        }
        if self.disputed:
            stated = {term: value for term, value in self.disputed.items() if value[0]}
            draft.warnings.append(
                f"The declared lens ({in_words(stated) or 'no fault'}) is used, but the data say "
                f"{in_words(shown)}. The phase may be wrong; correct the lens, or leave it out to "
                "use the measured one."
            )
        elif self.significant and draft.values["defocus_nm"] is None:
            draft.warnings.append(
                f"The probe is not tuned: {in_words(shown)}. The phase is corrected for that, but "
                "the other images stay blurred. Focus and stigmate before the next scan."
            )
        defocus_nm = shown.pop(DEFOCUS)[0]
        if draft.values["defocus_nm"] is not None or not self.significant:
            draft.measured["defocus_nm"] = defocus_nm
        if draft.values["aberrations"] is not None:
            draft.measured |= {f"aberrations.{term}": value for term, value in shown.items()}
        if self.orientation:
            draft.offer("defocus_nm", defocus_nm, "measured")
            draft.offer("aberrations", shown, "measured")
            draft.reorient(self.orientation)


def _is_declared(term: str, optics: Optics) -> bool:
    return (optics.defocus_nm if term == DEFOCUS else optics.aberrations) is not None


def _oriented(
    evidence: Evidence, fit: Fit, guess: Lens, optics: Optics
) -> tuple[Lens, Orientation]:
    """Choose between a lens and its twin, and give it its last fit."""
    lens, error_deg = fit.lens, math.degrees(fit.errors[TURN])
    sign = evidence.sign_sigmas(lens)
    clear = abs(sign) > CLEAR_SIGMAS
    if not clear and optics.rotation_deg is None and matters(guess.values):
        clear, sign = True, float(lens.values[:TURN] @ guess.values[:TURN])
    lens = lens.twin if sign < 0 else lens
    found_deg, turn = math.degrees(lens.values[TURN]), None
    if optics.rotation_deg is not None and lens.flip == guess.flip:
        lens = lens.twin if abs(wrapped(found_deg - optics.rotation_deg)) > 90 else lens
        apart_deg = wrapped(math.degrees(lens.values[TURN]) - optics.rotation_deg)
        turn = guess.values[TURN] if abs(apart_deg) < max(SAME_TURN_DEG, 4 * error_deg) else None
    last = evidence.settled(lens, fit.errors, turn)
    if optics.rotation_deg is None:
        found_deg = math.degrees(last.values[TURN])
    return last, Orientation(wrapped(found_deg), last.flip, error_deg, bool(clear))
