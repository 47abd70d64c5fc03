"""The scores and the cost of each point, and the sparsest one that is good enough."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparse4d._dose import fluence_e_nm2
from sparse4d._errors import InputError
from sparse4d._optics import Optics
from sparse4d._readout import PixelGrid
from sparse4d._report import Report
from sparse4d._scan import Scan, grid_shape, position_count
from sparse4d._settings import Settings
from sparse4d.reconstruction._trust.scores import Score, score
from sparse4d.service._sweep.source import thinned_grid
from sparse4d.service._sweep.study import Point, Study, percent
from sparse4d.service._sweep.trial import Outcome

# A few heavy columns set a phase image's range, so even a blank image can score 19 dB.
DEFAULT_PSNR_DB, DEFAULT_SSIM = 30.0, 0.9


@dataclass(frozen=True)
class Cost:
    """What an acquisition takes if each frame lasts one dwell. Unread pixels save only bytes."""

    frames: int
    bytes: int
    seconds: float | None
    fluence_e_nm2: float | None
    saved: float
    """The share of a full scan's time and fluence."""


@dataclass(frozen=True)
class Specimen:
    description: str
    simulated: bool
    built_in: bool
    scan: Scan
    grid: PixelGrid
    pixel_bytes: int
    optics: Optics
    settings: Settings
    warnings: tuple[str, ...]

    def cost(self, ratio: float, factor: int) -> Cost:
        frames = position_count(self.scan.model_copy(update={"ratio": ratio}))
        visited, dwell_ms = frames / int(np.prod(grid_shape(self.scan))), self.scan.dwell_ms
        return Cost(
            frames=frames,
            bytes=frames * int(np.prod(thinned_grid(self.grid, factor).shape)) * self.pixel_bytes,
            seconds=dwell_ms and frames * dwell_ms / 1e3,
            fluence_e_nm2=fluence_e_nm2(self.optics, dwell_ms, visited),
            saved=1 - visited,
        )

    def detector_ratio(self, factor: int) -> float:
        return float(np.prod(thinned_grid(self.grid, factor).shape) / np.prod(self.grid.shape))


@dataclass(frozen=True)
class Goal:
    """The images to score, and the quality that the `judged` ones must reach."""

    scored: tuple[str, ...]
    judged: tuple[str, ...]
    psnr_db: float | None
    ssim: float | None

    def is_met(self, scores: dict[str, Score]) -> bool:
        return all(
            name in scores
            and (self.psnr_db is None or scores[name].psnr_db >= self.psnr_db)
            and (self.ssim is None or scores[name].ssim >= self.ssim)
            for name in self.judged
        )

    def __str__(self) -> str:
        marks = [] if self.psnr_db is None else [f"a PSNR of {self.psnr_db:g} dB"]
        marks += [] if self.ssim is None else [f"an SSIM of {self.ssim:g}"]
        return f"{' and '.join(marks)} in {', '.join(self.judged)}"


def goal_of(study: Study, full: Outcome) -> Goal:
    """Settle what the study asks for, given the images that the full data yield."""
    scored = [name for name, image in full.images.items() if name != "dose" and score(image, image)]
    if "abf" in scored and "bf" in scored and "bf" not in study.judge:
        scored.remove("bf")  # it is there for data whose angles are unknown
    if not scored:
        raise InputError(
            "the full data give no image with any contrast to score; "
            "give the optics, or a detector with --virtual"
        )
    by_name = {name.lower(): name for name in scored}
    for name in study.judge:
        if name not in by_name:
            why = f" ({full.report.omitted[name]})" if name in full.report.omitted else ""
            raise InputError(f"{name!r} cannot be judged{why}; choose from {', '.join(scored)}")
    judged = [by_name[name] for name in study.judge] or (["phase"] if "phase" in scored else scored)
    if study.min_psnr_db is None and study.min_ssim is None:
        return Goal(tuple(scored), tuple(judged), DEFAULT_PSNR_DB, DEFAULT_SSIM)
    return Goal(tuple(scored), tuple(judged), study.min_psnr_db, study.min_ssim)


@dataclass(frozen=True)
class Row:
    scores: dict[str, Score]
    """Without the images that the point could not give."""
    report: Report
    compute_s: float


@dataclass(frozen=True)
class Results:
    study: Study
    specimen: Specimen
    goal: Goal
    outcome: Callable[[Point], Outcome]
    """Read from disk when asked for: a large study's images do not fit in memory together."""

    @cached_property
    def reference(self) -> Outcome:
        return self.outcome(self.study.reference_point)

    @cached_property
    def rows(self) -> dict[Point, Row]:
        return {point: self._row(self.outcome(point)) for point in self.study.points}

    def _row(self, outcome: Outcome) -> Row:
        scores = {
            name: result
            for name in self.goal.scored
            if name in outcome.images and name in self.reference.images
            if (result := score(outcome.images[name], self.reference.images[name]))
        }
        return Row(scores, outcome.report, outcome.compute_s)

    def sparsest(self, method: str | None = None, pattern: str | None = None) -> Point | None:
        """Return the point that meets the goal with the least dose, and then the least data."""

        def rank(point: Point) -> tuple[float, int, float]:
            worst = min(self.rows[point].scores[name].psnr_db for name in self.goal.judged)
            return point.ratio, -point.factor, -worst

        good = (
            point
            for point, row in self.rows.items()
            if method in (None, point.method) and pattern in (None, point.pattern)
            if self.goal.is_met(row.scores)
        )
        return min(good, key=rank, default=None)

    def warnings_at(self, point: Point) -> str:
        """Return what was said of `point`, and not of the reference too."""
        common = self.reference.report.warnings
        return " ".join(text for text in self.rows[point].report.warnings if text not in common)

    def verdict(self) -> str:
        point = self.sparsest()
        if point is None:
            return f"No setting that was tried reaches {self.goal}."
        saved = self.specimen.cost(point.ratio, point.factor).saved
        text = (
            f"The sparsest setting tried that reaches {self.goal} is {point}. "
            f"It saves {percent(saved)} of a full scan's time and fluence."
        )
        if point.ratio == self.study.ratios[0]:
            text += " No lower ratio was tried; one may do too."
        return text
