"""One acquisition in the worker's hands: the events of its life, and its status."""

import contextlib
import time
from typing import Any

from numpy.typing import NDArray

from sparse4d._api import CANCELLED, ENDED, AcquisitionStatus, Annotation, Ending, Passes, State
from sparse4d._plan_notes import voltage_warnings
from sparse4d._wire import EndHeader, FramesHeader
from sparse4d.service._config import Limits
from sparse4d.service._logging import log_for
from sparse4d.service._store.layout import AcquisitionFolder
from sparse4d.service._store.records import THEN, Section, Setup, StatusRecord
from sparse4d.service._worker import life, progress
from sparse4d.service._worker.intake import Intake
from sparse4d.service._worker.life import ARMED_PHASES, EXPOSING_PHASES, End, Event, Phase
from sparse4d.service._worker.reconstructions import Reconstructions

_ARMING_S = 30.0  # for a driver to take the job and arm its camera
_DRIVER_FIRST_S = 3.0  # a driver notices silence before we do, and knows more about it
_QUIET_S = 0.5  # after this, no more frames are taken to be on their way

_RESTARTED = "The service stopped during the scan. The beam is never restarted by itself."
_FOR_THE_USER = {  # in a hand-over, by whether we drive the camera, and blank the microscope
    (True, False): " Only the camera was stopped: stop your scan generator, and blank the beam.",
    (True, True): " The microscope was told to blank the beam: stop your scan generator.",
    (False, True): " The microscope was told to blank the beam: any frame taken since is dark.",
    (False, False): "",
}


