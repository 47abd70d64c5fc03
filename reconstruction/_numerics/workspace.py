"""What the pipeline lends to a stage for its work."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from sparse4d._optics import Optics
from sparse4d._settings import Settings
from sparse4d.reconstruction._device import ArrayModule, memory_budget
from sparse4d.reconstruction._numerics.slices import Progress, no_progress, part_of

Item = TypeVar("Item")
Result = TypeVar("Result")


class Cluster(Protocol):
    def __call__(
        self, task: Callable[[Item, ArrayModule], Result], items: Iterable[Item]
    ) -> Iterator[Result]:
        """Yield `task(item, xp)` in order, from other processes, each on a device of its own.

        Items and results must hold host arrays only.
        """


@dataclass(frozen=True)
class Workspace:
    settings: Settings = field(default_factory=Settings)
    xp: ArrayModule = np
    progress: Progress = no_progress
    """Takes the fraction done. It cancels the work by raising, so call it often."""
    cluster: Cluster | None = None
    image_weights: Callable[[], NDArray[Any] | None] = lambda: None
    """Gives a method (pixels, a few): the detectors behind the standard images."""
    optics: Optics = field(default_factory=Optics)
    """As declared, for hints such as the thickness. What holds is in the samples' calibration."""
    preview: Callable[[Callable[[], Any]], None] = lambda make: None
    """Takes a function that returns the `Recovered` so far. Call it often, from the method's own
    thread: it calls that function only if someone watches and there is time, and keeps nothing."""

    @property
    def budget_bytes(self) -> int:
        """What the work arrays of one piece may take."""
        return (self.settings.memory_mib or 0) << 20 or memory_budget(self.xp)

    def during(self, start: float, stop: float) -> Self:
        """Return the workspace of a step that takes the whole job from `start` to `stop`."""
        return replace(self, progress=part_of(self.progress, start, stop))
