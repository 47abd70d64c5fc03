"""The final images: every frame, and the method that was asked for."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sparse4d._errors import InputError
from sparse4d._measurement import Measurement
from sparse4d._methods import METHODS
from sparse4d._optics import Optics
from sparse4d._settings import Settings, VirtualDetector
from sparse4d.reconstruction._device import ArrayModule, run_on, to_host
from sparse4d.reconstruction._images.readings import read_detectors
from sparse4d.reconstruction._methods.method import State, saved_state
from sparse4d.reconstruction._numerics.slices import Progress, Repeatable, no_progress
from sparse4d.reconstruction._numerics.threads import stream
from sparse4d.reconstruction._numerics.workspace import Item, Result, Workspace
from sparse4d.reconstruction._pipeline.previews import Show
from sparse4d.reconstruction._pipeline.revision import (
    Revision,
    detector_images,
    made_on,
    recorded_values,
    with_own_images,
)
from sparse4d.reconstruction._pipeline.selection import select_device
from sparse4d.reconstruction._pipeline.stages import Stages, run_stages
from sparse4d.reconstruction._trust.quality import judge


@dataclass(frozen=True, eq=False)
class Reconstruction(Revision):
    """Images with their report, and the recovered 4D data behind them."""

    measurement: Measurement = field(repr=False)
    optics: Optics
    settings: Settings
    _stages: Stages = field(repr=False)
    _state: dict[str, NDArray[Any]] = field(repr=False)
    _evens_current: bool = field(default=False, repr=False)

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
        wanted = np.asarray(positions, np.intp).reshape(-1, 2)
        if ((wanted < 0) | (wanted >= self.measured.shape)).any():
            rows, columns = self.measured.shape
            raise InputError(f"a position lies outside the {rows}x{columns} scan; choose another")
        coverage, frame = self._stages.samples.coverage, self._frame_at[tuple(wanted.T)]
        visited = self.measured[tuple(wanted.T)]
        taken = visited & (frame >= 0)
        between = ~visited & coverage.shown[tuple(wanted.T)]
        patterns = np.full((len(wanted), self.mean_pattern.size), np.nan, np.float32)
        patterns[visited & ~taken] = 0  # an empty frame

        def work(stages: Stages) -> None:
            if taken.any():
                frames = stages.samples.frames
                frames = frames if self._evens_current else frames.unscaled
                patterns[taken] = to_host(frames[frame[taken]])
            if between.any():
                inside = wanted[between] - (coverage.rows.start, 0)
                patterns[between] = to_host(stages.recovered.patterns(inside))

        self._work(work)
        return patterns.reshape(-1, *self.mean_pattern.shape)

    def with_virtual_detectors(self, detectors: Iterable[VirtualDetector]) -> Self:
        """Return the same result with these virtual detectors in place of its own."""
        settings = Settings(**dict(self.settings) | {"virtual_detectors": tuple(detectors)})
        method, report = METHODS[settings.method], self.report
        fresh = [d for d in settings.virtual_detectors if d not in self.settings.virtual_detectors]
        gone = {
            d.name for d in set(self.settings.virtual_detectors) - {*settings.virtual_detectors}
        }
        imager = self._stages.findings.imager.only(fresh)
        # The method's own images are added anew, since a detector may take or free their names.
        gone |= self._work(lambda stages: set(stages.recovered.own_images())) - {
            d.name for d in self.settings.virtual_detectors
        }

        def work(stages: Stages) -> tuple[dict[str, Any], ...]:
            samples, recovered = stages.samples, stages.recovered
            readings = read_detectors(imager, samples, recovered)
            made = detector_images(method, imager, samples, readings)
            quality = judge(imager, samples, recovered, readings).quality
            return made, recorded_values(imager, samples, readings), quality

        def swapped(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
            return {name: value for name, value in old.items() if name not in gone} | dict(new)

        made, recorded, quality = self._work(work)
        images = swapped(self.images, made)
        changes = {
            "units": swapped(report.units, {name: imager.unit(name) for name in made}),
            "omitted": swapped(report.omitted, imager.detectors.omitted),
            "quality": swapped(report.quality, quality),
        }
        rest = images, report.model_copy(update=changes)
        images, report = self._work(
            lambda stages: with_own_images(method, stages.samples, stages.recovered, *rest)
        )
        recorded = swapped(self.recorded, recorded)
        return replace(self, images=images, report=report, recorded=recorded, settings=settings)

    def learned(self) -> dict[str, NDArray[Any]]:
        """Return the dictionary, usage, weight_sd and noise_sd of each tile or pixel, if any.

        Where the report has a `fit`, they are `slices` (slices, rows, columns) in radians,
        `slice_nm`, `pixel_nm`, and the complex `probe` (modes, n, n) on the same pixels.
        """
        return dict(self._model) or self._stages.recovered.learned()

    def state(self) -> dict[str, NDArray[Any]]:
        """Return the arrays from which the service remakes this result without a new recovery."""
        return dict(self._state)

    @cached_property
    def _frame_at(self) -> NDArray[np.intp]:
        positions, index = self._stages.samples.frames.positions, np.full(self.measured.shape, -1)
        index[tuple(positions.T)] = np.arange(len(positions))
        return index

    @cached_property
    def _on_host(self) -> Stages:
        work = Workspace(self.settings)
        return run_stages(self.measurement, self.optics, work, state=self._state)

    def _work(self, work: Callable[[Stages], Result]) -> Result:
        """Work on the device that made it, or on the CPU if that has since filled up or failed."""
        own = self._stages.samples.frames.xp
        device = self.report.device or "cpu"
        return run_on(device, lambda xp: work(self._stages if xp is own else self._on_host))[0]


def as_one_cube(result: Reconstruction) -> Reconstruction:
    """Return it with patterns that fit together, as other programs expect of a 4D data set.

    Frames are scaled to one current, and those that were taken off the grid give way to estimates.
    """
    moved = result._stages.samples.moved
    return replace(result, measured=result.measured & (not moved), _evens_current=True)


def analyse(
    measurement: Measurement,
    optics: Optics,
    settings: Settings,
    *,
    device: str = "cpu",
    executor: Executor | None = None,
    progress: Progress | None = None,
    state: State | None = None,
    show: Show | None = None,
) -> Reconstruction:
    """Make every image. `state` is that of an earlier result for the same frames and settings.

    `show` is given the images so far, now and then, if the method has any to show.
    """
    method, reporter = METHODS[settings.method], Repeatable(progress or no_progress)
    method.require(optics)

    def work(xp: ArrayModule) -> tuple[Stages, dict[str, NDArray[Any]]]:
        theirs = "cpu" if xp is np else "auto"
        cluster = partial(on_workers, executor, theirs, tick=reporter.repeat) if executor else None
        lent = Workspace(settings, xp, reporter, cluster)
        stages = run_stages(measurement, optics, lent, state=state, show=show)
        # Fetched now, because a GPU that fails later takes its arrays with it.
        return stages, saved_state(method, stages.samples, stages.recovered)

    (stages, saved), used, warnings = run_on(device, work)
    reporter(1.0)
    return Reconstruction(
        **vars(made_on(stages.revision, used, (*warnings, *method.unheeded(settings.bpfa)))),
        measurement=measurement,
        optics=optics,
        settings=settings,
        _stages=stages,
        _state=saved,
    )


def on_workers(
    executor: Executor,
    device: str,
    task: Callable[[Item, ArrayModule], Result],
    items: Iterable[Item],
    tick: Callable[[], None] | None = None,
) -> Iterator[Result]:
    return stream(partial(_on_own_device, device, task), items, np, executor, tick)


def _on_own_device(device: str, task: Callable[[Item, ArrayModule], Result], item: Item) -> Result:
    return run_on(select_device(device)[0], partial(task, item))[0]
