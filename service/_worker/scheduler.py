"""Decides which images are made next, and publishes them."""

import contextlib
import time
from collections.abc import Iterable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from queue import SimpleQueue
from typing import TYPE_CHECKING

from sparse4d._errors import InputError, one_line
from sparse4d.service._store.stored import measurement_of
from sparse4d.service._worker.acquisition import OpenAcquisition
from sparse4d.service._worker.background import Background, Queue
from sparse4d.service._worker.jobs import AbandonedError, Draft, Job, is_slow
from sparse4d.service._worker.reconstructor import Reconstructor

if TYPE_CHECKING:
    from sparse4d.reconstruction._pipeline import Live

_LIVE_INTERVAL_S = 0.2
_REST_S = 0.2
_LONGEST_WAIT_S = 3.0  # of live images for a backlog of frames
_WHOLE_PASS_SHOWN_S = 2.0  # in a series, before the next pass's first rows replace it
_LONGEST_PAUSE_S, _TURN_S = 10.0, 1.0  # of a slow job, so that an endless series cannot starve it


@dataclass
class _LiveState:
    job: Job
    live: "Live"
    frames: int = 0
    due_at: float = 0


class Scheduler:
    def __init__(self, reconstructor: Reconstructor, background: Background) -> None:
        self._reconstructor, self._background = reconstructor, background
        self._live: dict[str, _LiveState] = {}
        self._backlog_since = self._backlog_until = 0.0
        self._previewed: dict[Job, OpenAcquisition] = {}
        self._slow_turn_until = 0.0
        self.revisions = self.failures = 0

    def give_way_to_frames(self, now: float) -> None:
        """Live images take the processor from a stream that the worker can hardly keep up with."""
        if now > self._backlog_until:
            self._backlog_since = now
        self._backlog_until = now + _REST_S

    def start_what_is_due(self, acquisitions: Iterable[OpenAcquisition], now: float) -> None:
        acquisitions = sorted(acquisitions, key=lambda acquisition: acquisition.id, reverse=True)
        for job, acquisition in self._previewed.items():
            self._publish_previews(acquisition, job)
        exposing = [acquisition for acquisition in acquisitions if acquisition.exposing]
        self._live = {acquisition.id: self._live_state(acquisition) for acquisition in exposing}
        for acquisition in sorted(
            exposing, key=lambda acquisition: self._live[acquisition.id].due_at
        ):
            if not self._background.load["live"]:
                self._start_live(acquisition, self._live[acquisition.id], now)
        # They take turns, or an endless series would keep the others from their images.
        for acquisition in sorted(acquisitions, key=lambda acquisition: acquisition.served_at):
            for status, quick in acquisition.reconstructions.waiting():
                queue: Queue = "query" if quick else "slow" if is_slow(status.settings) else "final"
                if not self._background.load[queue]:
                    acquisition.served_at = now
                    self._start_final(acquisition, int(status.id), queue)

    def _live_state(self, acquisition: OpenAcquisition) -> _LiveState:
        made_by, pass_number = acquisition.reconstructions.newest, acquisition.intake.current_pass
        state = self._live.get(acquisition.id)
        if state and (state.job.made_by.id, state.job.pass_number) == (made_by.id, pass_number):
            return state
        job = Job(made_by, pass_number)
        due_at = acquisition.pass_began_at + _WHOLE_PASS_SHOWN_S if pass_number else 0
        return _LiveState(job, self._reconstructor.new_live(job), due_at=due_at)

    def _start_live(self, acquisition: OpenAcquisition, state: _LiveState, now: float) -> None:
        index = acquisition.intake.index()
        if now < state.due_at or index.count == state.frames:
            return
        urgent = acquisition.section.stop and acquisition.section.stop.psnr_db
        waited_s = now - max(state.due_at, self._backlog_since)
        if now < self._backlog_until and waited_s < _LONGEST_WAIT_S and not urgent:
            return
        state.frames = index.count
        measurement = measurement_of(acquisition.setup, index, index.in_arrival_order())
        work = partial(
            self._reconstructor.live,
            state.live,
            acquisition.folder,
            measurement,
            acquisition.section.stop,
        )
        self._background.submit("live", work, partial(self._live_done, acquisition, state, now))

    def _live_done(
        self, acquisition: OpenAcquisition, state: _LiveState, began: float, done: Future[Draft]
    ) -> None:
        # A rest lets the page fetch this revision, but a stop on quality pays for it in dose.
        now, urgent = (
            time.monotonic(),
            acquisition.section.stop and acquisition.section.stop.psnr_db,
        )
        state.due_at = max(began + _LIVE_INTERVAL_S, now + (0 if urgent else _REST_S))
        draft = None
        try:
            draft = done.result()
            # Otherwise its final images may be there already.
            if self._live.get(acquisition.id) is state:
                acquisition.reconstructions.publish(state.job, draft, final=False)
                acquisition.reconstructions.live_error = None
                self.revisions += 1
                if draft.good_enough and (stop := acquisition.section.stop):
                    acquisition.end(
                        "quality", f"{stop.image} is expected to reach {stop.psnr_db:g} dB."
                    )
        except Exception as error:  # the frames are safe, and the next revision may do better
            if acquisition.reconstructions.live_error is None:
                acquisition.log.warning(
                    "live images failed", exc_info=not isinstance(error, InputError)
                )
            acquisition.reconstructions.live_error = one_line(error)
            state.live = self._reconstructor.new_live(state.job)
        finally:
            if draft is not None:
                draft.path.unlink(missing_ok=True)

    def _start_final(self, acquisition: OpenAcquisition, number: int, queue: Queue) -> None:
        job = acquisition.reconstructions.start(number)
        if queue == "slow":
            job.give_way = self._pause_slow_job
        if acquisition.reconstructions.shows_previews_of(job):
            job.preview, self._previewed[job] = SimpleQueue(), acquisition
        work = partial(self._reconstructor.final, acquisition.folder, acquisition.setup, job)
        self._background.submit(queue, work, partial(self._final_done, acquisition, job))

    def _pause_slow_job(self, job: Job) -> None:
        """Runs in that job's threads, which would take cores and the GIL from all other work."""
        load, began = self._background.load, time.monotonic()
        while not job.abandoned and (now := time.monotonic()) > self._slow_turn_until:
            if not (load["live"] or load["final"] or load["query"] or now < self._backlog_until):
                return
            if now > began + _LONGEST_PAUSE_S:
                self._slow_turn_until = now + _TURN_S
            time.sleep(0.01)

    def _publish_previews(self, acquisition: OpenAcquisition, job: Job) -> None:
        while job.preview is not None and not job.preview.empty():
            draft = job.preview.get()
            if acquisition.reconstructions.shows_previews_of(job):
                with contextlib.suppress(OSError):  # the fit goes on, and its result may find room
                    acquisition.reconstructions.publish(job, draft, final=False)
                    self.revisions += 1
            draft.path.unlink(missing_ok=True)

    def _final_done(
        self, acquisition: OpenAcquisition, job: Job, done: Future[Draft | None]
    ) -> None:
        draft = None
        self._publish_previews(self._previewed.pop(job, acquisition), job)
        try:
            draft = done.result()
            if not job.abandoned:
                acquisition.reconstructions.finish(job, draft)
                self.revisions += draft is not None
        except AbandonedError:
            pass
        except Exception as error:  # whatever it was, the frames stay and it can be run again
            if not job.abandoned:
                acquisition.log.error("reconstruction failed", exc_info=True)
                self.failures += 1
                acquisition.reconstructions.fail(job, one_line(error))
        finally:
            if draft is not None:
                draft.path.unlink(missing_ok=True)
