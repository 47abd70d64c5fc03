"""What the API can ask of the worker. Each public method is one command."""

import shutil
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sparse4d._api import ENDED, EXPOSING, Ending, Missing
from sparse4d._optics import Optics
from sparse4d._settings import Settings
from sparse4d.service._config import Limits
from sparse4d.service._driver_protocol import DriverJob
from sparse4d.service._refusal import Refusal
from sparse4d.service._store import idempotency
from sparse4d.service._store.files import patiently, publish, sync_folder
from sparse4d.service._store.images import read_revision
from sparse4d.service._store.layout import AcquisitionFolder, Store
from sparse4d.service._store.pass_index import missing_from
from sparse4d.service._store.records import KeyRecord, Section, Setup
from sparse4d.service._store.stored import read_reconstruction
from sparse4d.service._worker.acquisition import OpenAcquisition, silence_s
from sparse4d.service._worker.acquisitions import OpenAcquisitions
from sparse4d.service._worker.background import Queue
from sparse4d.service._worker.reconstructions import Job
from sparse4d.service._worker.reconstructor import Reconstructor
from sparse4d.service._worker.scheduler import Scheduler


@dataclass(frozen=True)
class Later:
    """An answer that takes time to work out."""

    queue: Queue
    work: Callable[[], Any]


