"""The method from start to end: `joint`, the fit, the comparison of the two, and their blend."""

import time
from dataclasses import dataclass, replace

import numpy as np

from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._methods import joint
from sparse4d.reconstruction._methods.method import Recovered
from sparse4d.reconstruction._methods.multislice import wording
from sparse4d.reconstruction._methods.multislice.exposures import ExposureReader
from sparse4d.reconstruction._methods.multislice.fitting import USUAL_THICKNESS_NM, Fitted
from sparse4d.reconstruction._methods.multislice.model import Model
from sparse4d.reconstruction._methods.multislice.pictures import (
    parts_of,
    projected_phase,
    quality_of,
)
from sparse4d.reconstruction._methods.multislice.prediction import Predictor
from sparse4d.reconstruction._methods.multislice.result import IMAGE, Blend, Blended, Findings
from sparse4d.reconstruction._methods.multislice.sampling import Sampling
from sparse4d.reconstruction._methods.multislice.shares import Shares
from sparse4d.reconstruction._methods.multislice.tiles import fit_in_tiles, plan_tiles
from sparse4d.reconstruction._numerics.interpolation import local_gap
from sparse4d.reconstruction._numerics.workspace import Workspace

FEWEST_FRAMES = 48
FEWEST_BINS = 4  # along each axis
MOST_WINDOW = 192
MOST_GAP_WINDOWS = 0.4  # beyond it not even the probes' tails meet
CHECKED_EVERY = 13  # frames of a whole scan, which has none held out


def recover(samples: Samples, work: Workspace) -> Recovered:
    inpainted = joint.recover(samples, work.during(0, 0.05))
    work.preview(lambda: inpainted)
    thickness_nm = work.optics.thickness_nm or USUAL_THICKNESS_NM
    sampling = Sampling.of(samples.grid, samples.calibration, thickness_nm)
    if hindrance := _hindrance(samples, sampling):
        warning = f"No multislice model can be fitted: {hindrance}. {wording.FALLBACK}"
        return Blended(samples, inpainted, Findings(warnings=(warning,)))
    reader, count = ExposureReader(samples, sampling), len(samples.positions)
    held_out = samples.held_out if len(samples.held_out) else np.arange(0, count, CHECKED_EVERY)
    maker = _Maker(reader, inpainted, work, time.perf_counter())
    tiles, fitting = plan_tiles(reader, work.budget_bytes), work.during(0.05, 0.9)
    fitted = fit_in_tiles(reader, tiles, held_out, thickness_nm, fitting, maker.preview)
    return maker.result(fitted, work.during(0.9, 1))


def _hindrance(samples: Samples, sampling: Sampling) -> str | None:
    gap_nm = local_gap(samples.nearest, samples.shape) * sampling.step_nm
    if len(samples.positions) < FEWEST_FRAMES:
        return f"it takes at least {FEWEST_FRAMES} frames"
    if gap_nm > MOST_GAP_WINDOWS * sampling.window * sampling.pixel_nm:
        return (
            f"the probe is {sampling.probe_nm:.2g} nm wide and the positions are {gap_nm:.2g} nm "
            "apart, so neighbouring frames do not see the same atoms"
        )
    if sampling.window > MOST_WINDOW:
        return f"the probe, {sampling.probe_nm:.2g} nm wide, is too wide; use less defocus"
    disc = sampling.aperture_per_nm
    if any(
        (abs(b.per_nm.mean(axis=1)) < disc).sum() < FEWEST_BINS
        for b in (sampling.rows, sampling.columns)
    ):
        return f"fewer than {FEWEST_BINS} of the pixels that were read lie across the disc"
    return None


@dataclass(frozen=True, eq=False)
class _Maker:
    reader: ExposureReader
    inpainted: Recovered
    work: Workspace
    started: float

    def preview(self, model: Model) -> None:
        unhurried = replace(self.work, progress=lambda _: self.work.progress(0))
        self.work.preview(lambda: self.result(Fitted(model, model), unhurried))

    def result(self, fitted: Fitted, work: Workspace) -> Recovered:
        samples, model, blend, shares = self.reader.samples, fitted.model, None, None
        seconds, passes = (
            time.perf_counter() - self.started,
            fitted.frames_taken / len(samples.asked),
        )
        standard = work.image_weights()
        if len(samples.held_out) and standard is not None:
            predictor = Predictor(self.reader, work)
            prediction = predictor.as_measured(model, fitted.blind)
            shares = Shares.weigh(prediction, self.inpainted, samples, standard)
            if shares.overall:
                in_focus = predictor.in_focus(model) if model.sampling.terms else None
                blend = Blend(prediction, shares, in_focus)
        findings = Findings(fit=wording.summary(model, shares, passes, seconds))
        image = projected_phase(model, samples.shape)
        if fitted.halves:
            quality = quality_of(fitted.halves, model.sampling.places(samples.positions))
            warnings = wording.doubts(fitted, shares, quality, image[tuple(samples.nearest.T)])
            findings = Findings(fit=findings.fit, quality=quality, warnings=warnings)
        pictures = {IMAGE: image} | parts_of(model, samples.shape)
        return Blended(samples, self.inpainted, findings, pictures, blend)
