"""The final images: every frame, and the method that was asked for."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sparse4d._errors import InputError
from sparse4d._measurement import Measurement
from sparse4d._optics import Optics
from sparse4d._settings import Settings, VirtualDetector
from sparse4d.reconstruction._detector.calibrate import calibrate
from sparse4d.reconstruction._detector.frames import HELD_BYTES, checked, held
from sparse4d.reconstruction._detector.weights import virtual_detectors
from sparse4d.reconstruction._device import ArrayModule, memory_budget, run_on, to_host
from sparse4d.reconstruction._images.imager import Imager
from sparse4d.reconstruction._methods import Recovery, stack_models
from sparse4d.reconstruction._numerics.slices import Progress, no_progress, part_of
from sparse4d.reconstruction._numerics.threads import single_threaded_blas
from sparse4d.reconstruction._pipeline.recovered import Recovered, recover_scan
from sparse4d.reconstruction._pipeline.revision import (
    Coverage,
    Revision,
    assemble,
    detector_images,
    recorded_values,
)

Result = TypeVar("Result")
State = Mapping[str, NDArray[Any]]


@dataclass(frozen=True, eq=False)
class Reconstruction(Revision):
    """Images with their report, and the recovered 4D data behind them."""

    measurement: Measurement = field(repr=False)
    optics: Optics
    settings: Settings
    _recovered: Recovered = field(repr=False)

    def __repr__(self) -> str:
        rows, columns = self.measured.shape
        return (
            f"<Reconstruction of a {rows}x{columns} scan from {self.report.frames_used} frames: "
            f"{', '.join(self.images)}>"
        )

    def pattern(self, row: int, column: int) -> NDArray[np.float32]:
        """Return the corrected frame at a measured position, and the estimate at any other."""
        pattern: NDArray[np.float32] = self.patterns([(row, column)])[0]
        return pattern

    def patterns(self, positions: ArrayLike) -> NDArray[np.float32]:
        """Return the pattern at each (row, column). It is NaN where there is no estimate."""
        wanted, coverage = np.asarray(positions, np.intp).reshape(-1, 2), self._recovered.coverage
        if ((wanted < 0) | (wanted >= self.measured.shape)).any():
            rows, columns = self.measured.shape
            raise InputError(f"a position lies outside the {rows}x{columns} scan; choose another")
        reached = (wanted[:, 0] >= coverage.rows.start) & (wanted[:, 0] < coverage.rows.stop)
        inside = wanted[reached] - (coverage.rows.start, 0)
        patterns = self._work(lambda recovered: to_host(recovered.recovery.patterns(inside)))
        if not reached.all():
            known, patterns = patterns, np.full((len(wanted), patterns.shape[1]), np.nan, "f4")
            patterns[reached] = known
        if coverage.empty.any():
            flat = partial(np.ravel_multi_index, dims=self.measured.shape)
            patterns[np.isin(flat(wanted.T), flat(coverage.blank))] = 0
        return patterns.reshape(-1, *self.mean_pattern.shape)

    def with_virtual_detectors(self, detectors: Iterable[VirtualDetector]) -> Self:
        """Return the same result with these virtual detectors in place of its own."""
        settings = Settings(**dict(self.settings) | {"virtual_detectors": tuple(detectors)})
        grid, report = self.measurement.grid, self.report
        fresh = [d for d in settings.virtual_detectors if d not in self.settings.virtual_detectors]
        gone = {
            d.name for d in set(self.settings.virtual_detectors) - {*settings.virtual_detectors}
        }
        imager = Imager(
            grid, report.calibration, virtual_detectors(fresh, grid, report.calibration)
        )

        def work(recovered: Recovered) -> tuple[dict[str, Any], ...]:
            readings, coverage = recovered.read(imager), recovered.coverage
            named, verdict = detector_images(imager, readings, coverage, recovered.calibrated)
            made = {name: to_host(image) for name, image in named.items()}
            return made, recorded_values(imager, readings, coverage), verdict.quality

        def swapped(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
            return {name: value for name, value in old.items() if name not in gone} | dict(new)

        made, recorded, quality = self._work(work)
        images = swapped(self.images, made)
        changes = {
            "images": tuple(images),
            "units": swapped(report.units, {name: imager.unit(name) for name in made}),
            "omitted": swapped(report.omitted, imager.detectors.omitted),
            "quality": swapped(report.quality, quality),
        }
        report = report.model_copy(update=changes)
        recorded = swapped(self.recorded, recorded)
        return replace(self, images=images, report=report, recorded=recorded, settings=settings)

    def learned(self) -> dict[str, NDArray[Any]]:
        """Return each BPFA run's dictionary, usage, weight_sd and noise_sd, if there was one."""
        models = self._recovered.recovery.models
        return stack_models(models) if models else {}

    def state(self) -> dict[str, NDArray[Any]]:
        """Return the arrays from which the service remakes this result without a new recovery."""
        quick = self.settings.method in ("interpolate", "none")
        return {} if quick else self._recovered.recovery.state()

    def _work(self, work: Callable[[Recovered], Result]) -> Result:
        return run_on(self.report.device or "cpu", lambda xp: work(self._recovered.on(xp)))[0]


def analyse(
    measurement: Measurement,
    optics: Optics,
    settings: Settings,
    *,
    device: str = "cpu",
    executor: Executor | None = None,
    progress: Progress | None = None,
    state: State | None = None,
) -> Reconstruction:
    """Make every image. `state` is that of an earlier result for the same frames and settings."""
    report_progress = progress or no_progress

    def work(xp: ArrayModule) -> tuple[Revision, Recovered]:
        budget_bytes = (settings.memory_mib or 0) << 20 or memory_budget(xp)
        held_bytes = budget_bytes // 4 if settings.memory_mib else HELD_BYTES
        given = held(checked(measurement), held_bytes)
        calibrated, frames = calibrate(given, optics, settings, xp, held_bytes)
        report_progress(0.05)
        coverage = Coverage(given, frames.indices, calibrated.detector.empty, settings.method)
        split = 0.1 if coverage.is_raw else 0.9
        if state:
            recovery = Recovery.from_state(state, frames, xp)
        else:
            recovering = part_of(report_progress, 0.05, split)
            recovery = recover_scan(frames, coverage, calibrated, settings, executor, recovering)
        recovered = Recovered(calibrated, coverage, frames, recovery)
        imager = Imager.of_all(given.grid, given.scan_shape, calibrated.calibration, settings)
        wave = None
        if imager.has_wave:
            wave = recovered.wave(budget_bytes, part_of(report_progress, split, 0.98))
        return assemble(
            imager, recovered.read(imager), wave, coverage, calibrated, optics
        ), recovered

    with single_threaded_blas():
        (made, recovered), used, warnings = run_on(device, work)
    changes = {"device": used, "warnings": (*warnings, *made.report.warnings)}
    report = made.report.model_copy(update=changes)
    report_progress(1.0)
    return Reconstruction(
        **vars(replace(made, report=report)),
        measurement=measurement,
        optics=optics,
        settings=settings,
        _recovered=recovered,
    )
