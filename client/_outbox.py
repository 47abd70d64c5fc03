"""The frames that the service has not yet confirmed. No sockets, no threads, no clock."""

from bisect import bisect_right
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._api import Missing
from sparse4d._wire import frames_message

BATCH_BYTES = 2**20
BATCH_DELAY_S = 0.01
_OVERTAKEN_S = 1.0
_MOST_REPEATS = 3  # a message that is passed over this often is being refused, not lost
_BOOKKEEPING_BYTES = 512  # keeps a stream of tiny messages within the limit too


@dataclass(eq=False)
class Message:
    first: int
    frames: NDArray[Any]
    """A view of the second part."""
    parts: list[bytes]
    sent_at: float | None = None
    """When it last went, if ever."""
    repeats: int = 0

    @property
    def cost_bytes(self) -> int:
        return self.frames.nbytes + _BOOKKEEPING_BYTES


class Outbox:
    """Gathers frames into messages, and holds each one until it is known to be stored."""

    def __init__(self, acquisition: str, pass_number: int) -> None:
        self._acquisition, self._pass_number = acquisition, pass_number
        self.waiting: deque[Message] = deque()
        self.in_flight: list[Message] = []
        """In the order of sending."""
        self.held_bytes = 0
        self.full_at: float | None = None
        """Goes with every message from now on."""
        self._batch: NDArray[Any] = np.empty(0)
        self._batch_first = self._batch_count = 0
        self.batch_due: float | None = None
        """When the frames gathered so far should go, however few they are."""

    def __bool__(self) -> bool:
        return bool(self.waiting or self.in_flight or self._batch_count)

    def add(self, first: int, frames: NDArray[Any], now: float) -> None:
        """Copy in at most a batch of frames, or one frame of any size."""
        follows = first == self._batch_first + self._batch_count
        fits = self._batch_count + len(frames) <= len(self._batch)
        if not (follows and fits and frames.dtype == self._batch.dtype):
            self.close_batch()
        if 2 * frames.nbytes > BATCH_BYTES:
            self.close_batch()
            self._enqueue(first, frames)
            return
        if not self._batch_count:
            self._open_batch(first, frames, now)
        self._batch[self._batch_count : self._batch_count + len(frames)] = frames
        self._batch_count += len(frames)

    def close_batch(self) -> None:
        if self._batch_count:
            self._enqueue(self._batch_first, self._batch[: self._batch_count])
        self._batch_count, self.batch_due = 0, None

    def mark_sent(self, now: float) -> None:
        """Note that the first waiting message has gone."""
        message = self.waiting.popleft()
        message.sent_at = now
        self.in_flight.append(message)

    def confirm(self, missing: Missing, first: int, asked_at: float) -> bool:
        """Release what `missing`, asked from index `first` on, shows to be stored."""
        stored = _Stored(missing, first)
        done = {m for m in self.in_flight if stored.holds(m)}
        # One stream keeps its order, so what went before a stored message will not arrive now.
        newest = max((message.sent_at or 0 for message in done), default=-np.inf)
        lost = [
            message
            for message in self.in_flight
            if message not in done
            and (message.sent_at or 0) < min(newest, asked_at - _OVERTAKEN_S)
            and message.repeats < _MOST_REPEATS
        ]
        gone = done.union(lost)
        self.in_flight = [message for message in self.in_flight if message not in gone]
        for message in lost:
            message.repeats += 1
        self.waiting.extendleft(reversed(lost))
        done |= {m for m in self.waiting if m.sent_at is not None and stored.holds(m)}
        self.waiting = deque(message for message in self.waiting if message not in done)
        self.held_bytes -= sum(message.cost_bytes for message in done)
        return bool(done)

    def lowest_index(self) -> int | None:
        return min((message.first for message in (*self.in_flight, *self.waiting)), default=None)

    def send_all_again(self) -> None:
        self.waiting.extendleft(reversed(self.in_flight))
        self.in_flight = []

    def unconfirmed(self) -> list[tuple[int, NDArray[Any]]]:
        self.close_batch()
        held = sorted((*self.in_flight, *self.waiting), key=lambda message: message.first)
        return [(message.first, message.frames) for message in held]

    def _open_batch(self, first: int, frames: NDArray[Any], now: float) -> None:
        if self._batch.dtype != frames.dtype or self._batch.shape[1:] != frames.shape[1:]:
            self._batch = np.empty((frames_per_batch(frames), *frames.shape[1:]), frames.dtype)
        self._batch_first, self.batch_due = first, now + BATCH_DELAY_S

    def _enqueue(self, first: int, frames: NDArray[Any]) -> None:
        parts = frames_message(self._acquisition, first, frames, self._pass_number, self.full_at)
        copy = np.frombuffer(parts[1], frames.dtype).reshape(frames.shape)
        self.waiting.append(Message(first, copy, parts))
        self.held_bytes += self.waiting[-1].cost_bytes


def frames_per_batch(frames: NDArray[Any]) -> int:
    return max(1, BATCH_BYTES // int(frames.itemsize * frames.shape[1] * frames.shape[2]))


class _Stored:
    """The indices about which an answer from `/missing` is sure."""

    def __init__(self, missing: Missing, first: int) -> None:
        self._ranges, self._first = missing.ranges, first
        self._stops = [stop for _, stop in missing.ranges]
        self._truncated = missing.truncated

    def holds(self, message: Message) -> bool:
        if message.first < self._first:
            return False
        next_gap = bisect_right(self._stops, message.first)
        if next_gap == len(self._ranges):
            return not self._truncated
        return self._ranges[next_gap][0] >= message.first + len(message.frames)