@dataclass
class Commands:
    _store: Store
    _limits: Limits
    _acquisitions: OpenAcquisitions
    _reconstructor: Reconstructor
    _scheduler: Scheduler
    not_ready: str | None = "warming up"
    """Why no exposure may begin."""

    def health(self) -> dict[str, Any]:
        acquisitions = self._acquisitions
        return {
            "not_ready": self.not_ready,
            "device": self._reconstructor.device,
            "busy": {
                acquisition.setup.plan.detector: acquisition.id
                for acquisition in acquisitions
                if acquisition.exposing
            },
            "states": Counter(
                acquisition.status.state
                for acquisition in acquisitions
                if acquisition.status.state not in ENDED
            ),
            "frames_stored": acquisitions.frames_stored,
            "bytes_stored": acquisitions.bytes_stored,
            "frames_rejected": acquisitions.frames_rejected,
            "stray_messages": acquisitions.stray_messages,
            "revisions": self._scheduler.revisions,
            "failed_reconstructions": self._scheduler.failures,
        }

    def start(self, draft: str, key: str | None, request: str) -> str:
        """Adopt the folder that the API has prepared, and return the acquisition's id."""
        if started := idempotency.already_started(self._store, key, request):
            return started
        prepared = AcquisitionFolder(self._store.scratch / draft)
        setup = Setup.read(prepared.setup)
        self._admit(setup.plan.detector, key, KeyRecord(acquisition=setup.id, request=request))
        publish(prepared.path, self._store.acquisition(setup.id).path)
        self._acquisitions.add(setup.id).log.info("accepted for %s", setup.plan.detector)
        return setup.id

    def extend(
        self, id: str, draft: str, section: dict[str, Any], stored: int, request: str
    ) -> None:
        acquisition, new = self._acquisitions.get(id), Section.model_validate(section)
        if new.key is not None and any(old.key == new.key for old in acquisition.setup.sections):
            return
        if acquisition.status.state not in ENDED or (
            acquisition.section.end,
            acquisition.intake.stored,
        ) != (new.start, stored):
            raise Refusal(409, "the acquisition is still changing; extend it once it has ended")
        self._admit(
            acquisition.setup.plan.detector, new.key, KeyRecord(acquisition=id, request=request)
        )
        publish(self._store.scratch / draft, acquisition.folder.scan_list(0))
        acquisition.begin_extension(new)

    def _admit(self, detector: str, key: str | None, record: KeyRecord) -> None:
        if self.not_ready:
            raise Refusal(503, f"the worker is {self.not_ready}; try again shortly")
        if other := self._acquisitions.exposing_on(detector):
            raise Refusal(409, f"the detector {detector} is busy with {other.id}; wait or cancel")
        self._acquisitions.check_surroundings()
        self._acquisitions.lay_ballast()
        if key is not None:
            record.write(self._store.key(key))

    def cancel(self, id: str) -> None:
        self._acquisitions.get(id).end("cancel", "It was cancelled. What was exposed is kept.")

    def delete(self, id: str) -> Later:
        acquisition = self._acquisitions.get(id)
        if acquisition.receiving:
            raise Refusal(409, "it is still taking frames; cancel it, and delete it once it ends")
        for section in acquisition.setup.sections:
            idempotency.mark_deleted(self._store, section.key)
        self._acquisitions.drop(acquisition)
        self._reconstructor.forget(id)
        doomed = self._store.scratch_file()
        patiently(lambda: acquisition.folder.path.rename(doomed))
        sync_folder(acquisition.folder.path.parent)
        acquisition.log.info("deleted")
        return Later("query", partial(shutil.rmtree, doomed, ignore_errors=True))

    def missing(self, id: str, pass_number: int, first: int) -> Missing:
        acquisition = self._acquisitions.get(id)
        if pass_number > acquisition.intake.current_pass:
            return missing_from(np.zeros(acquisition.section.end, bool), first)
        stored = acquisition.intake.index(pass_number).stored
        acquisition.sync()
        return missing_from(stored, first)

    def reconstruct(self, id: str, changes: dict[str, Any]) -> dict[str, Any]:
        acquisition = self._acquisitions.get(id)
        newest = acquisition.reconstructions.newest
        optics = newest.optics.model_dump() | changes.pop("optics", {})
        settings = newest.settings.model_dump()
        settings |= changes | {"bpfa": settings["bpfa"] | changes.get("bpfa", {})}
        made, quick = acquisition.reconstructions.add(
            Settings.model_validate(settings),
            Optics.model_validate(optics),
            range(acquisition.intake.current_pass + (not acquisition.receiving)),
            exposing=acquisition.receiving,
        )
        return {"id": made.id, "quick": quick}

    def cancel_reconstruction(self, id: str, number: int) -> None:
        acquisition = self._acquisitions.get(id)
        if acquisition.receiving:
            raise Refusal(409, "the scan is still running; post other settings, or cancel the scan")
        acquisition.reconstructions.cancel(number)

    def pattern(self, id: str, pass_number: int, row: int, column: int) -> Later:
        acquisition = self._acquisitions.get(id)
        job, final = self._shown(acquisition, pass_number)
        if not final and job.made_by.settings.method != "none":
            # A click must not wait for a whole recovery.
            quick = job.made_by.settings.model_copy(update={"method": "interpolate"})
            job = Job(job.made_by.model_copy(update={"settings": quick}), pass_number)
        work = partial(
            self._reconstructor.pattern, acquisition.folder, acquisition.setup, job, (row, column)
        )
        return Later("query", work)

    def cube(self, id: str, pass_number: int) -> Later:
        acquisition = self._acquisitions.get(id)
        job, final = self._shown(acquisition, pass_number)
        if not final:
            raise Refusal(409, "this pass has no final reconstruction; wait for one")
        return Later(
            "export", partial(self._reconstructor.cube, acquisition.folder, acquisition.setup, job)
        )

    def _shown(self, acquisition: OpenAcquisition, pass_number: int) -> tuple[Job, bool]:
        """Return what made the images that are shown, and whether they are final."""
        number = acquisition.reconstructions.shown
        path = acquisition.folder.images(number, pass_number)
        growing = acquisition.receiving and pass_number == acquisition.intake.current_pass
        final = not growing and path.exists() and read_revision(path).record.final
        return Job(read_reconstruction(acquisition.folder, number), pass_number), final

    def claim(self, detector: str, token: str) -> DriverJob | None:
        """Hand a waiting section to one driver, once. The same `token` may ask again."""
        acquisition = self._acquisitions.exposing_on(detector)
        # The job carries the published status, which an extension may not have reached yet.
        if acquisition is None or acquisition.status.state not in EXPOSING:
            return None
        if acquisition.section.claimed and acquisition.claimed_by != token:
            return None
        if not acquisition.section.claimed:
            acquisition.change_sections(
                (
                    *acquisition.setup.sections[:-1],
                    acquisition.section.model_copy(update={"claimed": True}),
                )
            )
            acquisition.claimed_by = token
        return DriverJob(
            status=acquisition.status,
            plan=acquisition.setup.plan,
            start=acquisition.section.start,
            stop=acquisition.section.budget_end,
            silence_s=silence_s(self._limits, acquisition.setup),
            armed_s=self._limits.armed_s,
        )

    def armed(self, id: str, start: int) -> bool:
        """Return whether the beam may still be started."""
        acquisition = self._acquisitions.get(id)
        if wanted := acquisition.exposing and acquisition.section.start == start:
            acquisition.armed()
        return wanted

    def driver_failed(self, id: str, start: int, ending: Ending, reason: str) -> None:
        acquisition = self._acquisitions.get(id)
        if acquisition.section.start == start:
            acquisition.driver_failed(ending, reason)
