"""Brings a sender's frames to the service, and learns which of them are on disk there.

The caller's thread fills the outbox. One thread empties it into the stream, and another asks the
API what is stored, so that neither a slow request nor a full stream holds up the other.
"""

import threading
import time
from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

from sparse4d._api import EXPOSING, AcquisitionStatus, Missing
from sparse4d._errors import one_line
from sparse4d._wire import end_message
from sparse4d.client._connection import Connection, parse
from sparse4d.client._errors import ServiceError
from sparse4d.client._outbox import Outbox
from sparse4d.client._stream import Stream, load_keys

_POLL_S = 0.05
_HURRIED_POLL_S = 0.02
_STALL_S = 5.0  # far above a sync, so that a busy worker is not sent everything twice
_REQUEST_S = 5.0
_LINGER_S = 1.0


class Delivery:
    def __init__(
        self,
        client: Connection,
        status: AcquisitionStatus,
        pass_number: int,
        timeout_s: float,
        on_news: Callable[[], None],
    ) -> None:
        """`on_news` is called from another thread after each new status, and after a failure."""
        self._client, self._pass_number, self._on_news = client, pass_number, on_news
        self._keys = load_keys(client.keys) if status.stream_key else None
        self._extensions = status.extensions
        self._changed = threading.Condition()  # guards all that follows
        self.status, self.timeout_s = status, timeout_s
        self.outbox = Outbox(status.id, pass_number)
        self.failure: str | None = None
        self._end: list[bytes] | None = None
        self._end_has_gone = False
        self._answered_at = self._progress_at = time.monotonic()
        self._closed = threading.Event()
        self._threads = [
            threading.Thread(target=self._run, args=(job,), name="frame-sender", daemon=True)
            for job in (self._pump, self._watch)
        ]

    @property
    def is_over(self) -> bool:
        """Whether the service wants no more to be exposed."""
        return self.status.state not in EXPOSING or self.status.extensions != self._extensions

    @property
    def is_ending(self) -> bool:
        return self._end is not None

    @property
    def is_closed(self) -> bool:
        return self._closed.is_set()

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def take(self, first: int, frames: NDArray[Any], buffer_bytes: int) -> bool:
        """Wait for room in the outbox. Return whether the frames are in it."""
        with self._changed:
            while self.outbox.held_bytes >= buffer_bytes and not self.failure:
                self._changed.wait()  # the watcher ends this within timeout_s
            if self.failure:
                return False
            self._note_work()
            before = self.outbox.batch_due, len(self.outbox.waiting)
            self.outbox.add(first, frames, time.monotonic())
            if before != (self.outbox.batch_due, len(self.outbox.waiting)):
                self._changed.notify_all()
            return True

    def end(self, sent: int, exposed: int | None) -> None:
        with self._changed:
            self._note_work()
            self.outbox.close_batch()
            self._end = end_message(self.status.id, sent, self._pass_number, exposed)
            self._changed.notify_all()

    def wait(self) -> None:
        """Return once all is stored after `end`, or delivery has failed."""
        with self._changed:
            self._changed.wait_for(lambda: self.failure or self._closed.is_set())

    def close(self) -> None:
        with self._changed:
            self._closed.set()
            self._changed.notify_all()
        for thread in self._threads:
            thread.join(2 * _REQUEST_S)

    def _note_work(self) -> None:
        if not self.outbox:  # time spent with nothing to confirm is no stall
            self._progress_at = time.monotonic()

    def _has_work(self) -> bool:
        pass_is_over = self.is_over or self.status.passes.current > self._pass_number
        end_is_due = self._end is not None and not (self._end_has_gone and pass_is_over)
        return bool(self.outbox) or end_is_due

    def _run(self, job: Callable[[], None]) -> None:
        try:
            job()
        except Exception as error:  # the caller must hear of it, and get its frames back
            with self._changed:
                self.failure = self.failure or one_line(error)
                self._changed.notify_all()
            self._on_news()

    def _pump(self) -> None:
        """Connect again and again, each time sending all that is unconfirmed."""
        patience_s = _STALL_S
        while not self._closed.is_set():
            stream = Stream(self._stream_address(), self.status.stream_key, self._keys)
            try:
                if self._pump_into(stream, patience_s):
                    patience_s *= 2
            finally:
                stream.close(_LINGER_S if self._closed.is_set() and not self.outbox else 0)
            with self._changed:
                self.outbox.send_all_again()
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
                    due = self.outbox.batch_due
                    self._changed.wait(_POLL_S if due is None else due - time.monotonic())
                    continue
            stream.wait_for_room(_POLL_S)
        return False

    def _send_what_fits(self, stream: Stream) -> bool:
        """Return whether everything went."""
        outbox, now = self.outbox, time.monotonic()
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
        host, _, port = self.status.stream.removeprefix("tcp://").rpartition(":")
        if host in ("0.0.0.0", "*", "[::]"):
            host = f"[{self._client.host}]" if ":" in self._client.host else self._client.host
        return f"tcp://{host}:{port}"

    def _watch(self) -> None:
        while not self._closed.wait(_POLL_S if self._end is None else _HURRIED_POLL_S):
            try:
                self._ask()
                trouble = f"{self._stream_address()} stored nothing for {self.timeout_s:g} s"
                trouble += f" ({self.status.reason})" if self.status.reason else ""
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
            self.status, self._answered_at = status, time.monotonic()
            first, asked_at = self.outbox.lowest_index(), self._answered_at
            self._changed.notify_all()
        self._on_news()
        if first is not None:
            query = {"pass": self._pass_number, "first": first}
            missing = parse(Missing, self._get("/missing", query))
            with self._changed:
                if self.outbox.confirm(missing, first, asked_at):
                    self._progress_at = time.monotonic()
                    self._changed.notify_all()

    def _get(self, route: str, query: dict[str, int] | None = None) -> str:
        path = f"/v1/acquisitions/{self.status.id}{route}"
        return self._client.request("GET", path, params=query, retry_s=0, timeout=_REQUEST_S).text
