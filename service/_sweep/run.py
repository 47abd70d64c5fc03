"""Work through a study's points, keeping each so that an interrupted sweep can resume."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, as_completed
from dataclasses import replace
from pathlib import Path

from sparse4d._optics import Optics
from sparse4d._report import Calibration
from sparse4d._scan import Scan
from sparse4d._settings import Settings
from sparse4d.service._sweep.results import Results, Specimen, goal_of
from sparse4d.service._sweep.source import Source, fingerprint, thinned_grid
from sparse4d.service._sweep.study import RAW, Point, Study
from sparse4d.service._sweep.trial import Outcome, Trial

_GEOMETRY = {"centre", "disc_radius_px", "rotation_deg", "flip"}


def run_sweep(
    source: Source,
    study: Study,
    optics: Optics,
    settings: Settings,
    folder: Path,
    *,
    device: str = "cpu",
    executor: Executor | None = None,
    progress: Callable[[float], None] = lambda fraction: None,
) -> Results:
    """Return the study's results, computing only the points that `folder` does not hold yet."""
    specimen, raw = _prepare(source, study, optics, settings)
    folder.mkdir(parents=True, exist_ok=True)

    def outcome_of(trial: Trial) -> Outcome:
        if not (outcome := Outcome.load(folder / trial.file_name)):
            [(_, outcome)] = _run([trial], device, executor)
            outcome.save(folder / trial.file_name)
        return outcome

    full = outcome_of(raw)
    goal = goal_of(study, full)
    calibrated = _with_calibration(raw, full.report.calibration)

    def trial_at(point: Point) -> Trial:
        return raw if (trial := calibrated.at(point)).point == RAW else trial

    trials = dict.fromkeys(map(trial_at, (*study.points, study.reference_point)))
    waiting = [trial for trial in trials if not Outcome.load(folder / trial.file_name)]
    done = len(trials) - len(waiting)
    progress(done / len(trials))
    for trial, outcome in _run(waiting, device, executor):
        outcome.save(folder / trial.file_name)
        done += 1
        progress(done / len(trials))
    return Results(study, specimen, goal, lambda point: outcome_of(trial_at(point)))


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
        specimen = Specimen(
            description=recording.description,
            simulated=recording.simulated,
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
    optics = trial.optics.over(Optics(**found.model_dump(include=_GEOMETRY)))
    settings = trial.settings.model_copy(update={"descan": found.descan or "off"})
    if settings.bad_pixels == "auto":
        settings = settings.model_copy(update={"bad_pixels": found.hot_pixels + found.dead_pixels})
    return replace(trial, optics=optics, settings=settings)


def _run(
    trials: list[Trial], device: str, executor: Executor | None
) -> Iterator[tuple[Trial, Outcome]]:
    if executor is None:
        yield from ((trial, trial.run(device)) for trial in trials)
        return
    futures = {executor.submit(trial.run, device): trial for trial in trials}
    try:
        for future in as_completed(futures):
            yield futures.pop(future), future.result()
    finally:
        for future in futures:
            future.cancel()
