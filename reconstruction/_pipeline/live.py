"""Images while the scan runs: each frame is read once, and the gaps are interpolated."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sparse4d._measurement import Measurement
from sparse4d._optics import Optics
from sparse4d._settings import Method, Settings
from sparse4d.reconstruction._device import Array, ArrayModule, module_of, run_on, to_host
from sparse4d.reconstruction._imaging.fields import filled
from sparse4d.reconstruction._imaging.imager import Imager
from sparse4d.reconstruction._imaging.wdd_reduced import LIVE, ReducedWdd, reduced_wdd
from sparse4d.reconstruction._pipeline.calibrate import Calibrated, calibrate, usable_frames
from sparse4d.reconstruction._pipeline.frames import FrameTable, checked, held
from sparse4d.reconstruction._pipeline.recovered import Recovered, recover_scan
from sparse4d.reconstruction._pipeline.revision import (
    Coverage,
    Readings,
    Revision,
    assemble,
    detector_images,
    warned,
)
from sparse4d.reconstruction._recovery import Interpolator
from sparse4d.reconstruction._recovery.threads import single_threaded_blas

REACH_GAPS = 3  # how far from itself a sample changes the interpolation
RECALIBRATION_GROWTH = 2
FEWEST_CHECKS_TO_STOP = 24
STOP_MARGIN_DB = 1.0
TRIAL_GROWTH = 1.15
MOST_GAIN_DB = 15  # of a learned dictionary over interpolation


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
    canvas: Array = None
    """The interpolated image of each column, as of `painted_frames` and over `painted_rows`."""
    painted_frames: int = 0
    painted_rows: tuple[int, int] = (0, 0)


class Live:
    """Follows one pass. Its frames must only ever grow, and keep their order."""

    def __init__(self, optics: Optics, settings: Settings, *, device: str = "cpu") -> None:
        self._optics, self._settings, self._device = optics, settings, device
        self._tally: _Tally | None = None
        self._newest: tuple[Revision, Coverage] | None = None
        self._tried_on = 0

    def update(self, measurement: Measurement) -> Revision:
        def work(xp: ArrayModule) -> tuple[_Tally, Revision, Coverage]:
            tally = self._tally
            if tally is None or count >= RECALIBRATION_GROWTH * tally.calibrated_on:
                given = held(measurement)
                tally = _caught_up(self._start(given, xp), given, xp)
            else:
                tally = _caught_up(tally, measurement, xp)
            return self._revise(tally, measurement, xp)

        count = len(checked(measurement).positions)
        with single_threaded_blas():
            (self._tally, made, coverage), device, warnings = run_on(self._device, work)
        report = warned(made.report, *warnings).model_copy(update={"device": device})
        self._newest = replace(made, report=report), coverage
        return self._newest[0]

    def reached(self, image: str, psnr_db: float) -> bool:
        """Whether the final `image` from the newest update's frames should be this good."""
        if self._newest is None or self._tally is None:
            return False
        revision, coverage = self._newest
        quality, count = revision.report.quality.get(image), len(coverage.positions)
        if quality is None or len(coverage.held_out) < FEWEST_CHECKS_TO_STOP:
            return False
        wanted_db = psnr_db + STOP_MARGIN_DB
        if self._settings.method != "joint":  # per-pixel takes minutes, and is no worse than this
            return quality.psnr_db >= wanted_db
        if quality.psnr_db < wanted_db - MOST_GAIN_DB or count < TRIAL_GROWTH * self._tried_on:
            return False
        self._tried_on = count
        with single_threaded_blas():
            trial = run_on(self._device, lambda xp: self._trial(coverage, image, xp))[0]
        return trial >= wanted_db

    def _trial(self, live: Coverage, image: str, xp: ArrayModule) -> float:
        """Run the final method, since interpolation would ask for far more dose than it needs."""
        assert self._tally
        measurement, calibrated, imager = (
            held(live.measurement),
            self._tally.calibrated,
            self._tally.imager,
        )
        used = usable_frames(measurement, live.empty)
        frames = _table(measurement, used, calibrated, xp).load()
        coverage = Coverage(measurement, used, live.empty, self._settings.method)
        recovery = recover_scan(frames, coverage, calibrated, self._settings)
        readings = Recovered(calibrated, coverage, frames, recovery).read(imager)
        quality = detector_images(imager, readings, coverage, calibrated)[1].quality
        return quality[image].psnr_db if image in quality else -np.inf

    def _start(self, measurement: Measurement, xp: ArrayModule) -> _Tally:
        grid, scan_shape = measurement.grid, measurement.scan_shape
        calibrated, frames = calibrate(measurement, self._optics, self._settings, xp, held_bytes=0)
        count, pixels = len(measurement.positions), frames.shape[1]
        known = calibrated.calibration
        imager = Imager.of_all(grid, scan_shape, known, self._settings)
        wdd = reduced_wdd(grid, scan_shape, known, LIVE) if imager.has_wave else None
        columns: list[Array] = [
            imager.detectors.matrix(pixels),
            *([wdd.weights] if wdd else []),
            np.ones(pixels),
        ]
        weights = np.column_stack(columns).astype(np.float32)
        return _Tally(calibrated, count, imager, wdd, weights, weights[:0])

    def _revise(
        self, tally: _Tally, measurement: Measurement, xp: ArrayModule
    ) -> tuple[_Tally, Revision, Coverage]:
        empty = tally.calibrated.detector.are_empty(tally.values[:, -1])
        used = usable_frames(measurement, empty)
        method: Method = "none" if self._settings.method == "none" else "interpolate"
        coverage = Coverage(measurement, used, empty, method)
        values = xp.asarray(tally.values[used, :-1])
        if coverage.recovers:
            tally = _painted(tally, values, used, coverage, xp)
            images = tally.canvas[:, coverage.rows]
        else:
            images = coverage.scattered(values)
        count, wave = len(tally.imager.detectors.weights), None
        if tally.wdd:
            whole = images[count:] if coverage.recovers else filled(images[count:])
            spectrum = tally.wdd.spectrum(whole, top=coverage.rows.start)
            wave = tally.wdd.frequencies.object_wave(spectrum)
        measured = values[:, :count]
        readings = Readings(images[:count].copy(), measured.T, _predict(measured, coverage, xp))
        revision = assemble(tally.imager, readings, wave, coverage, tally.calibrated, self._optics)
        return tally, revision, coverage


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


