"""Images while the scan runs: each frame is read once, and the gaps are interpolated."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from sparse4d._measurement import Measurement
from sparse4d._optics import Optics
from sparse4d._settings import Method, Settings
from sparse4d.reconstruction._detector.calibrate import Calibrated, calibrate, usable_frames
from sparse4d.reconstruction._detector.frames import FrameTable, checked, held
from sparse4d.reconstruction._device import Array, ArrayModule, run_on, to_host
from sparse4d.reconstruction._images.fields import filled
from sparse4d.reconstruction._images.imager import Imager
from sparse4d.reconstruction._images.wdd_reduced import LIVE, ReducedWdd, reduced_wdd
from sparse4d.reconstruction._numerics.threads import single_threaded_blas
from sparse4d.reconstruction._pipeline.canvas import Canvas, noise_to_contrast
from sparse4d.reconstruction._pipeline.forecast import forecast
from sparse4d.reconstruction._pipeline.revision import (
    Coverage,
    Readings,
    Revision,
    assemble,
    band_limit,
    detector_images,
    warned,
)

RECALIBRATION_GROWTH = 2
FEWEST_CHECKS_TO_STOP = 32
SCATTER_DB = 8.0  # of a quality figure, times the root of the number of checks
LATER_GAIN_DB = 1.5
MOST_GAIN_DB = 10  # of the method `joint` over interpolation


@dataclass(frozen=True, eq=False)
class _Tally:
    """What a fixed set of detectors has read in each frame so far."""

    calibrated: Calibrated
    calibrated_on: int
    imager: Imager
    wdd: ReducedWdd | None
    weights: NDArray[np.float32]
    """(pixels, columns): the imager's detectors, the phase's, and the whole frame."""
    values: NDArray[np.float32]
    """(frames, columns)"""
    canvas: Canvas


@dataclass(frozen=True, eq=False)
class _Update:
    revision: Revision
    coverage: Coverage
    readings: Readings
    values: NDArray[np.float32]
    """(frames in use, detectors)"""


class Live:
    """Follows one pass. Its frames must only ever grow, and keep their order."""

    def __init__(self, optics: Optics, settings: Settings, *, device: str = "cpu") -> None:
        self._optics, self._settings, self._device = optics, settings, device
        self._tally: _Tally | None = None
        self._newest: _Update | None = None

    def update(self, measurement: Measurement) -> Revision:
        def work(xp: ArrayModule) -> tuple[_Tally, _Update]:
            tally = self._tally
            if tally is None or count >= RECALIBRATION_GROWTH * tally.calibrated_on:
                tally = self._start(held(measurement), xp)
            else:
                tally = _caught_up(tally, measurement, xp)
            return self._revise(tally, measurement, xp)

        count = len(checked(measurement).positions)
        with single_threaded_blas():
            (self._tally, self._newest), device, warnings = run_on(self._device, work)
        made = self._newest.revision
        report = warned(made.report, *warnings).model_copy(update={"device": device})
        return replace(made, report=report)

    def reached(self, image: str, psnr_db: float) -> bool:
        """Whether the final `image` from the newest update's frames should be this good."""
        if self._newest is None or self._tally is None:
            return False
        tally, newest, joint = self._tally, self._newest, self._settings.method == "joint"
        coverage, quality = newest.coverage, newest.revision.report.quality.get(image)
        if quality is None or len(coverage.held_out) < FEWEST_CHECKS_TO_STOP:
            return False
        if quality.psnr_db < psnr_db - MOST_GAIN_DB:
            return False
        count = len(tally.imager.detectors.weights)
        if joint:
            noise, known = tally.calibrated.detector.variance.ravel(), tally.calibrated.calibration
            noise_sd = np.sqrt(noise @ tally.weights[:, :-1] ** 2)
            work = partial(forecast, newest.values, noise_sd, coverage, band_limit(known))
            with single_threaded_blas():
                predicted: Array = run_on(self._device, work)[0][:count]
        else:
            predicted = Canvas(noise=0).predict(newest.values[:, :count], coverage)
        readings = replace(newest.readings, predicted=predicted)
        expected = detector_images(tally.imager, readings, coverage, tally.calibrated)[1].quality
        expected_db = expected[image].psnr_db
        # Where the first stage gains on interpolation, the later ones gain some more.
        later_db = min(max(expected_db - quality.psnr_db, 0) / 3, LATER_GAIN_DB) if joint else 0
        return bool(expected_db + later_db - SCATTER_DB / len(coverage.held_out) ** 0.5 >= psnr_db)

    def _start(self, measurement: Measurement, xp: ArrayModule) -> _Tally:
        grid, scan_shape = measurement.grid, measurement.scan_shape
        calibrated, frames = calibrate(measurement, self._optics, self._settings, xp, held_bytes=0)
        count, pixels = len(measurement.positions), frames.shape[1]
        known = calibrated.calibration
        imager = Imager.of_all(grid, scan_shape, known, self._settings)
        wdd = reduced_wdd(grid, scan_shape, known, LIVE) if imager.has_wave else None
        columns: list[Array] = [
            imager.detectors.matrix(pixels),
            *([wdd.weights()] if wdd else []),
            np.ones(pixels),
        ]
        weights = np.column_stack(columns).astype(np.float32)
        values = to_host(_table(measurement, np.arange(count), calibrated, xp).measure(weights))
        noise = imager.shot_noise(calibrated.detector.mean, calibrated.detector.variance)
        named = imager.named(values.T[: len(imager.detectors.weights)])
        canvas = Canvas(noise_to_contrast(named, noise))
        return _Tally(calibrated, count, imager, wdd, weights, values, canvas)

    def _revise(
        self, tally: _Tally, measurement: Measurement, xp: ArrayModule
    ) -> tuple[_Tally, _Update]:
        empty = tally.calibrated.detector.are_empty(tally.values[:, -1])
        used = usable_frames(measurement, empty)
        method: Method = "none" if self._settings.method == "none" else "interpolate"
        coverage = Coverage(measurement, used, empty, method)
        values = xp.asarray(tally.values[used, :-1])
        if coverage.recovers:
            tally = replace(tally, canvas=tally.canvas.painted(values, coverage))
            images = tally.canvas.images[:, coverage.rows]
        else:
            images = coverage.scattered(values)
        count, wave = len(tally.imager.detectors.weights), None
        if tally.wdd:
            whole = images[count:] if coverage.recovers else filled(images[count:])
            spectrum = tally.wdd.spectrum(whole, top=coverage.rows.start)
            wave = tally.wdd.frequencies.object_wave(spectrum)
        measured = values[:, :count]
        predicted = tally.canvas.predict(measured, coverage)
        readings = Readings(images[:count].copy(), measured.T, predicted)
        revision = assemble(tally.imager, readings, wave, coverage, tally.calibrated, self._optics)
        return tally, _Update(revision, coverage, readings, tally.values[used, :-1])


def _table(
    measurement: Measurement, indices: NDArray[np.intp], calibrated: Calibrated, xp: ArrayModule
) -> FrameTable:
    positions = measurement.positions[indices].astype(np.intp)
    return FrameTable(measurement.frames, indices, positions, calibrated.detector.correction, xp)


def _caught_up(tally: _Tally, measurement: Measurement, xp: ArrayModule) -> _Tally:
    fresh = np.arange(len(tally.values), len(measurement.positions))
    if not len(fresh):
        return tally
    values = _table(measurement, fresh, tally.calibrated, xp).measure(tally.weights)
    return replace(tally, values=np.concatenate([tally.values, to_host(values)]))
