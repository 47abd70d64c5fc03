"""What a driver process and the API say to each other. Both must be of one release."""

from typing import Literal

from pydantic import Field

from sparse4d._api import AcquisitionStatus, PlanStatus
from sparse4d._detector import DetectorInfo
from sparse4d._model import Model, Name

ROUTE = "/internal/drivers"
CLAIM_WAIT_S = 1.0
REPORT_EVERY_S = 0.5

DriverEnding = Literal["cancel", "silence", "detector", "restart"]
StopOrder = Literal["cancelled", "ended"]


class Announcement(Model):
    """A driver is alive and idle. It has reached its camera, or says why not."""

    info: DetectorInfo | None = None
    problem: str | None = Field(None, max_length=2000)
    blanks_microscope: bool = False


class JobName(Model):
    id: Name
    start: int


class DriverJob(Model):
    """Expose entries [start, stop) of each pass's list."""

    status: AcquisitionStatus
    plan: PlanStatus
    start: int
    stop: int
    silence_s: float
    armed_s: float
    may_unblank: bool = False
    """The microscope's beam was blanked when this was accepted."""

    @property
    def name(self) -> JobName:
        return JobName(id=self.status.id, start=self.start)


class EarlyEnd(JobName):
    ending: DriverEnding
    reason: str = Field(max_length=2000)


class BeamReport(Model):
    """Sent at each change, and every `REPORT_EVERY_S` while it names an acquisition."""

    acquisition: Name | None = None
    """The one whose beam may be on, rightly or not."""
    problem: str | None = Field(None, max_length=2000)
    """Why a stop is unconfirmed."""
