"""What the detectors and the phase read in a method's result."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._device import Array, fetch
from sparse4d.reconstruction._images.edges import faded
from sparse4d.reconstruction._images.fields import filled
from sparse4d.reconstruction._images.imager import Imager
from sparse4d.reconstruction._images.wdd_exact import exact_wave
from sparse4d.reconstruction._images.wdd_reduced import ReducedWdd
from sparse4d.reconstruction._images.wigner import Frequencies, Probe
from sparse4d.reconstruction._methods import interpolate
from sparse4d.reconstruction._methods.method import Recovered
from sparse4d.reconstruction._numerics.slices import spans
from sparse4d.reconstruction._numerics.threads import THREADS, stream
from sparse4d.reconstruction._numerics.workspace import Workspace

_IMAGE_COPIES = 4  # what projecting and transforming one image takes


@dataclass(frozen=True)
class Readings:
    """What an imager's detectors read: host arrays, with the detectors along the first axis."""

    images: Array
    measured: Array
    """In each frame."""
    predicted: Array | None = None
    """For each held-out frame, without it."""
    of_phase: "Readings | None" = field(default=None, kw_only=True)
    """The same for a live phase's detectors, still on the device."""


@dataclass(frozen=True)
class Wave:
    """Host arrays."""

    values: Array
    """The object, on the whole scan."""
    measured: Array | None = None
    predicted: Array | None = None
    """(the phase's detectors, held out): what they read, and what the other frames predict."""
    in_focus: float = 0
    """The share that comes from a model's frames under a perfect lens."""


def read_detectors(imager: Imager, samples: Samples, recovered: Recovered) -> Readings:
    xp, exact = samples.frames.xp, recovered.is_raw and not imager.live
    measured = samples.frames.measure(imager.matrix, np.float64 if exact else np.float32)
    if not measured.size:
        return Readings(np.zeros((0, *samples.shape), np.float32), np.zeros(measured.T.shape))
    weights, count = xp.asarray(imager.matrix, np.float32), len(imager.detectors.weights)
    made = [recovered.project(weights, measured), measured.T]
    if len(samples.held_out) and not recovered.is_raw:
        made.append(recovered.predict_held_out(weights, measured))
    of_phase = Readings(*(values[count:] for values in made))
    return Readings(*fetch(*(values[:count] for values in made)), of_phase=of_phase)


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
        own = readings.of_phase
        assert own is not None
        whole = filled(own.images) if recovered.is_raw else own.images
        wave = wdd.frequencies.object_wave(wdd.spectrum(faded(whole, coverage), top=top))
        if own.predicted is None:
            return Wave(wave)
        at_checks, predicted = fetch(own.measured[:, held_out], own.predicted)
        return Wave(wave, at_checks, predicted)
    measured = frames.each(wdd.read)

    def read(part: slice) -> Array:
        return recovered.project(xp.asarray(wdd.weights(part)), measured[:, part])

    focused = recovered.in_focus
    most = recovered.detectors_at_once if xp is np else measured.shape[1]
    wave = _deconvolved(wdd, read, most, samples, work.during(0, 0.5) if focused else work)
    if focused:
        lens = {"defocus_nm": 0.0, "aberrations": {}}
        tuned = replace(imager, calibration=known.model_copy(update=lens)).wdd

        def read_in_focus(part: slice) -> Array:
            return focused.project(xp.asarray(tuned.weights(part)))

        sharper = _deconvolved(tuned, read_in_focus, most, samples, work.during(0.5, 1))
        wave += np.float32(focused.share) * (sharper - wave)
    if readings.predicted is None:
        return Wave(wave)
    predicted = recovered.predict_held_out(xp.asarray(wdd.weights()), measured)
    at_checks, predicted = fetch(measured[held_out].T, predicted)
    return Wave(wave, at_checks, predicted, focused.share if focused else 0)


def _deconvolved(
    wdd: ReducedWdd, read: Callable[[slice], Array], most: int, samples: Samples, work: Workspace
) -> Array:
    """`read` gives the images of at `most` so many of the phase's detectors at a time."""
    coverage, count = samples.coverage, wdd.basis.shape[1]

    def share(part: slice) -> Array:
        return wdd.spectrum(faded(read(part), coverage), part.start, coverage.rows.start)

    values = np.prod(wdd.frequencies.scan_shape) + samples.frames.shape[1]
    at_once = int(np.clip(work.budget_bytes // (4 * _IMAGE_COPIES * THREADS * values), 1, most))
    parts, spectrum = spans(count, at_once), 0
    for done, made in enumerate(stream(share, parts, work.xp), 1):
        spectrum += made
        work.progress(done / len(parts))
    return wdd.frequencies.object_wave(spectrum)
