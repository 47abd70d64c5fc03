"""The bodies of the REST API's requests and answers."""

from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from sparse4d._detector import DetectorInfo, MicroscopeReading, ScannerInfo
from sparse4d._model import MAX_SIDE, Model, Name
from sparse4d._optics import Optics
from sparse4d._plan import Estimate, Plan
from sparse4d._region import Region
from sparse4d._report import Report
from sparse4d._settings import Settings

MAX_PASSES = 1_000_000

State = Literal[
    "armed", "acquiring", "reconstructing", "complete", "incomplete", "cancelled", "failed"
]
EXPOSING: tuple[State, ...] = ("armed", "acquiring")
ENDED: tuple[State, ...] = ("complete", "incomplete", "cancelled", "failed")
Ending = Literal[
    "plan", "quality", "fluence", "time", "cancel", "silence", "gaps", "detector", "disk", "restart"
]
CANCELLED = "It was cancelled. What was exposed is kept."


def _plan_kind(plan: Any) -> str:
    return "(id)" if isinstance(plan, str) else "(plan)"


class DetectorStatus(DetectorInfo):
    name: str
    connected: bool
    """Whether its driver is running and has reached the camera."""
    busy: bool
    acquisition: str | None = None
    """The one that keeps it busy."""
    problem: str | None = None
    """Why it is not connected."""
    beam_may_be_on: bool = False
    """A stop is unconfirmed. It is being repeated, and nothing starts until it is confirmed."""


class PlanStatus(Plan):
    """A plan with its defaults filled in."""

    id: str
    estimate: Estimate
    scanner: ScannerInfo | None = None
    """The scan generator that will play it, if the configuration names one."""
    microscope: MicroscopeReading | None = None
    """What the microscope said as the plan was made, or as its acquisition started."""


class ReadoutStatus(Model):
    """Frame pixel (i, j) sums a square of `binning` sensor pixels from (rows[i], columns[j])."""

    sensor: tuple[int, int]
    shape: tuple[int, int]
    rows: list[int]
    columns: list[int]
    binning: int


class Stop(Model):
    """Ends an acquisition in progressive order early, at whichever condition is met first."""

    psnr_db: float | None = Field(None, gt=0, le=100)
    """The expected quality to reach."""
    image: Name = "laadf"
    """The image that `psnr_db` is about."""
    fluence_e_nm2: float | None = Field(None, gt=0)
    seconds: float | None = Field(None, gt=0, le=1e7)


class AcquisitionRequest(Model):
    plan: Annotated[
        Annotated[Name, Tag("(id)")] | Annotated[Plan, Tag("(plan)")], Discriminator(_plan_kind)
    ] = Plan()
    """A plan, or the id of one."""
    optics: Optics = Optics()
    reconstruction: Settings = Settings()
    stop: Stop | None = None
    repeats: Annotated[int, Field(ge=1, le=MAX_PASSES)] | Literal["until-cancelled"] = 1
    """How many passes to scan, each with fresh positions."""
    label: str = Field("", max_length=200)


class Annotation(Model):
    """What is left out stays."""

    label: str | None = Field(None, max_length=200)
    notes: str | None = Field(None, max_length=10_000)


class ExtendRequest(Model):
    """How many more positions to visit. Give one of `ratio` and `count`.

    With `steer` and neither, it spends the positions that a survey has `reserved`.
    """

    ratio: float | None = Field(None, gt=0, le=1)
    """As a fraction of where they may lie, on top of those already visited."""
    count: int | None = Field(None, ge=1, le=MAX_SIDE**2)
    stop: Stop | None = None
    steer: bool = False
    """Put them closer together where the images so far show more."""
    region: Region | None = None
    """Polygons of (row, column) corners that confine them further than the plan does."""

    @property
    def spends_reserve(self) -> bool:
        return self.steer and self.ratio is None and self.count is None

    @model_validator(mode="after")
    def _one_amount(self) -> Self:
        if self.spends_reserve and self.region:
            raise ValueError("a survey's reserve was costed without this region; give a count")
        if (self.ratio is None) == (self.count is None) and not self.spends_reserve:
            raise ValueError("give either ratio or count")
        return self


class ReconstructionRequest(Settings):
    """The settings to change. Those left out keep the values of the newest reconstruction."""

    optics: Optics = Optics()
    """A value given as null is measured from the data again."""


class ReconstructionStatus(Report):
    id: str
    state: Literal["queued", "reconstructing", "complete", "failed", "superseded"]
    """One that a newer one replaced during the scan is superseded, and keeps its last images."""
    error: str | None = None
    progress: float = 0
    settings: Settings
    optics: Optics
    revision: int = 0


class FrameCounts(Model):
    """In a series these are totals, but `stored_through` is about the current pass."""

    planned: int
    stored: int = 0
    """On disk and synced."""
    stored_through: int = 0
    """Every index below this is stored."""
    missing: int = 0
    """Known to be lost, or overtaken by later frames."""
    repeated: int = 0
    rejected: int = 0
    late: int = 0
    """Stored after the acquisition had ended."""
    exposed_again: int = 0
    """Frames of a second exposure: their position already had a different one."""


class Dose(Model):
    visited_fraction: float = 0
    """Visits so far, over the positions allowed. Those that may have been made count."""
    fluence_e_nm2: float | None = None
    """The mean where the beam may go, from the dwell and the newest reconstruction's optics."""
    unblanked_fluence_e_nm2: float | None = None
    """The same if the beam stays on through settling and readout."""
    peak_fluence_e_nm2: float | None = None
    """After a steered or confined extension: the unblanked fluence where its list is densest."""
    saved_fraction: float = 0
    """The part of the planned dose that ending early saved."""
    saved_fluence_e_nm2: float | None = None


class Passes(Model):
    planned: int | None = 1
    """Null until cancelled."""
    current: int = 0
    with_images: int = 0
    """Passes 0 up to this one, exclusive, have been through reconstruction."""


class AcquisitionStatus(Report):
    """An acquisition's progress, with the report of its newest images."""

    id: str
    plan: str
    detector: str
    label: str = ""
    notes: str = ""
    simulated: bool = False
    created: datetime
    state: State
    ready: bool = False
    """The detector is armed: software that moves the beam itself may play the list."""
    ended_by: Ending | None = None
    reason: str | None = None
    """Why it ended, in plain words."""
    beam_may_be_on: bool = False
    """Its stop is unconfirmed: blank the beam by hand. The first warning says why."""
    first: int = 0
    """The list index at which the newest exposure begins: the scan, or its last extension."""
    scan_shape: tuple[int, int]
    frame_shape: tuple[int, int]
    frames: FrameCounts
    faults: dict[str, int] = {}
    """Rejected frames and messages, by kind."""
    frames_per_second: float = 0
    dose: Dose = Dose()
    passes: Passes = Passes()
    shown_pass: int = 0
    """The pass that the images come from."""
    extensions: int = 0
    reserved: int = 0
    """The positions that a survey leaves for steering. A cancel or a mishap forfeits them."""
    reconstruction: str = "0"
    """The id of the reconstruction that the images come from."""
    progress: float = 0
    """How much of the final reconstruction is done, from 0 to 1."""
    revision: int = 0
    stream: str = ""
    """Where to push frames."""
    stream_key: str | None = None
    """The stream's public CURVE key, if it needs one."""


class AcquisitionPage(Model):
    items: list[AcquisitionStatus]
    """Newest first."""
    total: int


class Missing(Model):
    ranges: list[tuple[int, int]]
    """[start, stop) of the list's indices that are not stored, lowest first."""
    stored_through: int
    truncated: bool = False
    """Only the lowest ranges are listed."""
