"""What the worker's main thread and its slow threads hand each other."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from queue import SimpleQueue

from sparse4d._api import ReconstructionStatus
from sparse4d._methods import METHODS
from sparse4d._report import Report
from sparse4d._settings import Settings


class AbandonedError(Exception):
    """Nobody wants this job's result any more."""


@dataclass(eq=False)
class Job:
    """One pass under one reconstruction's settings. Its thread and the main one share it."""

    made_by: ReconstructionStatus
    pass_number: int
    progress: float = 0
    abandoned: bool = False
    preview: "SimpleQueue[Draft] | None" = None
    """Where a slow method's images so far are handed over, if they would be shown."""
    give_way: Callable[["Job"], None] | None = None
    """Holds a slow job's thread for as long as quicker work needs the processor."""

    @property
    def number(self) -> int:
        return int(self.made_by.id)

    def report_progress(self, fraction: float) -> None:
        if self.give_way:
            self.give_way(self)
        if self.abandoned:
            raise AbandonedError
        self.progress = fraction


@dataclass(frozen=True)
class Draft:
    """A job's images, written but not yet published."""

    path: Path
    report: Report
    frames: int
    good_enough: bool = False


def recovery_of(status: ReconstructionStatus) -> str:
    """Return all that the recovery depends on. Virtual detectors come after it."""
    settings = status.settings.model_dump_json(exclude={"virtual_detectors"})
    return settings + status.optics.model_dump_json()


def is_slow(settings: Settings) -> bool:
    """Whether it may take minutes, for which the next scan's images must not wait."""
    own_sizes = settings.bpfa.model_dump(exclude_none=True, exclude={"seed"})
    return METHODS[settings.method].slow or bool(own_sizes)
