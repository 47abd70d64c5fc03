"""Loops that Numba compiles at their first use, and then keeps on disk."""

import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event


class _Notice(event.Listener):  # type: ignore[misc]
    """Tells a user at a terminal why nothing happens for some seconds."""

    def __init__(self, loop: Any, title: str) -> None:
        self._loop, self._title = loop, title

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] is self._loop and sys.stderr and sys.stderr.isatty():
            print(f"Compiling {self._title}. This takes some seconds, once.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


def compiled(title: str | None = None, **options: Any) -> Callable[[Any], Any]:
    """Compile the decorated function. Give a `title` unless only compiled code calls it."""

    def decorate(function: Any) -> Any:
        loop = numba.njit(cache=True, nogil=True, **options)(function)
        if title:
            event.register("numba:compile", _Notice(loop, title))
        return loop

    return decorate
