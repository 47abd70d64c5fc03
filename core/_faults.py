"""The faults of a microscope that the simulated detector can put on."""

from dataclasses import dataclass, field
from typing import Annotated

from pydantic import Field

from sparse4d._lens import Aberrations
from sparse4d._model import Model

Drift = Annotated[float, Field(ge=-1e6, le=1e6)]


class SimulatedFaults(Model):
    """For rehearsing a bad day. The reconstruction is told of none of them."""

    defocus_nm: float = Field(0, ge=-1e6, le=1e6)
    aberrations: Aberrations = {}
    """As in the optics."""
    drift_nm: tuple[Drift, Drift] = (0, 0)
    """(y, x): true minus asked position, from the scan's first frame to its last."""
    lag_frames: float = Field(0, ge=0, le=10)
    """The scan coils' time constant."""
    flicker: float = Field(0, ge=0, le=0.3)
    """The current's RMS variation from frame to frame, as a share."""
    decay: float = Field(0, ge=0, le=0.9)
    """The share of the current that is lost by the scan's last frame."""


@dataclass(frozen=True)
class Rehearsal:
    """A plan's faults, and the clock that lets them go on through extensions and passes."""

    faults: SimulatedFaults = field(default_factory=SimulatedFaults)
    frames_before: int = 0
    scan_frames: int | None = None
    """The frames of the plan's own scan. The default is those of this exposure."""
    scan_step_nm: float | None = None