def _painted(
    tally: _Tally, values: Array, used: NDArray[np.intp], coverage: Coverage, xp: ArrayModule
) -> _Tally:
    """Interpolate the rows that the new frames can change, which in most scans are few."""
    canvas, (height, width), offset = tally.canvas, coverage.shape, coverage.rows.start
    rows, top, bottom = coverage.positions[:, 0], 0, height
    reach = int(np.ceil(REACH_GAPS / np.sqrt(coverage.ratio)))
    if canvas is None or module_of(canvas) is not xp:
        canvas = xp.empty((values.shape[1], *coverage.measurement.scan_shape), np.float32)
    elif len(fresh := rows[used >= tally.painted_frames]):
        start, stop = (row - offset for row in tally.painted_rows)
        top = 0 if start > 0 else max(min(int(fresh.min()), stop) - reach, 0)
        bottom = height if stop < height else min(max(int(fresh.max()), start) + reach, height)
    first, last = max(top - reach, 0), min(bottom + reach, height)
    near = np.flatnonzero((rows >= first) & (rows < last))
    positions, known = coverage.positions[near] - (first, 0), values[xp.asarray(near)]
    if known.size:
        images = Interpolator.on_grid(positions, (last - first, width), xp=xp)(known)
        images[:, xp.asarray(positions[:, 0]), xp.asarray(positions[:, 1])] = known.T
        canvas[:, offset + top : offset + bottom] = images[:, top - first : bottom - first]
    painted = offset, offset + height
    return replace(tally, canvas=canvas, painted_frames=len(tally.values), painted_rows=painted)


def _predict(values: Array, coverage: Coverage, xp: ArrayModule) -> Array | None:
    positions, held_out = coverage.positions, coverage.held_out
    if not len(held_out) or not values.shape[1]:
        return None
    seen = np.delete(np.arange(len(positions)), held_out)
    operator = Interpolator.at_points(positions[seen], positions[held_out], xp=xp)
    return operator(values[xp.asarray(seen)])
