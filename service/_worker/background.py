"""Threads for slow work, whose results come back to the main thread."""

import contextlib
import socket
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any, Literal, TypeVar, get_args

# One thread each, so that minutes of `per-pixel` or a cube's export delay nothing else.
Queue = Literal["live", "final", "slow", "query", "export", "journal"]
T = TypeVar("T")


class Background:
    def __init__(self) -> None:
        self._threads = {queue: ThreadPoolExecutor(1, queue) for queue in get_args(Queue)}
        self._done: SimpleQueue[tuple[Queue, Callable[[Any], None], Future[Any]]]
        self._done = SimpleQueue()
        self.load: Counter[Queue] = Counter()
        self.doorbell, self._ringer = socket.socketpair()
        """Readable when there is a result to `deliver`."""
        self.doorbell.setblocking(False)

    def submit(
        self, queue: Queue, work: Callable[[], T], then: Callable[[Future[T]], None]
    ) -> None:
        def finished(future: Future[T]) -> None:
            self._done.put((queue, then, future))
            self._ringer.send(b"\0")

        self.load[queue] += 1
        self._threads[queue].submit(work).add_done_callback(finished)

    def deliver(self) -> bool:
        """Call `then` for the work that is done, and return whether there was any."""
        with contextlib.suppress(BlockingIOError):
            self.doorbell.recv(4096)
        any_done = not self._done.empty()
        while not self._done.empty():
            queue, then, future = self._done.get()
            self.load[queue] -= 1
            then(future)
        return any_done
