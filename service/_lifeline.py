"""How a process learns that it should stop, even if its parent was killed."""

import contextlib
import os
import signal
import threading
import time
from multiprocessing.connection import Connection
from typing import NoReturn


class Lifeline:
    """`stopping` means stop the beam now. `may_exit` follows once nobody depends on us.

    Each is the end of a pipe that nobody writes to, which the system closes however its holders
    go. Without pipes, Ctrl-C sets both. SIGTERM always does.
    """

    def __init__(
        self, grace_s: float, parent: Connection | None = None, users: Connection | None = None
    ) -> None:
        self.stopping, self.may_exit = threading.Event(), threading.Event()
        self._signalled = False
        signal.signal(signal.SIGTERM, self._note_signal)
        # Ctrl-C reaches the whole process group; the parent then stops us in the right order.
        signal.signal(signal.SIGINT, signal.SIG_IGN if parent else self._note_signal)
        threading.Thread(
            target=self._watch, args=(grace_s, parent, users), name="lifeline", daemon=True
        ).start()

    def _note_signal(self, *_: object) -> None:
        self._signalled = True  # a handler must not take an Event's lock

    def _watch(self, grace_s: float, parent: Connection | None, users: Connection | None) -> None:
        while not self._signalled and not _has_closed(parent, 0.05):
            pass
        self.stopping.set()
        deadline = time.monotonic() + grace_s
        if users is not None:
            # A SIGTERM meant for the whole group reaches the parent too, a moment later.
            _has_closed(users, grace_s - 2 if _has_closed(parent, 0.5) else 0)
        self.may_exit.set()
        time.sleep(max(deadline - time.monotonic(), 0))
        exit_at_once(1)


def interrupt_on_sigterm() -> None:
    """Make SIGTERM do what Ctrl-C does, and Ctrl-C work in a shell's background job too."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)


def exit_at_once(code: int) -> NoReturn:
    """A reconstruction's thread cannot be interrupted, and is not waited for."""
    os._exit(code)


def _has_closed(pipe: Connection | None, wait_s: float) -> bool:
    if pipe is None:
        time.sleep(wait_s)
        return False
    with contextlib.suppress(OSError):  # Windows reports a closed pipe as an error
        return pipe.poll(wait_s)
    return True
