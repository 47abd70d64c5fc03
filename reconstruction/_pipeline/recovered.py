"""A recovery with its frames, and what any detector or the phase reads in it."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sparse4d._settings import Settings
from sparse4d.reconstruction._detector.calibrate import Calibrated
from sparse4d.reconstruction._detector.frames import FrameTable
from sparse4d.reconstruction._device import Array, ArrayModule
from sparse4d.reconstruction._images.imager import Imager
from sparse4d.reconstruction._images.wdd_exact import exact_wave
from sparse4d.reconstruction._images.wdd_reduced import FINAL, reduced_wdd
from sparse4d.reconstruction._images.wigner import Frequencies, Probe
from sparse4d.reconstruction._methods import Recovery, recover
from sparse4d.reconstruction._numerics.slices import Progress, spans
from sparse4d.reconstruction._numerics.threads import THREADS, stream
from sparse4d.reconstruction._pipeline.revision import Coverage, Readings, band_limit

_FAVOURED_FOR_PHASE = slice(1, 7)  # the first detector only sets the scale
_IMAGE_COPIES = 4  # what projecting and transforming one image takes
_MOST_IMAGES_AT_ONCE = 16  # more would leave the cache


@dataclass(frozen=True, eq=False)
class Recovered:
    calibrated: Calibrated
    coverage: Coverage
    frames: FrameTable
    recovery: Recovery

    def on(self, xp: ArrayModule) -> Self:
        """Return it on the device that made it, or moved to the host."""
        if xp is self.frames.xp:
            return self
        frames = self.frames.on_host()
        recovery = Recovery.from_state(self.recovery.state(), frames, np)
        return replace(self, frames=frames, recovery=recovery)

    def read(self, imager: Imager) -> Readings:
        frames, coverage, xp = self.frames, self.coverage, self.frames.xp
        matrix = imager.detectors.matrix(frames.shape[1])
        if coverage.is_raw or not matrix.size:
            measured = frames.measure(matrix, np.float64)
            return Readings(coverage.scattered(measured), measured.T, None)
        weights, measured = xp.asarray(matrix, np.float32), frames.measure(matrix)
        predicted = None
        if len(coverage.held_out):
            predicted = self.recovery.predict_held_out(weights, measured)
        return Readings(self.recovery.project(weights, measured), measured.T, predicted)

    def wave(self, budget_bytes: int, progress: Progress) -> Array:
        """Return the object wave by Wigner distribution deconvolution."""
        coverage, frames, known = self.coverage, self.frames, self.calibrated.calibration
        grid, shape, xp = coverage.measurement.grid, coverage.measurement.scan_shape, frames.xp
        if coverage.is_raw:
            rows = frames.part(np.argsort(frames.positions[:, 0], kind="stable"))
            probe, passed = Probe.on(grid, known), Frequencies.passed(shape, known)
            mean = self.calibrated.detector.mean
            return exact_wave(rows, rows.positions, mean, probe, passed, budget_bytes, xp, progress)
        wdd = reduced_wdd(grid, shape, known, FINAL)
        measured = frames.each(wdd.read)

        def share(part: slice) -> Array:
            images = self.recovery.project(xp.asarray(wdd.weights(part)), measured[:, part])
            return wdd.spectrum(images, part.start, coverage.rows.start)

        fitting = budget_bytes // (4 * _IMAGE_COPIES * THREADS * (np.prod(shape) + frames.shape[1]))
        parts = spans(measured.shape[1], int(np.clip(fitting, 1, _MOST_IMAGES_AT_ONCE)))
        spectrum = 0
        for done, made in enumerate(stream(share, parts, xp), 1):
            spectrum += made
            progress(done / len(parts))
        return wdd.frequencies.object_wave(spectrum)


def recover_scan(
    frames: FrameTable,
    coverage: Coverage,
    calibrated: Calibrated,
    settings: Settings,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Recovery:
    return recover(
        frames,
        coverage.positions,
        coverage.shape,
        coverage.method,
        settings=settings.bpfa,
        band_limit=band_limit(calibrated.calibration),
        valid=~calibrated.detector.bad.masked.ravel(),
        favoured=_favoured(coverage, calibrated) if coverage.method == "joint" else None,
        held_out=coverage.held_out,
        xp=frames.xp,
        executor=executor,
        progress=progress,
    )


def _favoured(coverage: Coverage, calibrated: Calibrated) -> NDArray[np.float64] | None:
    """Return the detectors behind the standard images. Virtual ones must not change a recovery."""
    grid, shape = coverage.measurement.grid, coverage.measurement.scan_shape
    imager = Imager.of_all(grid, shape, calibrated.calibration, Settings())
    weights = imager.detectors.weights
    columns: list[Array] = [w.ravel() for name, w in weights.items() if name != "bf"]
    if imager.has_wave:
        wdd = reduced_wdd(grid, shape, calibrated.calibration, FINAL)
        columns.append(wdd.weights(_FAVOURED_FOR_PHASE))
    return np.column_stack(columns) if columns else None
