"""What the detectors and the phase read in a method's result."""

from dataclasses import dataclass

import numpy as np

from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._device import Array
from sparse4d.reconstruction._images.edges import faded
from sparse4d.reconstruction._images.fields import filled
from sparse4d.reconstruction._images.imager import Imager
from sparse4d.reconstruction._images.wdd_exact import exact_wave
from sparse4d.reconstruction._images.wigner import Frequencies, Probe
from sparse4d.reconstruction._methods import interpolate
from sparse4d.reconstruction._methods.method import Recovered
from sparse4d.reconstruction._numerics.slices import spans
from sparse4d.reconstruction._numerics.threads import THREADS, stream
from sparse4d.reconstruction._numerics.workspace import Workspace

_IMAGE_COPIES = 4  # what projecting and transforming one image takes


@dataclass(frozen=True)
class Readings:
    """What an imager's `matrix` reads, each with the detectors along its first axis."""

    images: Array
    measured: Array
    """In each frame."""
    predicted: Array | None
    """For each held-out frame, without it."""


@dataclass(frozen=True)
class Wave:
    values: Array
    """The object, on the whole scan."""
    measured: Array | None = None
    predicted: Array | None = None
    """(the phase's detectors, held out): what they read, and what the other frames predict."""


def read_detectors(imager: Imager, samples: Samples, recovered: Recovered) -> Readings:
    xp, exact = samples.frames.xp, recovered.is_raw and not imager.live
    measured = samples.frames.measure(imager.matrix, np.float64 if exact else np.float32)
    if not measured.size:
        return Readings(xp.zeros((0, *samples.shape), np.float32), measured.T, None)
    weights, predicted = xp.asarray(imager.matrix, np.float32), None
    if len(samples.held_out) and not recovered.is_raw:
        predicted = recovered.predict_held_out(weights, measured)
    return Readings(recovered.project(weights, measured), measured.T, predicted)


def object_wave(
    imager: Imager, samples: Samples, recovered: Recovered, readings: Readings, work: Workspace
) -> Wave | None:
    """Return it by Wigner distribution deconvolution, if the calibration allows."""
    frames, known, shape, xp = samples.frames, samples.calibration, imager.scan_shape, work.xp
    if not imager.has_wave:
        return None
    coverage = samples.coverage
    if recovered.is_raw and coverage.ratio == 1 and not imager.live:
        recovered = interpolate.recover(samples, work)  # to run on beyond a region's edge, if any
    if recovered.is_raw and not imager.live:
        probe, passed = Probe.on(samples.grid, known), Frequencies.passed(shape, known)
        exact = exact_wave(frames, samples.mean, probe, passed, work.budget_bytes, work.progress)
        return Wave(exact)
    wdd, top, held_out = imager.wdd, coverage.rows.start, xp.asarray(samples.held_out)
    if imager.live:
        own = slice(len(imager.detectors.weights), None)
        whole = filled(readings.images[own]) if recovered.is_raw else readings.images[own]
        wave = wdd.frequencies.object_wave(wdd.spectrum(faded(whole, coverage), top=top))
        if readings.predicted is None:
            return Wave(wave)
        return Wave(wave, readings.measured[own][:, held_out], readings.predicted[own])
    measured = frames.each(wdd.read)

    def share(part: slice) -> Array:
        images = recovered.project(xp.asarray(wdd.weights(part)), measured[:, part])
        return wdd.spectrum(faded(images, coverage), part.start, top)

    image_bytes = 4 * _IMAGE_COPIES * THREADS * (np.prod(shape) + frames.shape[1])
    most = recovered.detectors_at_once if xp is np else measured.shape[1]
    at_once = int(np.clip(work.budget_bytes // image_bytes, 1, most))
    parts, spectrum = spans(measured.shape[1], at_once), 0
    for done, made in enumerate(stream(share, parts, xp), 1):
        spectrum += made
        work.progress(done / len(parts))
    wave = wdd.frequencies.object_wave(spectrum)
    if readings.predicted is None:
        return Wave(wave)
    predicted = recovered.predict_held_out(xp.asarray(wdd.weights()), measured)
    return Wave(wave, measured[held_out].T, predicted)
