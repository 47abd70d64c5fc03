"""Push frames to the service, and keep each one until it is on disk there.

The caller's thread fills the outbox. One thread empties it into the stream, and another asks the
API what is stored, so that neither a slow request nor a full stream holds up the other.
"""

import contextlib
import logging
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sparse4d._api import EXPOSING, AcquisitionStatus, Missing
from sparse4d._errors import InputError, one_line
from sparse4d._readout import PixelGrid, recorded_grid, reduce_frames
from sparse4d._wire import end_message
from sparse4d.client._connection import Connection, parse
from sparse4d.client._errors import FramesNotStoredError, ServiceError
from sparse4d.client._outbox import Outbox, frames_per_batch
from sparse4d.client._stream import Stream, load_keys

_POLL_S = 0.05
_HURRIED_POLL_S = 0.02
_STALL_S = 5.0  # far above a sync, so that a busy worker is not sent everything twice
_REQUEST_S = 5.0
_LINGER_S = 1.0
_STOP_S = 5.0

_log = logging.getLogger("sparse4d")


class FrameSender:
    """Feeds one pass of an acquisition. Use it in a `with` block, or call `finish`.

    >>> with acquisition.sender() as sender:
    ...     for row, column in acquisition.positions():
    ...         if sender.should_stop:
    ...             break
    ...         sender.send(expose(row, column))
    """

    def __init__(
        self,
        client: Connection,
        status: AcquisitionStatus,
        pass_number: int = 0,
        *,
        first: int = 0,
        listed: int | None = None,
        grid: PixelGrid | None = None,
        on_stop: Callable[[], None] | None = None,
        buffer_bytes: int = 256 * 2**20,
        timeout_s: float = 60,
    ) -> None:
        """Connect to the acquisition's stream.

        Args:
            first: The index in the scan list of the first frame to come.
            listed: The length of the scan list. With it, frames past its end are refused here.
            grid: The plan's readout. With it, frames of the whole sensor are cut down here.
            on_stop: Called from another thread when `should_stop` turns true, and again for as
                long as it raises.
            buffer_bytes: `send` waits while more than this is unconfirmed.
            timeout_s: Give up after this long without an answer, or without a frame confirmed.
        """
        self._client, self._status, self._pass_number = client, status, pass_number
        self._listed, self._grid, self._on_stop = listed, grid, on_stop
        self._buffer_bytes = buffer_bytes
        self.timeout_s = timeout_s
        """It may be changed at any time, from any thread."""
        self._keys = load_keys(client.keys) if status.stream_key else None
        self._first = self._next = self._sent = first
        self._extensions, self._largest_stack = status.extensions, 1
        self._outbox = Outbox(status.id, pass_number)
        self._changed = threading.Condition()  # guards the outbox and all that follows
        self._end: list[bytes] | None = None
        self._end_has_gone = False
        self._came_after_failure = status.ended_by not in (None, "cancel")
        self._stopper: threading.Thread | None = None
        self._stop_problem: str | None = None
        self._failure: str | None = None
        self._answered_at = self._progress_at = time.monotonic()
        self._closed = threading.Event()
        self._threads = [
            threading.Thread(target=self._run, args=(job,), name="frame-sender", daemon=True)
            for job in (self._pump, self._watch)
        ]
        for thread in self._threads:
            thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._closed.is_set():
            return
        if kind is None:
            self.finish()
            return
        self._announce_stop(leaving=True)
        if not issubclass(kind, Exception):  # Ctrl-C: somebody wants it stopped
            with contextlib.suppress(ServiceError):
                self._client.request("POST", f"/v1/acquisitions/{self._status.id}/cancel")
        self.finish(self._sent + self._largest_stack)  # the loop may have been left in mid-exposure

    @property
    def should_stop(self) -> bool:
        """Expose no more: it was cancelled, a stop rule was met, or the service is gone.

        Frames that are already exposed should still be sent, and are stored.
        """
        return self._is_over() or self._failure is not None

    def send(self, frames: ArrayLike, first: int | None = None) -> None:
        """Take one frame or a stack. They are copied, so the buffer may be reused at once.

        `first` is their index in the scan list; by default they follow the last ones sent.
        """
        stack = self._as_planned(np.asarray(frames))
        first = self._next if first is None else int(first)
        if not 0 <= first < 2**31 - len(stack):
            raise InputError(f"{first} is no index of a scan list; count the frames from 0")
        if self._end is not None or self._closed.is_set():
            raise InputError("this sender has finished; make another with acquisition.sender()")
        if self._listed is not None and first + len(stack) > self._listed:
            raise InputError(
                f"frame {first + len(stack) - 1} is past the scan list's {self._listed} positions; "
                "leave out flyback frames, and count from 0"
            )
        step, self._largest_stack = frames_per_batch(stack), max(self._largest_stack, len(stack))
        for start in range(0, len(stack), step):
            if not self._take(first + start, stack[start : start + step]):
                raise self._give_up((first + start, stack[start:].copy()))

    def finish(self, exposed: int | None = None) -> AcquisitionStatus:
        """Say that no more will come, and wait until every frame is stored.

        `exposed` is how far down the list the beam may have gone, if beyond the frames sent.
        """
        if self._closed.is_set():
            return self._status
        if self._end is None:
            self._say_end(exposed)
        try:
            with self._changed:
                self._changed.wait_for(lambda: self._failure or self._closed.is_set())
        except BaseException:  # Ctrl-C. Sending goes on for as long as the program does
            if self._outbox:
                text = "Some frames are not stored yet; call the sender's finish() again."
                warnings.warn(text, stacklevel=2)
            raise
        self._close()
        if self._outbox:
            raise self._give_up()
        return self._status

    def _say_end(self, exposed: int | None) -> None:
        if not self._stop_is_confirmed():
            exposed = self._listed or self._status.frames.planned
        nothing_exposed = not self._outbox and max(self._sent, exposed or 0) <= self._first
        if nothing_exposed and self._came_after_failure:
            self._close()  # it cannot know how far the beam went before
            return
        if nothing_exposed and self._first:
            exposed = self._first + 1  # or it would end the scan before this one
        with self._changed:
            self._note_work()
            self._outbox.close_batch()
            self._end = end_message(self._status.id, self._sent, self._pass_number, exposed)
            self._changed.notify_all()

    def _stop_is_confirmed(self) -> bool:
        if self._stopper is None:
            return True
        self._stopper.join(_STOP_S)
        if self._stopper.is_alive():
            problem = self._stop_problem or "it has not returned"
            warnings.warn(f"The beam may be on: on_stop failed ({problem}).", stacklevel=4)
        return not self._stopper.is_alive()

    def _is_over(self) -> bool:
        return self._status.state not in EXPOSING or self._status.extensions != self._extensions

    def _as_planned(self, frames: NDArray[Any]) -> NDArray[Any]:
        if frames.dtype.kind not in "uif" or frames.itemsize > 8:
            raise InputError(f"frames of {frames.dtype} cannot be sent; use integers or floats")
        stack, shape = frames[None] if frames.ndim == 2 else frames, self._status.frame_shape
        if stack.shape[1:] == shape:
            return stack
        if self._grid and stack.shape[1:] == self._grid.sensor:
            return reduce_frames(stack, recorded_grid(self._grid.sensor), self._grid)
        raise InputError(
            f"an array of shape {frames.shape} is not one or more {shape[0]}x{shape[1]} frames; "
            "check the plan's sensor and readout"
        )

    def _take(self, first: int, frames: NDArray[Any]) -> bool:
        with self._changed:
            while self._outbox.held_bytes >= self._buffer_bytes and not self._failure:
                self._changed.wait()  # the watcher ends this within timeout_s
            if self._failure:
                return False
            self._note_work()
            before = self._outbox.batch_due, len(self._outbox.waiting)
            self._outbox.add(first, frames, time.monotonic())
            self._next = first + len(frames)
            self._sent = max(self._sent, self._next)
            if before != (self._outbox.batch_due, len(self._outbox.waiting)):
                self._changed.notify_all()
            return True

    def _note_work(self) -> None:
        if not self._outbox:  # time spent with nothing to confirm is no stall
            self._progress_at = time.monotonic()

    def _has_work(self) -> bool:
        pass_is_over = self._is_over() or self._status.passes.current > self._pass_number
        end_is_due = self._end is not None and not (self._end_has_gone and pass_is_over)
        return bool(self._outbox) or end_is_due

    def _give_up(self, *untaken: tuple[int, NDArray[Any]]) -> FramesNotStoredError:
        self._close()
        unconfirmed = [*self._outbox.unconfirmed(), *untaken]
        count = sum(len(frames) for _, frames in unconfirmed)
        return FramesNotStoredError(
            f"{count} frames of {self._status.id} are not known to be stored: {self._failure}. "
            "They are in this error's `unconfirmed`; save them, or send them again",
            unconfirmed,
        )

    def _close(self) -> None:
        with self._changed:
            self._closed.set()
            self._changed.notify_all()
        for thread in self._threads:
            thread.join(2 * _REQUEST_S)

    def _run(self, job: Callable[[], None]) -> None:
        try:
            job()
        except Exception as error:  # the caller must hear of it, and get its frames back
            with self._changed:
                self._failure = self._failure or one_line(error)
                self._changed.notify_all()
            self._announce_stop()

    def _announce_stop(self, *, leaving: bool = False) -> None:
        with self._changed:
            due = (leaving or self.should_stop) and self._stopper is None and self._end is None
            if due and self._on_stop:
                # On a thread of its own, so that frames are confirmed however long it takes.
                self._stopper = threading.Thread(target=self._insist, name="on-stop", daemon=True)
                self._stopper.start()

    def _insist(self) -> None:
        pause_s = _HURRIED_POLL_S
        while self._on_stop:
            try:
                self._on_stop()
                return
            except Exception as error:
                if self._stop_problem is None:
                    _log.error("the beam may be on: on_stop failed (%s)", one_line(error))
                self._stop_problem = one_line(error)
            time.sleep(pause_s)
            pause_s = min(2 * pause_s, 0.5)

    def _pump(self) -> None:
        """Connect again and again, each time sending all that is unconfirmed."""
        patience_s = _STALL_S
        while not self._closed.is_set():
            stream = Stream(self._stream_address(), self._status.stream_key, self._keys)
            try:
                if self._pump_into(stream, patience_s):
                    patience_s *= 2
            finally:
                stream.close(_LINGER_S if self._closed.is_set() and not self._outbox else 0)
            with self._changed:
                self._outbox.send_all_again()
                self._end_has_gone = False
            self._closed.wait(2 * _POLL_S)

    def _pump_into(self, stream: Stream, patience_s: float) -> bool:
        """Send until this connection is of no more use. Return whether it stalled."""
        opened_at = time.monotonic()
        while not (self._closed.is_set() or stream.broken):
            if stream.address != self._stream_address():
                break
            with self._changed:
                # Without the API nothing is confirmed, however well the stream works.
                unconfirmed_s = self._answered_at - max(self._progress_at, opened_at)
                if self._has_work() and unconfirmed_s > patience_s:
                    return True
                if self._send_what_fits(stream):
                    due = self._outbox.batch_due
                    self._changed.wait(_POLL_S if due is None else due - time.monotonic())
                    continue
            stream.wait_for_room(_POLL_S)
        return False

    def _send_what_fits(self, stream: Stream) -> bool:
        """Return whether everything went."""
        outbox, now = self._outbox, time.monotonic()
        if outbox.batch_due is not None and now >= outbox.batch_due:
            outbox.close_batch()
        while outbox.waiting:
            if not stream.offer(outbox.waiting[0].parts):
                return False
            outbox.mark_sent(now)
        if self._end and not self._end_has_gone:
            self._end_has_gone = stream.offer(self._end)
            return self._end_has_gone
        return True

    def _stream_address(self) -> str:
        """A worker that listens on every address is reached where the API is."""
        host, _, port = self._status.stream.removeprefix("tcp://").rpartition(":")
        if host in ("0.0.0.0", "*", "[::]"):
            host = f"[{self._client.host}]" if ":" in self._client.host else self._client.host
        return f"tcp://{host}:{port}"

    def _watch(self) -> None:
        while not self._closed.wait(_POLL_S if self._end is None else _HURRIED_POLL_S):
            try:
                self._ask()
                trouble = f"{self._stream_address()} stored nothing for {self.timeout_s:g} s"
                trouble += f" ({self._status.reason})" if self._status.reason else ""
            except ServiceError as error:
                if error.status in (401, 403, 404):
                    raise
                trouble = str(error)
            with self._changed:
                if self._end is not None and not self._has_work():
                    self._closed.set()  # here, since Ctrl-C may have ended the wait in `finish`
                    self._changed.notify_all()
                    return
                since = self._progress_at if self._has_work() else self._answered_at
                if time.monotonic() - since > self.timeout_s:
                    raise ServiceError(trouble)

    def _ask(self) -> None:
        status = parse(AcquisitionStatus, self._get(""))
        with self._changed:
            self._status, self._answered_at = status, time.monotonic()
            first, asked_at = self._outbox.lowest_index(), self._answered_at
            self._changed.notify_all()
        self._announce_stop()
        if first is not None:
            query = {"pass": self._pass_number, "first": first}
            missing = parse(Missing, self._get("/missing", query))
            with self._changed:
                if self._outbox.confirm(missing, first, asked_at):
                    self._progress_at = time.monotonic()
                    self._changed.notify_all()

    def _get(self, route: str, query: dict[str, int] | None = None) -> str:
        path = f"/v1/acquisitions/{self._status.id}{route}"
        return self._client.request("GET", path, params=query, retry_s=0, timeout=_REQUEST_S).text
