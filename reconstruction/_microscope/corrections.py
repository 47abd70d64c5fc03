"""The corrections, in the order in which they are found and applied."""

from dataclasses import replace

from sparse4d._methods import METHODS
from sparse4d._optics import Optics
from sparse4d.reconstruction._detector.calibrate import measure_orientation
from sparse4d.reconstruction._detector.geometry import CalibrationDraft
from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._microscope.correction import Correction
from sparse4d.reconstruction._microscope.current import Current
from sparse4d.reconstruction._microscope.drift import Drift
from sparse4d.reconstruction._microscope.lag import Lag
from sparse4d.reconstruction._microscope.lens.correction import LensCorrection
from sparse4d.reconstruction._microscope.unchecked import SWITCHED_OFF, UNALTERED
from sparse4d.reconstruction._numerics.workspace import Workspace

CORRECTIONS: tuple[type[Correction], ...] = (Drift, Lag, Current, LensCorrection)


def correct(
    samples: Samples, draft: CalibrationDraft, optics: Optics, work: Workspace
) -> tuple[Samples, list[Correction]]:
    """Return the corrected samples, and the corrections that were applied. All enter `draft`."""
    applied = []
    for kind in CORRECTIONS:
        if kind.name not in work.settings.correct:
            draft.cannot_check(kind.name, SWITCHED_OFF)
        elif kind.alters_frames and not METHODS[work.settings.method].recovers:
            draft.cannot_check(kind.name, UNALTERED)
        else:
            found = kind.estimate(samples, optics, work)
            found.report(draft)
            if found.significant:
                before, samples = samples.positions, found.apply(samples)
                applied.append(found)
                if samples.positions is not before:  # wrong positions show a wrong rotation
                    measure_orientation(samples, draft, optics, work.settings.com_radius_px)
        samples = replace(samples, calibration=draft.settled()[0])
    return samples, applied
