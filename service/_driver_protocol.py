"""What a driver process and the API say to each other. Both must be of one release."""

from typing import Literal

from pydantic import Field

from sparse4d._api import AcquisitionStatus, PlanStatus
from sparse4d._detector import DetectorInfo
from sparse4d._model import Model, Name

ROUTE = "/internal/drivers"
CLAIM_WAIT_S = 1.0


class Announcement(Model):
    """A driver is alive and idle. It has reached its camera, or says why not."""

    info: DetectorInfo | None = None
    problem: str | None = Field(None, max_length=2000)


class DriverJob(Model):
    """Expose entries [start, stop) of each pass's list."""

    status: AcquisitionStatus
    plan: PlanStatus
    start: int
    stop: int
    silence_s: float
    armed_s: float


class Armed(Model):
    id: Name
    start: int


class Failure(Armed):
    ending: Literal["silence", "detector"]
    reason: str = Field(max_length=2000)
