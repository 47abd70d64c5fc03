"""What the journals amount to: frame counts, dose, and what users must be told of them."""

import time
from dataclasses import dataclass

from sparse4d._api import Ending, FrameCounts, Stop
from sparse4d._counters import full_bins_warning
from sparse4d._report import Report
from sparse4d._scan import allowed_count
from sparse4d.service._worker.intake import Intake
from sparse4d.service._worker.life import DELIBERATE

_JUDGED_BY = 1000  # frames; any scan has a quality figure long before


@dataclass(frozen=True)
class Progress:
    frames: FrameCounts
    visited_fraction: float
    saved_fraction: float
    unconfirmed: int
    """Positions beyond the last frame that count as exposed, since nobody has ruled it out."""


@dataclass
class Pace:
    """When the newest section's first frame came, and how fast the others follow."""

    started: float | None = None
    """In seconds since 1970."""
    frames_per_second: float = 0
    _since: float | None = None
    _frames: int = 0

    def add(self, frames: int) -> None:
        now, self.started = time.monotonic(), self.started or time.time()
        if self._since is None:
            self._since = now
        elif now > self._since:
            self._frames += frames
            self.frames_per_second = self._frames / (now - self._since)


def measure(intake: Intake, ended_by: Ending | None, *, receiving: bool) -> Progress:
    setup, index = intake.setup, intake.index()
    *earlier, newest = setup.sections
    before_this_pass = intake.current_pass * newest.end
    missing = before_this_pass - (intake.stored - index.count)
    missing += sum(index.gaps(section) for section in setup.sections)
    for section in earlier:
        if section.ended_by not in (None, *DELIBERATE):
            missing += index.exposed_at_most(section) - index.sent_through(section)
    if ended_by not in (None, *DELIBERATE):
        missing += max(newest.budget_end - index.sent_through(newest), 0)

    settled = earlier if receiving else setup.sections
    unconfirmed = sum(index.exposed_at_most(one) - index.sent_through(one) for one in settled)
    visits = before_this_pass + sum(index.exposed_at_most(one) - one.start for one in settled)
    visits += (index.exposed_through(newest) - newest.start) * receiving
    planned = newest.end * (setup.passes or intake.current_pass + 1)
    saved = planned - visits if setup.passes and not receiving else 0
    frames = FrameCounts(
        planned=planned,
        stored=intake.stored,
        stored_through=index.stored_through,
        missing=missing,
        late=intake.late,
        exposed_again=intake.exposed_again + len(index.relisted(setup.sections)),
    )
    allowed = allowed_count(setup.plan.scan)
    return Progress(frames, (visits + intake.exposed_again) / allowed, saved / planned, unconfirmed)


def warnings(intake: Intake, progress: Progress, *, receiving: bool) -> list[str]:
    notes = [
        f"The stream brought {intake.faults[fault]} {fault} frames or messages. The first: {note}."
        for fault, note in intake.fault_notes.items()
    ]
    notes += intake.setup.fault_warnings()
    if intake.full_at:
        notes.append(full_bins_warning(intake.full_at))
    frames = progress.frames
    if frames.exposed_again:
        notes.append(
            f"{frames.exposed_again} frames came for positions that already had a different one, "
            "so those positions were exposed twice. The dose counts both exposures, and the "
            "images use the first. Play the list once, from the status's `first` on."
        )
    if frames.missing and not receiving:
        notes.append(f"{frames.missing} frames are missing; nothing there is measured.")
    if progress.unconfirmed > 1:  # any stop comes in the middle of one position
        notes.append(
            f"The beam may have reached {progress.unconfirmed} more positions than sent a frame. "
            "The dose includes them, so it is an upper limit."
        )
    return notes


def stop_rule_warnings(stop: Stop | None, report: Report) -> list[str]:
    """Some obstacles show only in the frames, or come with a change of settings."""
    if stop is None or stop.psnr_db is None or not report.images:
        return []
    obstacle = report.omitted.get(stop.image)
    if obstacle is None and stop.image not in report.images:
        obstacle = "the settings no longer make it"
    if obstacle is None and report.frames_used >= _JUDGED_BY and stop.image not in report.quality:
        obstacle = "it has no quality figure"
    if obstacle is None:
        return []
    return [
        f"The stop rule cannot judge {stop.image}: {obstacle.rstrip('.')}. "
        "As things are, the scan runs to its end unless you stop it."
    ]


def planned_ending(intake: Intake) -> tuple[Ending, str]:
    """Return why a scan is over whose newest section has all its frames."""
    setup = intake.setup
    newest = setup.sections[-1]
    if newest.budget_end < newest.end:
        return "fluence", "The fluence budget was used up."
    if intake.stored == newest.end * (intake.current_pass + 1):
        return "plan", "Every planned position was visited."
    part = "The extension" if newest.start else "The last pass"
    return "plan", f"{part} ran to its end. Some positions planned before it have no frame."
