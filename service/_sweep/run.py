"""Work through a study's points, keeping each so that an interrupted sweep can resume."""

import math
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, as_completed
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from sparse4d._methods import METHODS
from sparse4d._optics import Optics
from sparse4d._report import Calibration
from sparse4d._scan import Scan
from sparse4d._settings import Settings
from sparse4d.reconstruction._numerics.slices import Progress, no_progress, part_of
from sparse4d.service._sweep.results import Results, Specimen, goal_of
from sparse4d.service._sweep.source import Source, fingerprint, thinned_grid
from sparse4d.service._sweep.study import RAW, Point, Study
from sparse4d.service._sweep.trial import Outcome, Trial

_GEOMETRY = {"centre", "disc_radius_px", "rotation_deg", "flip"}
_LENS = {"defocus_nm", "aberrations"}
_UNPACKING_SHARE = 0.1  # of the progress bar


def run_sweep(
    source: Source,
    study: Study,
    optics: Optics,
    settings: Settings,
    folder: Path,
    *,
    device: str = "cpu",
    executor: Executor | None = None,
    progress: Progress = no_progress,
) -> Results:
    """Return the study's results, computing only the points that `folder` does not hold yet."""
    specimen, raw = _prepare(source, study, optics, settings)
    folder.mkdir(parents=True, exist_ok=True)
    runner = _Runner(folder, folder.resolve() / f"{raw.data_name}.frames", device, executor)
    try:
        runner.complete([raw], no_progress, part_of(progress, 0, _UNPACKING_SHARE))
        full = runner.load(raw)
        goal = goal_of(study, full)
        calibrated = _with_calibration(raw, full.report.calibration)

        def trial_at(point: Point) -> Trial:
            return raw if (trial := calibrated.at(point)).point == RAW else trial

        trials = map(trial_at, (*study.points, study.reference_point))
        runner.complete(trials, part_of(progress, _UNPACKING_SHARE, 1), no_progress)
    finally:
        for copy in folder.glob("*.frames*"):  # also those of sweeps that were killed
            with suppress(OSError):  # Windows, while a worker still has it open
                copy.unlink()
    return Results(study, specimen, goal, lambda point: runner.load(trial_at(point)))


def _prepare(
    source: Source, study: Study, optics: Optics, settings: Settings
) -> tuple[Specimen, Trial]:
    """Check the study against the data, and return the trial that uses all of it."""
    with source.open() as recording:
        recording.require_complete("a sweep")
        thinned_grid(recording.grid, max(study.factors))
        scan = Scan(
            shape=recording.scan_shape,
            order="raster",  # the order changes no image, and this one reads fastest
            seed=study.seed,
            dwell_ms=study.dwell_ms or recording.dwell_ms,
        )
        optics = recording.optics_with(optics)
        for method in study.methods:
            METHODS[method].require(optics)
        specimen = Specimen(
            description=recording.description,
            simulated=recording.simulated or study.simulated,
            built_in=source.path is None,
            scan=scan,
            grid=recording.grid,
            pixel_bytes=recording.dtype.itemsize,
            optics=optics,
            settings=settings,
            warnings=recording.warnings,
        )
        modified_ns = source.path.stat().st_mtime_ns if source.path else 0
        trial = Trial(source, fingerprint(recording), modified_ns, scan, 1, optics, settings)
    return specimen, trial.at(RAW)


def _with_calibration(trial: Trial, found: Calibration) -> Trial:
    """Give every point the full data's geometry, so that its score judges the recovery alone."""
    # A sweep of format version 1 sought no lens, and its points are named without one.
    shared = _GEOMETRY | _LENS if "aberrations" in found.sources else _GEOMETRY
    optics = trial.optics.over(Optics(**found.model_dump(include=shared)))
    settings = trial.settings.model_copy(update={"descan": found.descan or "off"})
    if settings.bad_pixels == "auto":
        settings = settings.model_copy(update={"bad_pixels": found.hot_pixels + found.dead_pixels})
    return replace(trial, optics=optics, settings=settings)


@dataclass(frozen=True)
class _Runner:
    folder: Path
    copy: Path
    """Where compressed frames are unpacked for the length of the sweep."""
    device: str
    executor: Executor | None

    def load(self, trial: Trial) -> Outcome:
        if outcome := Outcome.load(self.folder / trial.file_name):
            return outcome
        raise OSError(f"{self.folder / trial.file_name} has gone; run the sweep again")

    def complete(self, trials: Iterable[Trial], progress: Progress, unpacking: Progress) -> None:
        """Run and save the trials that are not saved yet."""

        def effort(trial: Trial) -> float:
            return math.sqrt(trial.scan.ratio) / trial.factor

        by_name = {trial.file_name: trial for trial in trials}
        waiting = [trial for name, trial in by_name.items() if not Outcome.load(self.folder / name)]
        total = sum(map(effort, by_name.values()))
        done = total - sum(map(effort, waiting))
        if sum(trial.scan.ratio for trial in waiting) >= 0.5:  # fewer frames are not worth it
            waiting[0].source.unpack(self.copy, unpacking)
        for trial, outcome in self._run(waiting):
            outcome.save(self.folder / trial.file_name)
            done += effort(trial)
            progress(min(done / total, 1))
        progress(1)

    def _run(self, trials: list[Trial]) -> Iterator[tuple[Trial, Outcome]]:
        if self.executor is None:
            yield from ((trial, trial.run(self.copy, self.device)) for trial in trials)
            return
        submit = self.executor.submit
        futures = {submit(trial.run, self.copy, self.device): trial for trial in trials}
        try:
            for future in as_completed(futures):
                yield futures.pop(future), future.result()
        finally:
            for future in futures:
                future.cancel()
