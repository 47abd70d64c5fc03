"""Show how far a slow method has come, without taking much of its time."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from sparse4d.reconstruction._methods.method import Recovered
from sparse4d.reconstruction._pipeline.revision import Revision, warned

Show = Callable[[Revision], None]

MOST_TIME = 0.2  # of the whole, for making and showing them
LEAST_INTERVAL_S = 1.0
UNFINISHED = "These images are unfinished: they show how far the method had come."


@dataclass
class Previews:
    """A workspace's `preview`. The first call is always shown."""

    imaged: Callable[[Recovered], Revision]
    show: Show
    clock: Callable[[], float] = time.monotonic
    _due_at: float = -float("inf")

    def __call__(self, make: Callable[[], Recovered]) -> None:
        if (began := self.clock()) < self._due_at:
            return
        revision = self.imaged(make())
        report = warned(revision.report, UNFINISHED).model_copy(update={"preview": True})
        self.show(replace(revision, report=report))
        self._due_at = began + max((self.clock() - began) / MOST_TIME, LEAST_INTERVAL_S)
