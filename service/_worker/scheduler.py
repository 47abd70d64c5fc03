"""Decides which images are made next, and publishes them."""

import time
from collections.abc import Iterable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from sparse4d._errors import InputError, one_line
from sparse4d._settings import Settings
from sparse4d.service._store.stored import measurement_of
from sparse4d.service._worker.engine import Engine
from sparse4d.service._worker.lanes import Lane, Lanes
from sparse4d.service._worker.reconstructions import AbandonedError, Draft, Job
from sparse4d.service._worker.run import Run

if TYPE_CHECKING:
    from sparse4d.reconstruction._pipeline import Live

_LIVE_INTERVAL_S = 0.2
_REST_S = 0.2
_WHOLE_PASS_SHOWN_S = 2.0  # in a series, before the next pass's first rows replace it


@dataclass
class _LiveState:
    job: Job
    live: "Live"
    frames: int = 0
    due_at: float = 0


def _is_slow(settings: Settings) -> bool:
    """Whether it may take minutes, for which the next scan's images must not wait."""
    own_sizes = settings.bpfa.model_dump(exclude_none=True, exclude={"seed"})
    return settings.method == "per-pixel" or bool(own_sizes)


class Scheduler:
    def __init__(self, engine: Engine, lanes: Lanes) -> None:
        self._engine, self._lanes = engine, lanes
        self._live: dict[str, _LiveState] = {}
        self.revisions = self.failures = 0

    def start_what_is_due(self, runs: Iterable[Run], now: float) -> None:
        runs = sorted(runs, key=lambda run: run.id, reverse=True)
        exposing = [run for run in runs if run.exposing]
        self._live = {run.id: self._live_state(run) for run in exposing}
        for run in sorted(exposing, key=lambda run: self._live[run.id].due_at):
            if not self._lanes.load["live"]:
                self._start_live(run, self._live[run.id], now)
        # They take turns, or an endless series would keep the others from their images.
        for run in sorted(runs, key=lambda run: run.served_at):
            for status, quick in run.reconstructions.waiting():
                lane: Lane = "query" if quick else "slow" if _is_slow(status.settings) else "final"
                if not self._lanes.load[lane]:
                    run.served_at = now
                    self._start_final(run, int(status.id), lane)

    def _live_state(self, run: Run) -> _LiveState:
        made_by, pass_number = run.reconstructions.newest, run.intake.current_pass
        state = self._live.get(run.id)
        if state and (state.job.made_by.id, state.job.pass_number) == (made_by.id, pass_number):
            return state
        job = Job(made_by, pass_number)
        due_at = run.pass_began_at + _WHOLE_PASS_SHOWN_S if pass_number else 0
        return _LiveState(job, self._engine.new_live(job), due_at=due_at)

    def _start_live(self, run: Run, state: _LiveState, now: float) -> None:
        index = run.intake.index()
        if now < state.due_at or index.count == state.frames:
            return
        state.frames = index.count
        measurement = measurement_of(run.setup, index, index.in_arrival_order())
        work = partial(self._engine.live, state.live, run.folder, measurement, run.leg.stop)
        self._lanes.submit("live", work, partial(self._live_done, run, state, now))

    def _live_done(self, run: Run, state: _LiveState, began: float, done: Future[Draft]) -> None:
        # A rest lets the page fetch this revision, but a stop on quality pays for it in dose.
        now, urgent = time.monotonic(), run.leg.stop and run.leg.stop.psnr_db
        state.due_at = max(began + _LIVE_INTERVAL_S, now + (0 if urgent else _REST_S))
        draft = None
        try:
            draft = done.result()
            # Otherwise its final images may be there already.
            if self._live.get(run.id) is state:
                run.reconstructions.publish(state.job, draft, final=False)
                run.reconstructions.live_error = None
                self.revisions += 1
                if draft.good_enough and (stop := run.leg.stop):
                    run.end("quality", f"{stop.image} is expected to reach {stop.psnr_db:g} dB.")
        except Exception as error:  # the frames are safe, and the next revision may do better
            if run.reconstructions.live_error is None:
                run.log.warning("live images failed", exc_info=not isinstance(error, InputError))
            run.reconstructions.live_error = one_line(error)
            state.live = self._engine.new_live(state.job)
        finally:
            if draft is not None:
                draft.path.unlink(missing_ok=True)

    def _start_final(self, run: Run, number: int, lane: Lane) -> None:
        job = run.reconstructions.start(number)
        work = partial(self._engine.final, run.folder, run.setup, job)
        self._lanes.submit(lane, work, partial(self._final_done, run, job))

    def _final_done(self, run: Run, job: Job, done: Future[Draft | None]) -> None:
        draft = None
        try:
            draft = done.result()
            if not job.abandoned:
                run.reconstructions.finish(job, draft)
                self.revisions += draft is not None
        except AbandonedError:
            pass
        except Exception as error:  # whatever it was, the frames stay and it can be run again
            if not job.abandoned:
                run.log.error("reconstruction failed", exc_info=True)
                self.failures += 1
                run.reconstructions.fail(job, one_line(error))
        finally:
            if draft is not None:
                draft.path.unlink(missing_ok=True)
