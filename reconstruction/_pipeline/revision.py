"""Put one set of images together with its report."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._dose import dose_map
from sparse4d._methods import METHODS, Method
from sparse4d._report import Report
from sparse4d._settings import BUILT_IN_IMAGES, NOT_OF_THE_SPECIMEN
from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._device import Array, to_host
from sparse4d.reconstruction._images.imager import COMPONENTS, Imager
from sparse4d.reconstruction._images.readings import Readings
from sparse4d.reconstruction._methods.method import Recovered
from sparse4d.reconstruction._numerics.workspace import Workspace
from sparse4d.reconstruction._trust.advice import advice, why_not_judged
from sparse4d.reconstruction._trust.modelling import Modelling
from sparse4d.reconstruction._trust.quality import Verdict

Images = dict[str, NDArray[np.float32]]


@dataclass(frozen=True, eq=False)
class Revision:
    images: Images
    """By name. NaN stands where there is no estimate."""
    report: Report
    measured: NDArray[np.bool_]
    """Which positions of the scan have a frame."""
    mean_pattern: NDArray[np.float32]
    recorded: Images
    """For each image that one frame can give: its raw values, ordered as `image[measured]`."""
    _model: dict[str, NDArray[Any]] = field(default_factory=dict, repr=False, kw_only=True)
    """The slices and the probe, if the report has a `fit`."""


def warned(report: Report, *warnings: str) -> Report:
    return report.model_copy(update={"warnings": (*warnings, *report.warnings)})


def made_on(revision: Revision, device: str, warnings: tuple[str, ...]) -> Revision:
    report = warned(revision.report, *warnings).model_copy(update={"device": device})
    return replace(revision, report=report)


def detector_images(method: Method, imager: Imager, samples: Samples, readings: Readings) -> Images:
    """Return the detector images and the centre of mass on the whole scan."""
    coverage = samples.coverage
    named = imager.named(coverage.on_scan(readings.images))
    if coverage.empty.any():
        for name, image in named.items():
            if name in COMPONENTS or not method.recovers:
                image[coverage.blank] = np.nan if name in COMPONENTS else 0
    return named


def recorded_values(imager: Imager, samples: Samples, readings: Readings) -> Images:
    values = readings.measured
    if samples.frames.scale is not None:
        values = values / samples.frames.scale
    named = imager.named(samples.coverage.recorded(values))
    return named | imager.polar(named)


def assemble(
    method: Method,
    work: Workspace,
    samples: Samples,
    recovered: Recovered,
    imager: Imager,
    readings: Readings,
    wave: Array | None,
    verdict: Verdict,
    warnings: tuple[str, ...],
) -> Revision:
    coverage, measurement = samples.coverage, samples.coverage.measurement
    named, omitted = detector_images(method, imager, samples, readings), imager.detectors.omitted
    within = None if coverage.inside is None else coverage.shown
    derived = imager.derived(named, wave, within)
    named |= imager.polar(named) | derived
    made = {name: image.astype(np.float32, copy=False) for name, image in named.items()}
    if not coverage.shown.all():
        for image in made.values():
            image[~coverage.shown] = np.nan
    recovers = method.recovers and coverage.ratio < 1
    if verdict.uncertainty is None:
        omitted = omitted | {"uncertainty": why_not_judged(samples, recovers)}
    else:
        made["uncertainty"] = coverage.on_scan(verdict.uncertainty[None])[0]

    measured = coverage.measured
    exposed = measurement.positions if measurement.exposed is None else measurement.exposed
    made["dose"], dose_unit = dose_map(exposed, measured.shape, work.optics, measurement.dwell_ms)
    made["sampled"] = measured.astype(np.float32)
    images = {name: made.pop(name) for name in BUILT_IN_IMAGES if name in made} | made
    units = {name: imager.unit(name) for name in images}
    leads = bool(recovered.fit and recovered.fit.model_share >= 0.5)
    modelling = Modelling(METHODS[work.settings.method].model_based, leads)
    report = Report(
        method=method.name,
        frames_used=len(samples.positions),
        images=tuple(images),
        units=units | {"dose": dose_unit},
        omitted=omitted,
        calibration=samples.calibration,
        quality=verdict.quality,
        fit=recovered.fit,
        warnings=(*advice(samples, recovers, verdict, modelling), *recovered.warnings, *warnings),
    )
    images, report = with_own_images(method, samples, recovered, images, report)
    recorded = recorded_values(imager, samples, readings)
    model = recovered.learned() if recovered.fit else {}
    return Revision(images, report, measured, samples.mean, recorded, _model=model)


def with_own_images(
    method: Method, samples: Samples, recovered: Recovered, images: Images, report: Report
) -> tuple[Images, Report]:
    """Add the method's own images to those of the detectors, and tag what rests on a model."""
    offered, coverage = recovered.own_images(), samples.coverage
    # A virtual detector keeps its name, even if a method has since taken the same.
    taken = {name.lower() for name in (*images, *report.omitted)}
    own = {name: image for name, image in offered.items() if name not in taken}
    images = dict(images)
    for name, image in own.items():
        images[name] = coverage.on_scan(to_host(image.values)[None])[0].astype(np.float32)
        images[name][~coverage.shown] = np.nan
    share = recovered.fit.model_share if recovered.fit else bool(offered)
    modelled: Iterable[str] = (images if share else own) if method.model_based else ()
    changes = {
        "images": tuple(images),
        "units": report.units | {name: image.unit for name, image in own.items()},
        "quality": report.quality | {n: q for n, q in recovered.own_quality().items() if n in own},
        "model_based": tuple(name for name in modelled if name not in NOT_OF_THE_SPECIMEN),
    }
    return images, report.model_copy(update=changes)
