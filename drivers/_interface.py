"""What a detector driver and a scan generator must offer."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from sparse4d._detector import DetectorInfo
from sparse4d._faults import Rehearsal
from sparse4d._readout import PixelGrid


class DetectorError(RuntimeError):
    """The instrument refused, went silent or went away. The message says which."""


class SilenceError(DetectorError):
    """No frame came within the time allowed."""


class ScanError(DetectorError):
    """The fault lies with the scan generator or the microscope, and not with the camera."""


def _unheard(_: object) -> None:
    pass


@dataclass(frozen=True)
class Exposure:
    """One run through a scan list."""

    positions: NDArray[np.int32]
    """(n, 2) rows and columns, in visiting order."""
    scan_shape: tuple[int, int]
    dwell_ms: float
    grid: PixelGrid
    """The pixels to deliver. It asks for no more than the driver declared in `hardware`."""
    silence_s: float
    """Give up after this long without a frame."""
    armed_s: float = 300
    """In a hand-over, wait this long for the first frame: a person may have to start the scan."""
    rehearsal: Rehearsal = field(default_factory=Rehearsal)
    """The faults that the simulated detector is to put on."""
    report_failure: Callable[[str], None] = field(default=_unheard, compare=False)
    """For the scan generator: ends the run with this reason. Call it from any thread."""
    report_played: Callable[[int], None] = field(default=_unheard, compare=False)
    """For a generator that the camera clocks: say in `stop` how many positions it has played."""

    def __getstate__(self) -> dict[str, Any]:
        """A copy for another process cannot report to this one."""
        return vars(self) | {"report_failure": _unheard, "report_played": _unheard}


@dataclass(frozen=True)
class Batch:
    """Consecutive frames. `first` indexes the scan list, and comes from the camera's own count."""

    first: int
    frames: NDArray[Any]
    """(n, rows, columns). The largest value of an integer type marks a masked pixel."""


class ScanGenerator(Protocol):
    def load(self, exposure: Exposure) -> None:
        """Take the list. The beam does not move."""

    def start(self) -> None:
        """Play the list once."""

    def stop(self) -> None:
        """Stop and blank. Safe at any time, from any thread, and more than once."""


class Detector(Protocol):
    def describe(self) -> DetectorInfo:
        """Ask the camera what it is, without exposing anything."""

    def arm(self, exposure: Exposure) -> None:
        """Get ready for `exposure`, forgetting any earlier run or stop. The beam does not move."""

    def frames(self) -> Iterator[Batch]:
        """Yield frames as they come, until the list ends or, after `stop`, none is in flight.

        It is called once after every `arm` that returned, so it is the place to close sockets.
        """

    def stop(self) -> None:
        """End the run. Safe at any time, from any thread, and more than once."""
