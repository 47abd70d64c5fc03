"""How a process learns that it should stop, even if its parent was killed."""

import _thread
import contextlib
import ctypes
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from types import FrameType
from typing import NoReturn

_CONSOLE_ENDS = (2, 5, 6)  # Windows: the console is closed, the user logs off, or it shuts down
_CONSOLE_GRACE_S = 4.8  # Windows ends the process once its handler returns, or after 5 s
_console_handlers: list[object] = []  # Windows calls them, so they must not be collected


class Lifeline:
    """`stopping` means stop the beam now. `may_exit` follows once nobody depends on us.

    Each is the end of a pipe that nobody writes to, which the system closes however its holders
    go. Without pipes, Ctrl-C sets both. SIGTERM and a closed terminal always do.
    """

    def __init__(
        self, grace_s: float, parent: Connection | None = None, users: Connection | None = None
    ) -> None:
        self.stopping, self.may_exit = threading.Event(), threading.Event()
        self._signalled = False
        _on_request_to_end(self._note_signal, self._note_signal)
        # Ctrl-C reaches the whole process group; the parent then stops us in the right order.
        signal.signal(signal.SIGINT, signal.SIG_IGN if parent else self._note_signal)
        if sys.platform != "win32":  # Ctrl-Z would freeze us while the scan generator plays on
            signal.signal(signal.SIGTSTP, signal.SIG_IGN)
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


def interrupt_when_ended() -> None:
    """Make SIGTERM and a closed terminal do what Ctrl-C does, in a background job too."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    _on_request_to_end(signal.default_int_handler, _thread.interrupt_main)


def _on_request_to_end(
    on_signal: Callable[[int, FrameType | None], object], on_console_end: Callable[[], object]
) -> None:
    signal.signal(signal.SIGTERM, on_signal)
    if sys.platform == "win32":
        signal.signal(signal.SIGBREAK, on_signal)
        prototype = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)
        _console_handlers.append(prototype(lambda event: console_event(event, on_console_end)))
        ctypes.windll.kernel32.SetConsoleCtrlHandler(_console_handlers[-1], True)
        return
    signal.signal(signal.SIGQUIT, on_signal)
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # under nohup it is meant to go on
        signal.signal(signal.SIGHUP, on_signal)


def console_event(event: int, on_end: Callable[[], object]) -> bool:
    """Run on a thread that Windows makes. Return whether the event has been dealt with."""
    if event not in _CONSOLE_ENDS:
        return False
    on_end()
    time.sleep(_CONSOLE_GRACE_S)
    return True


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
