"""Where everything lies in the data folder."""

import hashlib
import io
import re
import secrets
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from sparse4d._api import AcquisitionStatus, ReconstructionStatus
from sparse4d._errors import InputError
from sparse4d._scan_list import ScanList
from sparse4d._settings import Settings
from sparse4d.service._store.files import make_folder, patiently, write_whole
from sparse4d.service._store.records import (
    FORMAT_VERSION,
    NewerFormatError,
    ReconstructionRecord,
    Setup,
    StatusRecord,
)

_ID = re.compile(r"[a-z0-9][a-z0-9-]{0,63}")


def is_id(text: str) -> bool:
    """Only such names become paths."""
    return _ID.fullmatch(text) is not None


def numbered(folder: Path) -> list[int]:
    if not folder.is_dir():
        return []
    return sorted(int(entry.name) for entry in folder.iterdir() if entry.name.isdecimal())


@dataclass(frozen=True)
class AcquisitionFolder:
    path: Path

    @property
    def setup(self) -> Path:
        return self.path / "acquisition.json"

    @property
    def status(self) -> Path:
        return self.path / "status.json"

    def reference(self, name: str) -> Path:
        """The `dark` or `gain` reference that was in force."""
        return self.path / f"{name}.npy"

    def passes(self) -> list[int]:
        return numbered(self.path / "passes")

    def scan_list(self, pass_number: int) -> Path:
        return self.path / "passes" / str(pass_number) / "list.npz"

    def journal(self, pass_number: int) -> Path:
        return self.scan_list(pass_number).with_name("frames.journal")

    def second_journal(self, pass_number: int) -> Path:
        """Frames of positions that were exposed again."""
        return self.scan_list(pass_number).with_name("exposed-again.journal")

    def recovery_cache(self, pass_number: int) -> Path:
        return self.scan_list(pass_number).with_name("recovery-cache.npz")

    def saved_fit(self, pass_number: int, recovery: str) -> Path:
        """Each has its own file, since a fit takes too long to be done twice."""
        digest = hashlib.sha256(recovery.encode()).hexdigest()[:16]
        return self.scan_list(pass_number).with_name(f"fit-{digest}.npz")

    def reconstructions(self) -> list[int]:
        found = numbered(self.path / "reconstructions")
        return [number for number in found if self.reconstruction(number).exists()]

    def reconstruction(self, number: int) -> Path:
        return self.path / "reconstructions" / str(number) / "reconstruction.json"

    def images(self, reconstruction: int, pass_number: int) -> Path:
        return self.reconstruction(reconstruction).with_name(f"pass-{pass_number}.npz")

    def read_status(self) -> AcquisitionStatus:
        return self.read_status_record().status

    def read_status_record(self) -> StatusRecord:
        """Return the status, or the first one if a power cut has taken the file."""
        try:
            record = StatusRecord.read(self.status)
        except NewerFormatError:
            raise
        except (FileNotFoundError, ValueError):
            return StatusRecord(status=Setup.read(self.setup).first_status())
        return record if "first" in record.status.model_fields_set else self._completed(record)

    def newest_reconstruction(self) -> ReconstructionStatus:
        return ReconstructionRecord.read(self.reconstruction(self.reconstructions()[-1])).status

    def working_settings(self) -> Settings:
        """Return the newest settings, or after a failure or a cancel the last that gave images."""
        if (newest := self.newest_reconstruction()).state != "failed":
            return newest.settings
        paths = map(self.reconstruction, reversed(self.reconstructions()))
        made = (ReconstructionRecord.read(path).status for path in paths)
        return next((one for one in made if one.state == "complete"), newest).settings

    def _completed(self, record: StatusRecord) -> StatusRecord:
        """The first release stored neither `first` nor the unblanked fluence."""
        setup, status = Setup.read(self.setup), record.status
        optics = self.newest_reconstruction().optics
        dose = setup.dose(status.dose.visited_fraction, status.dose.saved_fraction, optics)
        added = {"first": setup.sections[status.extensions].start, "dose": dose}
        return record.model_copy(update={"status": status.model_copy(update=added)})


@dataclass(frozen=True)
class Store:
    path: Path

    @property
    def service(self) -> Path:
        return self.path / "service.json"

    @property
    def worker(self) -> Path:
        return self.path / "worker.json"

    @property
    def scratch(self) -> Path:
        """Files on their way in or out. It is emptied when the service starts."""
        return self.path / "scratch"

    @property
    def ballast(self) -> Path:
        """Deleted when the disk is full, to make room for saying so."""
        return self.path / "ballast"

    @property
    def rescued(self) -> Path:
        """Frames that a driver could not deliver. It sends them when it next starts."""
        return self.path / "rescued"

    def beam_report(self, detector: str) -> Path:
        """What its driver last told the API, while its beam may be on."""
        return self.rescued / detector / "reported.json"

    def scratch_file(self, suffix: str = "") -> Path:
        return self.scratch / f"{secrets.token_hex(8)}{suffix}"

    def plan(self, plan_id: str, *, used: bool) -> Path:
        return self.path / ("plans" if used else "draft-plans") / f"{plan_id}.json"

    def key(self, digest: str) -> Path:
        return self.path / "idempotency-keys" / f"{digest}.json"

    def acquisition(self, acquisition_id: str) -> AcquisitionFolder:
        return AcquisitionFolder(self.path / "acquisitions" / acquisition_id)

    def has(self, acquisition_id: str) -> bool:
        return is_id(acquisition_id) and self.acquisition(acquisition_id).setup.exists()

    def acquisition_ids(self) -> list[str]:
        """Newest first: an id begins with its time."""
        names = (entry.name for entry in (self.path / "acquisitions").iterdir())
        return sorted(filter(self.has, names), reverse=True)

    def create(self) -> None:
        for name in ("acquisitions", "plans", "draft-plans", "idempotency-keys", "scratch"):
            make_folder(self.path / name)

    def lock(self, holder: str, wait_s: float = 0) -> AbstractContextManager[Any]:
        """Claim the folder for one `holder`. The system lets go when the process dies."""
        self.create()
        try:
            return FileLock(self.path / f"{holder}.lock").acquire(timeout=wait_s)
        except Timeout:
            raise InputError(
                f"another sparse4d {holder} is using {self.path}; stop it or choose another folder"
            ) from None


def write_scan_list(path: Path, listed: ScanList) -> None:
    make_folder(path.parent)
    buffer = io.BytesIO()
    np.savez(buffer, format_version=FORMAT_VERSION, positions=listed.positions, check=listed.check)
    write_whole(path, buffer.getvalue())


def read_scan_list(path: Path) -> ScanList:
    with np.load(io.BytesIO(patiently(path.read_bytes)), allow_pickle=False) as file:
        return ScanList(file["positions"], file["check"])
