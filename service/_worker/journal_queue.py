"""Work that needs a long journal waits here while another thread reads it.

The main thread stores the frames of running scans, and must not spend seconds on an old one.
"""

import contextlib
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial

from sparse4d.service._store.pass_index import PassIndex
from sparse4d.service._worker.background import Background
from sparse4d.service._worker.intake import Intake

_MOST_HELD_BYTES = 512 * 2**20  # two senders' buffers


class JournalQueue:
    def __init__(self, background: Background) -> None:
        self._background = background
        self._waiting: dict[tuple[Intake, int], list[tuple[Callable[[], None], int]]] = {}
        self._held_bytes = 0
        self._unreadable: Intake | None = None

    def __contains__(self, intake: Intake) -> bool:
        return any(intake is waiting for waiting, _ in self._waiting)

    def postpone(
        self, intake: Intake, pass_number: int, work: Callable[[], None], held_bytes: int = 0
    ) -> bool:
        """Return whether `work` will be called later. If not, the caller does it now."""
        number = intake.slow_to_open(pass_number)
        # Beyond the limit the caller reads the journal itself, which holds the senders back.
        if number is None or intake is self._unreadable or self._held_bytes > _MOST_HELD_BYTES:
            return False
        if (intake, number) not in self._waiting:
            read, then = partial(intake.read_index, number), partial(self._release, intake, number)
            self._background.submit("journal", read, then)
        self._waiting.setdefault((intake, number), []).append((work, held_bytes))
        self._held_bytes += held_bytes
        return True

    def _release(self, intake: Intake, number: int, done: Future[PassIndex]) -> None:
        self._unreadable = intake  # then the work meets the error itself, and reports it
        with contextlib.suppress(Exception):
            intake.adopt(done.result())
            self._unreadable = None
        for work, held_bytes in self._waiting.pop((intake, number)):
            self._held_bytes -= held_bytes
            work()
        self._unreadable = None
