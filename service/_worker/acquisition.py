"""One acquisition's life: armed, acquiring, reconstructing, ended."""

import time
from typing import Any

from numpy.typing import NDArray

from sparse4d._api import ENDED, AcquisitionStatus, Ending, Passes, State
from sparse4d._wire import EndHeader, FramesHeader
from sparse4d.service._config import Limits
from sparse4d.service._logging import log_for
from sparse4d.service._store.layout import AcquisitionFolder
from sparse4d.service._store.records import Section, Setup, StatusRecord
from sparse4d.service._worker import progress
from sparse4d.service._worker.intake import Intake
from sparse4d.service._worker.reconstructions import Reconstructions

_ARMING_S = 30.0  # for a driver to take the job and arm its camera
_DRIVER_FIRST_S = 3.0  # a driver notices silence before we do, and knows more about it
_QUIET_S = 0.5  # after this, no more frames are taken to be on their way

_RESTARTED = "The service stopped during the scan. The beam is never restarted by itself."


class OpenAcquisition:
    """Used from the worker's main thread only."""

    def __init__(self, folder: AcquisitionFolder, limits: Limits) -> None:
        self.folder, self._limits = folder, limits
        setup, record = Setup.read(folder.setup), folder.read_status_record()
        self.id, self.log = setup.id, log_for(setup.id)
        self._record, status = record, record.status
        self.intake = Intake(folder, setup, record)
        self.reconstructions = Reconstructions(folder, status)
        self.ended_by, self._reason = status.ended_by, record.ending_reason
        self._ready, self._started, self._late = status.ready, record.started, status.frames.late
        self._frames, self._dose, self._rate = status.frames, status.dose, status.frames_per_second
        self._stored_at_start: int | None = None
        self.claimed_by: str | None = None
        self._counts_changed = self._must_be_durable = False
        self._heard_at = self.pass_began_at = self._first_at = time.monotonic()
        self.served_at = 0.0
        """When one of its final reconstructions last began."""
        self._gaps_until: float | None = None
        self._drain_until: float | None = None

    @property
    def setup(self) -> Setup:
        return self.intake.setup

    @property
    def section(self) -> Section:
        return self.setup.sections[-1]

    @property
    def status(self) -> AcquisitionStatus:
        """As last published."""
        return self._record.status

    @property
    def exposing(self) -> bool:
        return self.ended_by is None

    @property
    def receiving(self) -> bool:
        return self.exposing or self._drain_until is not None

    def resume(self, service_run: str) -> None:
        """Pick up where an earlier worker stopped."""
        extension_unannounced = self.status.extensions != len(self.setup.sections) - 1
        if self.status.state in ENDED and not extension_unannounced:
            return
        counts = self.intake.recount()
        self._counts_changed = True
        if extension_unannounced:
            self.ended_by = None
        # Whoever asked for a section that no driver has taken may have been told that it failed.
        untaken = extension_unannounced or (self.setup.driven and not self.section.claimed)
        if self.exposing and (untaken or self.section.service_run != service_run):
            self.end("restart", _RESTARTED)
            self._drain_until = None
        if self.exposing:
            counts.pop(self.intake.current_pass, None)
        self.reconstructions.resume(counts)

    def change_sections(self, sections: tuple[Section, ...]) -> None:
        setup = self.setup.model_copy(update={"sections": sections})
        setup.write(self.folder.setup)
        self.intake.setup = setup

    def begin_extension(self, section: Section) -> None:
        self.change_sections((*self.setup.sections, section))
        self.intake.close()  # its index is of the shorter list
        self.ended_by = self._reason = self._started = self._stored_at_start = None
        self.claimed_by = self._gaps_until = None
        self._ready = not self.setup.driven
        self._heard_at = time.monotonic()
        self._counts_changed = self._must_be_durable = True

    def armed(self) -> None:
        self._ready, self._heard_at = True, time.monotonic()

    def add_frames(self, header: FramesHeader, frames: NDArray[Any]) -> int:
        """Return how many of them were new."""
        self._counts_changed = True
        fresh = self.intake.sort_out(header, frames)
        if not fresh:
            return 0
        self._reopen()
        before, pass_before = self.intake.stored, self.intake.current_pass
        for start, stop in fresh:
            self.intake.store(header.pass_number, header.first + start, frames[start:stop])
        added = self.intake.stored - before
        self._heard(header.pass_number, pass_before)
        if not self.exposing:
            self._late += added
        if self._started is None:
            self._started = time.time()
        if self._stored_at_start is None:
            self._stored_at_start, self._first_at = self.intake.stored, self._heard_at
        elif self.exposing and self._heard_at > self._first_at:
            since_first = self.intake.stored - self._stored_at_start
            self._rate = since_first / (self._heard_at - self._first_at)
        return added

    def add_end(self, header: EndHeader) -> None:
        pass_before = self.intake.current_pass
        if self.intake.store_end(header):
            self._reopen()
            self._heard(header.pass_number, pass_before)

    def note_counts(self) -> None:
        self._counts_changed = True

    def end(self, ending: Ending, reason: str) -> None:
        """Stop the exposure. The final images wait a moment for frames that are on their way."""
        if not self.exposing:
            return
        self.ended_by, self._reason, self._ready = ending, reason, False
        sender_is_ours = self.section.claimed and ending not in ("silence", "gaps")
        wait_s = self._limits.gap_wait_s if sender_is_ours else _QUIET_S
        self._drain_until = time.monotonic() + wait_s
        self._counts_changed = self._must_be_durable = True
        self.log.info("exposure ended by %s: %s", ending, reason)

    def driver_failed(self, ending: Ending, reason: str) -> None:
        if self.exposing:
            self.end(ending, reason)
        else:  # as when the beam would not stop after a cancel: the operator has to know
            self._reason = f"{self._reason} Then: {reason}"[:2000]
            self.log.error("the driver failed after the end: %s", reason)

    def end_for_shutdown(self) -> None:
        self.end("restart", _RESTARTED)

    def advance(self, now: float) -> None:
        """Make whatever change of state is due."""
        if self.exposing:
            self._watch_list(now)
        if self.exposing:
            self._watch_clock(now)
        if self._drain_until is not None and (now >= self._drain_until or self._all_is_in()):
            self._drain_until = None
            self.reconstructions.want(self.intake.current_pass)
            if self.ended_by in ("silence", "gaps", "restart", "disk") and self._is_finished():
                self.ended_by, self._reason = self._planned_ending()
                self._counts_changed = True

    def sync(self) -> None:
        try:
            self.intake.sync()
        except OSError:
            self.intake.recount()
            raise

    def publish(self) -> None:
        """Write the status if it has changed. No frame is counted before it is synced."""
        self.sync()
        if self._counts_changed:
            self._frames = progress.frame_counts(self.intake, self.ended_by, self._late)
            self._dose = progress.dose(self.intake, self.ended_by)
            self._counts_changed = False
        record = StatusRecord(
            status=self._status_now(),
            ending_reason=self._reason,
            started=self._started,
            fault_notes=self.intake.fault_notes,
        )
        if record != self._record:
            new_state = record.status.state != self.status.state
            record.write(self.folder.status, durable=new_state or self._must_be_durable)
            self._record, self._must_be_durable = record, False
            if new_state:
                self.log.info("%s, %d frames stored", record.status.state, self.intake.stored)

    def _reopen(self) -> None:
        """Before an ended acquisition grows, say on disk that it has to be counted again."""
        self._counts_changed = True
        if not self.exposing:
            self._drain_until = max(self._drain_until or 0, time.monotonic() + _QUIET_S)
            if self.status.state in ENDED:
                self.publish()
                self._counts_changed = True

    def _heard(self, pass_number: int, pass_before: int) -> None:
        self._heard_at = time.monotonic()
        if pass_number < pass_before:
            self.reconstructions.want(pass_number)
        elif pass_number > pass_before:
            self._pass_is_over(pass_before)

    def _pass_is_over(self, number: int) -> None:
        self.reconstructions.want(number)
        self.pass_began_at = self._heard_at = time.monotonic()
        self._counts_changed = True

    def _pass_is_whole(self) -> bool:
        return bool(self.intake.index().stored[self.section.start : self.section.budget_end].all())

    def _is_finished(self) -> bool:
        return self.intake.current_pass + 1 == self.setup.passes and self._pass_is_whole()

    def _all_is_in(self) -> bool:
        index = self.intake.index()
        if self._pass_is_whole():
            return True
        return index.end_of(self.section) is not None and not index.gaps(self.section)

    def _planned_ending(self) -> tuple[Ending, str]:
        if self.section.budget_end < self.section.end:
            return "fluence", "The fluence budget was used up."
        return "plan", "Every planned position was visited."

    def _watch_list(self, now: float) -> None:
        index, number = self.intake.index(), self.intake.current_pass
        if index.end_of(self.section) is None and not self._pass_is_whole():
            return
        if number + 1 != self.setup.passes:
            self.intake.current_pass += 1
            self._ready = not self.setup.driven
            self._pass_is_over(number)
        elif self._pass_is_whole():
            self.end(*self._planned_ending())
        elif not index.gaps(self.section):
            sent, listed = index.sent_through(self.section), self.section.budget_end
            self.end("gaps", f"The sender ended after {sent} of {listed} frames.")
        elif self._gaps_until is None:
            self._gaps_until = now + self._limits.gap_wait_s
        elif now >= self._gaps_until:
            wait_s = self._limits.gap_wait_s
            self.end("gaps", f"Some frames had not come {wait_s:g} s after the sender's end.")

    def _watch_clock(self, now: float) -> None:
        limit_s = self.section.stop and self.section.stop.seconds
        if limit_s and self._started is not None and time.time() - self._started >= limit_s:
            self.end("time", f"The time limit of {limit_s:g} s was reached.")
        elif self._gaps_until is None and now - self._heard_at > self._patience_s():
            self.end("silence", f"No frame came for {self._patience_s():.3g} s.")

    def _pass_has_frames(self) -> bool:
        return bool(self.intake.index().stored[self.section.start :].any())

    def _patience_s(self) -> float:
        setup = self.setup
        patience_s = silence_s(self._limits, setup)
        if not self._pass_has_frames():
            if not self._ready:
                patience_s += _ARMING_S
            elif setup.hand_over or not setup.driven:
                patience_s = max(self._limits.armed_s, patience_s)
        return patience_s + _DRIVER_FIRST_S * setup.driven

    def _state(self) -> State:
        if self.ended_by is None:
            return "armed" if self._started is None else "acquiring"
        if self._drain_until is not None or self.reconstructions.unfinished:
            return "reconstructing"
        if self.reconstructions.failure is not None:
            return "failed"
        return progress.final_state(self.ended_by, self._frames)

    def _status_now(self) -> AcquisitionStatus:
        made, intake, state = self.reconstructions, self.intake, self._state()
        notes = [
            f"The stream brought {intake.faults[fault]} {fault} frames or messages. "
            f"The first: {note}."
            for fault, note in intake.fault_notes.items()
        ]
        if self._frames.missing and not self.receiving:
            notes.append(f"{self._frames.missing} frames are missing; nothing there is measured.")
        passes_over = intake.current_pass + (not self.receiving)
        changes = dict(made.report) | {
            "warnings": (*made.report.warnings, *made.warnings, *notes),
            "state": state,
            "ready": self._ready,
            "ended_by": self.ended_by,
            "reason": (state == "failed" and made.failure) or self._reason,
            "frames": self._frames,
            "faults": dict(intake.faults),
            "frames_per_second": round(self._rate, 1),
            "dose": self._dose,
            "passes": Passes(
                planned=self.setup.passes,
                current=intake.current_pass,
                with_images=made.passes_with_images(passes_over),
            ),
            "shown_pass": made.shown_pass,
            "extensions": len(self.setup.sections) - 1,
            "reconstruction": str(made.shown),
            "progress": 1 if state in ENDED else made.progress,
            "revision": made.revision,
        }
        return self.status.model_copy(update=changes)


def silence_s(limits: Limits, setup: Setup) -> float:
    """Return how long a running scan may go without a frame."""
    return limits.silence_s + 2 * (setup.plan.scan.dwell_ms or 0) / 1e3