class OpenAcquisition:
    """Used from the worker's main thread only."""

    def __init__(self, folder: AcquisitionFolder, limits: Limits) -> None:
        self.folder, self._limits = folder, limits
        setup, record = Setup.read(folder.setup), folder.read_status_record()
        self.id, self.log = setup.id, log_for(setup.id)
        self._record, status = record, record.status
        self.intake = Intake(folder, setup, record)
        self.reconstructions = Reconstructions(folder, status)
        self._phase = life.phase_of(status)
        self._phase_since = self.pass_began_at = time.monotonic()
        self._ending = status.ended_by and End(status.ended_by, record.ending_reason or "")
        self._pace = progress.Pace(record.started, status.frames_per_second)
        dose = status.dose
        self._progress = progress.Progress(
            status.frames, dose.visited_fraction, dose.saved_fraction, record.unconfirmed
        )
        self._must_count = self._must_be_durable = False
        self.reserved = status.reserved
        self.claimed_by: str | None = None
        self.served_at = 0.0
        """When one of its final reconstructions last began."""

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
        return self._phase in EXPOSING_PHASES

    @property
    def receiving(self) -> bool:
        return self._phase is not Phase.OVER

    def resume(self, service_run: str) -> None:
        """Pick up where an earlier worker stopped."""
        unannounced = self.status.extensions != len(self.setup.sections) - 1
        if self.status.state in ENDED and not unannounced:
            return
        counts = self.intake.recount()
        self._must_count = True
        if self.exposing and self.intake.index().has_heard_of(self.section):
            self._happen(Event.MESSAGE)
        # Whoever asked for a section that no driver has taken may have been told that it failed.
        untaken = self.setup.driven and not self.section.claimed
        if unannounced or (self.exposing and (untaken or self.section.service_run != service_run)):
            if untaken:
                self._rule_out_exposure()
            self._ending, self._phase = self._end_now("restart", _RESTARTED), Phase.OVER
            self._must_be_durable = True
        if not self.exposing:
            self._amend_if_finished()
        if self.exposing:
            counts.pop(self.intake.current_pass, None)
        self.reconstructions.resume(counts)

    def claim(self, token: str) -> None:
        claimed = self.section.model_copy(update={"claimed": True})
        self.intake.change_sections((*self.setup.sections[:-1], claimed))
        self.claimed_by = token

    def annotate(self, annotation: Annotation) -> None:
        self.intake.annotate(annotation)
        self._must_be_durable = True

    def armed(self) -> None:
        self._happen(Event.ARMED)

    def extend(self, section: Section) -> None:
        """The longer list must be in place."""
        ended = {"ended_by": self.status.ended_by, "fault": self._record.fault}
        over = self.section.model_copy(update=ended)
        self.intake.change_sections((*self.setup.sections[:-1], over, section))
        self.reconstructions.fall_back()
        self._ending = self.claimed_by = None
        self._pace, self._must_be_durable, self.reserved = progress.Pace(), True, 0
        self._happen(Event.EXTEND)

    def add_frames(self, header: FramesHeader, frames: NDArray[Any]) -> int:
        """Return how many of them were new."""
        fresh, again = self.intake.sort_out(header, frames)
        if not (fresh or again):
            return 0
        pass_before, before = self._expect_news(), self.intake.stored
        self.intake.store(header, frames, fresh, again, late=not self.exposing)
        self._heard(header.pass_number, pass_before, header.first + header.count)
        added = self.intake.stored - before
        if added and self._phase in ARMED_PHASES:
            self._pace.add(added)
        return added

    def add_end(self, header: EndHeader) -> None:
        if end := self.intake.news_in(header):
            pass_before = self._expect_news()
            self.intake.store_end(header.pass_number, *end)
            self._heard(header.pass_number, pass_before, max(end[1], 1))

    def end(self, ending: Ending, reason: str) -> None:
        """Stop the exposure. The final images wait a moment for frames that are on their way."""
        if not self.exposing:
            return
        if self._phase is Phase.ARMING:
            self._rule_out_exposure()
        self._ending, self._must_be_durable = self._end_now(ending, reason), True
        self._happen(Event.END)
        self.log.info("exposure ended by %s: %s", ending, reason)

    def cancel(self, asked_at: float) -> None:
        self.end("cancel", CANCELLED)
        # A sender that has obeyed the cancel is not at fault for ending short.
        ending = self._ending
        obeyed = ending and ending.by in ("gaps", "silence") and asked_at < ending.at
        if ending and (obeyed or self.reserved):  # a survey is only half of what was started
            self._ending, self.reserved = End("cancel", CANCELLED, ending.at), 0
            self._must_count = self._must_be_durable = True

    def driver_ended(self, ending: Ending, reason: str) -> None:
        if self._ending is None:
            self.end(ending, reason)
        elif ending == "detector":  # as when the beam would not stop after a cancel
            both = f"{self._ending.reason}{THEN}{reason}"[:2000]
            self._ending = End(self._ending.by, both, self._ending.at)
            self.log.error("the driver failed after the end: %s", reason)

    def end_for_shutdown(self) -> None:
        self.end("restart", _RESTARTED)

    def excuse(self, stalled_s: float) -> None:
        """Time in which the worker was not listening is nobody's silence."""
        self._phase_since = min(self._phase_since + stalled_s, time.monotonic())

    def advance(self, now: float) -> None:
        """Make whatever change of state is due."""
        if self.exposing:
            self._watch_list()
        if self.exposing:
            self._watch_clock(now)
        if self._phase is Phase.DRAINING and (self._is_overdue(now) or self._all_is_in()):
            self._happen(Event.DRAINED)
            self.reconstructions.want(self.intake.current_pass)
            self._amend_if_finished()

    def sync(self) -> None:
        self._must_count |= self.intake.must_recount
        self.intake.sync()

    def publish(self) -> None:
        """Write the status if it has changed. No frame is counted before it is synced."""
        self.sync()
        if self._must_count:
            ended_by = self._ending and self._ending.by
            self._progress = progress.measure(self.intake, ended_by, receiving=self.receiving)
            self._must_count = False
        record = StatusRecord(
            status=self._status_now(),
            ending_reason=self._ending and self._ending.reason,
            started=self._pace.started,
            fault_notes=self.intake.fault_notes,
            unconfirmed=self._progress.unconfirmed,
            second_frames=self.intake.exposed_again,
            full_at=self.intake.full_at,
        )
        if record != self._record:
            new_state = record.status.state != self.status.state
            record.write(self.folder.status, durable=new_state or self._must_be_durable)
            self._record, self._must_be_durable = record, False
            if new_state:
                self.log.info("%s, %d frames stored", record.status.state, self.intake.stored)

    def _happen(self, event: Event) -> None:
        if (phase := life.after(self._phase, event)) is None:
            return
        self._phase, self._phase_since, self._must_count = phase, time.monotonic(), True
        if phase is Phase.ARMING and not self.setup.driven:
            self._happen(Event.ARMED)  # the user's own software needs no arming

    def _end_now(self, ending: Ending, reason: str) -> End:
        if ending != "plan":
            self.reserved = 0
        may_be_playing = self._phase in ARMED_PHASES and ending not in ("plan", "fluence")
        if may_be_playing and self.setup.hand_over:
            reason += _FOR_THE_USER[self.setup.driven, self.section.microscope is not None]
        return End(ending, reason, time.time())

    def _rule_out_exposure(self) -> None:
        """A driver that has not armed will not get leave to start the beam."""
        start = self.section.start
        with contextlib.suppress(OSError, ValueError):  # then the whole list counts as exposed
            self.intake.store_end(self.intake.current_pass, start, start and start + 1)

    def _amend_if_finished(self) -> None:
        """Frames that came after a mishap may have made the scan whole."""
        mishaps = ("silence", "gaps", "restart", "disk")
        if self._ending and self._ending.by in ("plan", *mishaps) and self._is_finished():
            _, then, failure = self._ending.reason.partition(THEN)
            ending, reason = progress.planned_ending(self.intake)
            self._ending = End(ending, reason + then + failure)

    def _expect_news(self) -> int:
        """Before an ended acquisition grows, say on disk that it has to be counted again."""
        if not self.exposing:
            self._happen(Event.MESSAGE)
            if self.status.state in ENDED:
                self.publish()
        self._must_count = True
        return self.intake.current_pass

    def _heard(self, pass_number: int, pass_before: int, through: int) -> None:
        if pass_number < pass_before:
            self.reconstructions.want(pass_number)
            return
        if pass_number > pass_before:
            self._pass_is_over(pass_before)
        if through > self.section.start:
            self._happen(Event.MESSAGE)

    def _pass_is_over(self, number: int) -> None:
        self.reconstructions.want(number)
        self.pass_began_at = time.monotonic()
        self._happen(Event.NEXT_PASS)

    def _is_finished(self) -> bool:
        last_pass = self.intake.current_pass + 1 == self.setup.passes
        return last_pass and self.intake.index().is_whole(self.section)

    def _all_is_in(self) -> bool:
        index, section = self.intake.index(), self.section
        return index.is_whole(section) or bool(index.end_of(section) and not index.gaps(section))

    def _watch_list(self) -> None:
        index, number, section = self.intake.index(), self.intake.current_pass, self.section
        if index.end_of(section) is None and not index.is_whole(section):
            return
        if number + 1 != self.setup.passes:
            self.intake.current_pass += 1
            self._pass_is_over(number)
        elif index.is_whole(section):
            self.end(*progress.planned_ending(self.intake))
        elif index.gaps(section):
            self._happen(Event.GAPS)
        else:
            sent, listed = index.sent_through(section), section.budget_end
            counts = f"{sent - section.start} of {listed - section.start}"
            self.end("gaps", f"The sender ended after {counts} frames.")

    def _watch_clock(self, now: float) -> None:
        limit_s, started = self.section.stop and self.section.stop.seconds, self._pace.started
        if limit_s and started is not None and time.time() - started >= limit_s:
            self.end("time", f"The time limit of {limit_s:g} s was reached.")
        elif self._is_overdue(now):
            waited = f"{self._patience_s():.3g} s"
            if self._phase is Phase.RESENDING:
                self.end("gaps", f"Some frames had not come {waited} after the sender's end.")
            elif self._phase is Phase.ARMING:
                self.end("silence", f"The detector was not armed within {waited}.")
            else:
                self.end("silence", f"No frame came for {waited}.")

    def _is_overdue(self, now: float) -> bool:
        return now - self._phase_since > self._patience_s()

    def _patience_s(self) -> float:
        setup, limits = self.setup, self._limits
        silent_s, margin_s = silence_s(limits, setup), _DRIVER_FIRST_S * setup.driven
        match self._phase:
            case Phase.ARMING:
                return silent_s + _ARMING_S + margin_s
            case Phase.READY if setup.hand_over or not setup.driven:
                return max(limits.armed_s, silent_s) + margin_s
            case Phase.READY | Phase.ACQUIRING:
                return silent_s + margin_s
            case Phase.RESENDING:
                return limits.gap_wait_s
        sender_is_gone = self._ending and self._ending.by in ("silence", "gaps")
        return limits.gap_wait_s if self.section.claimed and not sender_is_gone else _QUIET_S

    def _state(self) -> State:
        if self._ending is None:
            return "armed" if self._pace.started is None else "acquiring"
        if self.receiving or self.reconstructions.unfinished:
            return "reconstructing"
        if self.reconstructions.failure is not None:
            return "failed"
        return life.final_state(self._ending.by, self._progress.frames)

    def _status_now(self) -> AcquisitionStatus:
        made, intake, done, state = self.reconstructions, self.intake, self._progress, self._state()
        notes = progress.warnings(intake, done, receiving=self.receiving)
        notes += voltage_warnings(self.section.microscope, made.newest.optics)
        if self.exposing:
            notes += progress.stop_rule_warnings(self.section.stop, made.report)
        refused = {"repeated": intake.repeated, "rejected": intake.rejected}
        passes_over = intake.current_pass + (not self.receiving)
        changes = dict(made.report) | {
            "warnings": (*made.report.warnings, *made.warnings, *notes),
            "label": self.setup.label,
            "notes": self.setup.notes,
            "state": state,
            "ready": self._phase in ARMED_PHASES,
            "ended_by": self._ending and self._ending.by,
            "reason": (state == "failed" and made.failure)
            or (self._ending and self._ending.reason),
            "first": self.section.start,
            "frames": done.frames.model_copy(update=refused),
            "faults": dict(intake.faults),
            "frames_per_second": round(self._pace.frames_per_second, 1),
            "dose": self.setup.dose(done.visited_fraction, done.saved_fraction, made.newest.optics),
            "passes": Passes(
                planned=self.setup.passes,
                current=intake.current_pass,
                with_images=made.passes_with_images(passes_over),
            ),
            "shown_pass": made.shown_pass,
            "extensions": len(self.setup.sections) - 1,
            "reserved": self.reserved,
            "reconstruction": str(made.shown),
            "progress": 1 if state in ENDED else made.progress,
            "revision": made.revision,
        }
        return self.status.model_copy(update=changes)


def silence_s(limits: Limits, setup: Setup) -> float:
    """Return how long a running scan may go without a frame."""
    return limits.silence_s + 2 * (setup.plan.scan.dwell_ms or 0) / 1e3
