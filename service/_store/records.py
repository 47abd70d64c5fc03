"""The JSON records that the store keeps."""

import json
from datetime import datetime
from pathlib import Path
from typing import Self

from pydantic import ConfigDict, Field

from sparse4d import __version__
from sparse4d._api import (
    AcquisitionStatus,
    Dose,
    Ending,
    FrameCounts,
    Passes,
    PlanStatus,
    ReconstructionStatus,
    Stop,
)
from sparse4d._detector import MicroscopeReading, ScannerInfo
from sparse4d._dose import fluence_e_nm2
from sparse4d._errors import InputError
from sparse4d._model import Model
from sparse4d._optics import Optics
from sparse4d._scan import allowed_count, exposed_area, grid_shape
from sparse4d._settings import Settings
from sparse4d.service._store.files import patiently, write_whole

FORMAT_VERSION = 1
THEN = " Then: "  # parts an ending's reason from a fault that the driver reported afterwards


class NewerFormatError(InputError):
    def __init__(self, path: Path, version: int) -> None:
        super().__init__(
            f"{path.name} has format version {version}, and this sparse4d reads up to "
            f"{FORMAT_VERSION}; upgrade sparse4d"
        )


class Record(Model):
    format_version: int = FORMAT_VERSION

    @classmethod
    def read(cls, path: Path) -> Self:
        fields = json.loads(patiently(path.read_bytes))
        if isinstance(fields, dict) and fields.get("format_version", 0) > FORMAT_VERSION:
            raise NewerFormatError(path, fields["format_version"])
        return cls.model_validate(fields, extra="ignore")

    def write(self, path: Path, *, durable: bool = True, mode: int = 0o666) -> None:
        write_whole(path, self.model_dump_json().encode(), durable=durable, mode=mode)


class Section(Model):
    """The part of the scan list that one request added: the plan itself, or an extension."""

    start: int
    end: int
    budget_end: int
    """Where the fluence budget runs out, or `end`."""
    stop: Stop | None = None
    service_run: str
    """The service that accepted it. No later one may move the beam for it."""
    claimed: bool = False
    """A driver has been told to run it, which happens at most once."""
    key: str | None = None
    """A digest of the Idempotency-Key that asked for it."""
    ended_by: Ending | None = None
    """Set once an extension follows it."""
    fault: str | None = None
    """So is this, as in `StatusRecord`."""
    densest_share: float | None = None
    """Once steering or a region has made the list uneven: the most visits for each position."""
    scanner: ScannerInfo | None = None
    microscope: MicroscopeReading | None = None
    """As it was read for this request."""

    def shared_with(self, other: "Section") -> str | None:
        """Name what keeps the two from being exposed at once, on whichever detectors."""
        if self.scanner and other.scanner and self.scanner.name == other.scanner.name:
            return f"the scan generator {self.scanner.name}"
        return "the microscope" if self.microscope and other.microscope else None


class Setup(Record):
    """What was asked for."""

    model_config = ConfigDict(validate_by_name=True, serialize_by_alias=True)

    id: str
    created: datetime
    software_version: str = __version__
    label: str
    notes: str = ""
    plan: PlanStatus
    """Its optics are all that was declared, by the request, the plan or the detector."""
    settings: Settings
    passes: int | None
    """None repeats until cancelled."""
    simulated: bool
    detector: str
    """What it said of itself."""
    driven: bool
    """One of our drivers sends the frames."""
    hand_over: bool
    sections: tuple[Section, ...] = Field(alias="legs")  # as stored since format version 1

    def first_status(self) -> AcquisitionStatus:
        return AcquisitionStatus(
            id=self.id,
            plan=self.plan.id,
            detector=self.plan.detector,
            label=self.label,
            notes=self.notes,
            simulated=self.simulated,
            created=self.created,
            state="armed",
            ready=not self.driven,
            scan_shape=grid_shape(self.plan.scan),
            frame_shape=self.plan.estimate.frame_shape,
            frames=FrameCounts(planned=self.sections[-1].end * (self.passes or 1)),
            first=self.sections[-1].start,
            dose=self.dose(0, 0, self.plan.optics),
            passes=Passes(planned=self.passes),
            extensions=len(self.sections) - 1,
            reserved=(self.plan.estimate.frames - self.sections[0].end) * (len(self.sections) == 1),
        )

    def fault_warnings(self, newest: str | None = None) -> list[str]:
        """Return those of the sections that were extended, and of the `newest` fault."""
        faults = dict.fromkeys([*(section.fault for section in self.sections), newest])
        return [f"An exposure had a fault. {fault}" for fault in faults if fault]

    def dose(self, visited_fraction: float, saved_fraction: float, optics: Optics) -> Dose:
        """`optics` may correct the plan's current and step."""
        plan, estimate = self.plan, self.plan.estimate
        known = Optics(
            probe_current_pa=optics.probe_current_pa or plan.optics.probe_current_pa,
            scan_step_nm=optics.scan_step_nm or plan.optics.scan_step_nm,
        )
        frame_ms = estimate.seconds and 1e3 * estimate.seconds / estimate.frames
        area = exposed_area(plan.scan)
        planned = self.sections[-1].end * (self.passes or 0) / area
        received = visited_fraction * (allowed_count(plan.scan) / area)
        densest = self.sections[-1].densest_share
        return Dose(
            visited_fraction=visited_fraction,
            fluence_e_nm2=fluence_e_nm2(known, plan.scan.dwell_ms, received),
            unblanked_fluence_e_nm2=fluence_e_nm2(known, frame_ms, received),
            peak_fluence_e_nm2=densest and fluence_e_nm2(known, frame_ms, densest),
            saved_fraction=saved_fraction,
            saved_fluence_e_nm2=fluence_e_nm2(known, plan.scan.dwell_ms, saved_fraction * planned),
        )


class StatusRecord(Record):
    """How far it has come. The setup and the journals are enough to rebuild this."""

    status: AcquisitionStatus
    ending_reason: str | None = None
    """Why the exposure ended. The status gives another reason while its images have failed."""
    started: float | None = None
    """When the section's first frame came, in seconds since 1970."""
    fault_notes: dict[str, str] = {}
    """What was wrong with the first message of each kind of fault."""
    unconfirmed: int = 0
    """Positions without a frame that the dose includes, since no sender has ruled them out."""
    second_frames: int = 0
    """Those in the journals of second exposures."""
    full_at: float | None = None
    """A counter's top that some pixels reached before they were summed into bins."""

    @property
    def fault(self) -> str | None:
        """The hardware's fault, at or after the exposure's end. It may have misplaced frames."""
        if self.status.ended_by == "detector":
            return self.ending_reason
        return (self.ending_reason or "").partition(THEN)[2] or None


class ReconstructionRecord(Record):
    status: ReconstructionStatus
    attempts: int = 0
    """Starts without an outcome. It keeps a job that crashes the worker from doing so for ever."""


class PlanRecord(Record):
    plan: PlanStatus


class KeyRecord(Record):
    """What an Idempotency-Key started."""

    acquisition: str
    request: str
    """A digest of the request's body."""
    deleted: bool = False


class ServiceRecord(Record):
    run: str
    """Changes whenever the service starts."""


class WorkerRecord(Record):
    stream_host: str
    stream_port: int
    control_port: int
    secret: str
