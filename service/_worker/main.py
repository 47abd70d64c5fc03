"""The worker's main thread: frames first, then commands, then the state of things."""

import contextlib
import errno
import sys
import time
from concurrent.futures import Future
from functools import partial
from typing import Any

import zmq
from pydantic import ValidationError

from sparse4d._errors import InputError, one_line
from sparse4d.service._config import Config
from sparse4d.service._lifeline import Lifeline
from sparse4d.service._logging import log
from sparse4d.service._refusal import Refusal
from sparse4d.service._store.layout import Store
from sparse4d.service._worker.acquisitions import OpenAcquisitions
from sparse4d.service._worker.background import Background
from sparse4d.service._worker.commands import CommandHandler, Later
from sparse4d.service._worker.reconstructor import Reconstructor
from sparse4d.service._worker.scheduler import Scheduler
from sparse4d.service._worker.sockets import Request, Sockets

SYNC_INTERVAL_S = 0.05
_SURROUNDINGS_S = 0.5
_BACKLOG_S = 0.02  # frames that come without a pause for this long are ahead of us
_CATCH_UP_S = 30.0  # how long new exposures wait for the images of interrupted ones
_LOCK_WAIT_S = 15.0  # the worker of a killed service may still be flushing
_MOST_WAITING_QUERIES = 8


def run_worker(config: Config, lifeline: Lifeline) -> None:
    sys.setswitchinterval(0.001)  # the main thread gives up the GIL at every system call
    store = Store(config.data_dir)
    with store.lock("worker", _LOCK_WAIT_S), contextlib.ExitStack() as resources:
        _Worker(config, store, resources).run(lifeline)


class _Worker:
    def __init__(self, config: Config, store: Store, resources: contextlib.ExitStack) -> None:
        self._sockets, self._background = Sockets(config, store, resources), Background()
        self._held = OpenAcquisitions(store, config.limits, self._background)
        self._reconstructor = Reconstructor(config, resources)
        self._scheduler = Scheduler(self._reconstructor, self._background)
        self._handler = CommandHandler(
            store, config.limits, self._held, self._reconstructor, self._scheduler
        )
        self._answers: list[tuple[Request, Any]] = []
        self._warm_at: float | None = None
        self._fatal: BaseException | None = None
        self._held.resume_interrupted()
        self._held.publish()
        self._held.lay_ballast()
        self._sockets.record.write(store.worker, mode=0o600)

    def run(self, lifeline: Lifeline) -> None:
        self._background.submit("final", self._reconstructor.warm_up, self._warmed_up)
        poller = zmq.Poller()
        for source in (*self._sockets.to_watch, self._background.doorbell):
            poller.register(source, zmq.POLLIN)
        tick_at = surroundings_at = 0.0
        while not (lifeline.may_exit.is_set() and self._is_drained()):
            poller.poll(int(max(tick_at - time.monotonic(), 0) * 1e3) + 1)
            self._sockets.admit_senders()
            self._receive_until(max(tick_at, time.monotonic() + 0.005))
            for request in self._sockets.requests():
                self._obey(request)
            delivered = True
            with contextlib.suppress(OSError):  # a full disk, which the status will report
                delivered = self._background.deliver()
            now = time.monotonic()
            if now >= surroundings_at:
                surroundings_at = now + _SURROUNDINGS_S
                self._held.check_surroundings()
            if delivered or self._answers or now >= tick_at:
                self._tick(now, stopping=lifeline.stopping.is_set())
                busy = any(one.receiving or one.reconstructions.unfinished for one in self._held)
                tick_at = time.monotonic() + SYNC_INTERVAL_S * (1 if busy else 2)
            # After the tick, so that whoever asked finds the change in the status.
            while self._answers:
                self._reply(*self._answers.pop(0))
            if self._fatal is not None:
                raise self._fatal

    def _is_drained(self) -> bool:
        """Our own drivers have gone by now, so only other senders can have frames on the way."""
        if self._handler.not_ready != "stopping":
            return False
        return not any(one.receiving and not one.setup.driven for one in self._held)

    def _receive_until(self, deadline: float) -> None:
        began = now = time.monotonic()
        while now < deadline and (parts := self._sockets.next_message()) is not None:
            self._held.receive(parts)
            now = time.monotonic()
        if now - began >= _BACKLOG_S:
            self._scheduler.give_way_to_frames(now)

    def _tick(self, now: float, *, stopping: bool) -> None:
        if stopping and self._handler.not_ready != "stopping":
            self._handler.not_ready = "stopping"
            for acquisition in self._held:
                acquisition.end_for_shutdown()
                acquisition.reconstructions.abandon()
        self._held.advance(now)
        if self._warm_at is not None and not stopping:
            with contextlib.suppress(OSError):  # a full disk; the work stays due
                self._scheduler.start_what_is_due(self._held, now)
            behind = any(a.reconstructions.soon_finished and not a.exposing for a in self._held)
            if self._handler.not_ready and (not behind or now > self._warm_at + _CATCH_UP_S):
                self._handler.not_ready = None
                log.info("ready on %s", self._reconstructor.device)
        self._held.publish()

    def _warmed_up(self, done: Future[None]) -> None:
        self._fatal = done.exception()
        if self._fatal is None:
            self._warm_at = time.monotonic()

    def _obey(self, request: Request) -> None:
        try:
            if request.expired or self._handler.postpone(
                request.command, partial(self._obey, request)
            ):
                return
            answer = self._handler.obey(request.command)
        except Exception as error:
            answer = _as_refusal(error)
        self._answers.append((request, answer))

    def _reply(self, request: Request, answer: Any) -> None:
        if isinstance(answer, Refusal):
            self._sockets.refuse(request, answer)
        elif not isinstance(answer, Later):
            if request.expired:
                with contextlib.suppress(Exception):  # it cannot be opened, and so does not run
                    self._handler.disown(request.command, answer)
            self._sockets.answer(request, answer)
        elif self._background.load[answer.queue] < _MOST_WAITING_QUERIES:
            self._background.submit(answer.queue, answer.work, partial(self._reply_later, request))
        else:
            full = Refusal(429, "the worker has too many requests waiting; try again shortly")
            self._sockets.refuse(request, full)

    def _reply_later(self, request: Request, done: Future[Any]) -> None:
        error = done.exception()
        self._reply(request, done.result() if error is None else _as_refusal(error))


def _as_refusal(error: BaseException) -> Refusal:
    if isinstance(error, Refusal):
        return error
    if isinstance(error, InputError | ValidationError):
        return Refusal(422, one_line(error))
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EFBIG):
        return Refusal(507, "the data folder's disk is full; make room")
    log.error("a command failed", exc_info=error)
    return Refusal(500, "the worker could not do this; see the service's log")
