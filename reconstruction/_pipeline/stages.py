"""The stages in their order. Live images, a forecast and the final images all come from here."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

from sparse4d._measurement import Measurement
from sparse4d._methods import METHODS, Method
from sparse4d._optics import Optics
from sparse4d._settings import Settings
from sparse4d.reconstruction._detector.calibrate import calibrate, samples_of, with_new_frames
from sparse4d.reconstruction._detector.findings import DetectorFindings
from sparse4d.reconstruction._detector.frames import checked
from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._images.imager import Imager
from sparse4d.reconstruction._images.readings import object_wave, read_detectors
from sparse4d.reconstruction._images.wdd_response import response
from sparse4d.reconstruction._methods.method import Recovered, State, recover
from sparse4d.reconstruction._microscope.correction import Correction
from sparse4d.reconstruction._microscope.corrections import correct
from sparse4d.reconstruction._numerics.slices import Repeatable
from sparse4d.reconstruction._numerics.threads import single_threaded_blas
from sparse4d.reconstruction._numerics.workspace import Workspace
from sparse4d.reconstruction._pipeline.previews import Previews, Show
from sparse4d.reconstruction._pipeline.revision import Revision, assemble
from sparse4d.reconstruction._trust.quality import Verdict, judge

Recover = Callable[[Samples, Workspace], Recovered]


@dataclass(frozen=True, eq=False)
class Findings:
    """What the frames say about the detector and the microscope, and the images that allows."""

    detector: DetectorFindings
    corrections: list[Correction]
    imager: Imager
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Stages:
    findings: Findings
    samples: Samples
    recovered: Recovered
    verdict: Verdict
    revision: Revision


@single_threaded_blas()
def run_stages(
    measurement: Measurement,
    optics: Optics,
    work: Workspace,
    *,
    state: State | None = None,
    stand_in: Recover | None = None,
    earlier: Stages | None = None,
    show: Show | None = None,
) -> Stages:
    """Make every image by the method of `work.settings`, or from its saved `state`.

    During a scan a quick `stand_in` takes the method's place, and the findings may be kept from
    an `earlier` run on the first of these frames. `show` is given a slow method's previews.
    """
    method, live = METHODS[work.settings.method], stand_in is not None
    if earlier:
        findings, samples = _grown(earlier, checked(measurement), work)
    else:
        detector, draft, samples = calibrate(checked(measurement), optics, work)
        with ThreadPoolExecutor(1) as meanwhile:
            if method.recovers and not live:
                meanwhile.submit(_prepare_phase, samples, work.settings)
            samples, corrections = correct(samples, draft, optics, work.during(0.02, 0.05))
        imager = Imager.of_all(samples, work.settings, live)
        findings = Findings(detector, corrections, imager, draft.settled()[1])
        samples = replace(samples, frames=replace(samples.frames, remembered={} if live else None))
    work.progress(0.05)
    split, progress = 0.9 if method.fits else 0.1, Repeatable(work.progress)
    work = replace(work, progress=progress, optics=optics)
    imaged = partial(_imaged, method.live if live else method, findings, samples)
    weights = partial(findings.imager.standard_weights, samples)
    lent = replace(work.during(0.05, split), image_weights=weights)
    if show:
        in_passing = replace(work, progress=lambda _: progress.repeat())
        previews = Previews(lambda so_far: imaged(so_far, in_passing).revision, show)
        lent = replace(lent, preview=previews)
    recovered = stand_in(samples, lent) if stand_in else recover(method, samples, lent, state)
    return imaged(recovered, work.during(split, 0.98))


def _prepare_phase(samples: Samples, settings: Settings) -> None:
    """Fill WDD's caches while the search for faults, which keeps to one core, goes on.

    If that changes the geometry, or if this fails, the phase makes its detectors itself.
    """
    if (imager := Imager.of_all(samples, settings)).has_wave:
        response(imager.wdd)


def _imaged(
    method: Method, findings: Findings, samples: Samples, recovered: Recovered, work: Workspace
) -> Stages:
    imager, warnings = findings.imager, findings.warnings
    readings = read_detectors(imager, samples, recovered)
    wave = object_wave(imager, samples, recovered, readings, work)
    verdict = judge(imager, samples, recovered, readings, wave)
    values = None if wave is None else wave.values
    made = assemble(method, work, samples, recovered, imager, readings, values, verdict, warnings)
    return Stages(findings, samples, recovered, verdict, made)


def _grown(earlier: Stages, measurement: Measurement, work: Workspace) -> tuple[Findings, Samples]:
    detector = with_new_frames(earlier.findings.detector, measurement)
    samples = samples_of(measurement, detector, earlier.samples.calibration, work.xp)
    frames = replace(samples.frames, remembered=earlier.samples.frames.remembered)
    samples = replace(samples, frames=frames)
    for correction in earlier.findings.corrections:
        samples = correction.apply(samples)
    return replace(earlier.findings, detector=detector), samples
