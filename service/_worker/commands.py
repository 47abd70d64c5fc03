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
from sparse4d.service._store.records import KeyRecord, Leg, Setup
from sparse4d.service._store.stored import read_reconstruction
from sparse4d.service._worker.engine import Engine
from sparse4d.service._worker.lanes import Lane
from sparse4d.service._worker.reconstructions import Job
from sparse4d.service._worker.run import Run, silence_s
from sparse4d.service._worker.runs import Runs
from sparse4d.service._worker.scheduler import Scheduler


@dataclass(frozen=True)
class Later:
    """An answer that takes time to work out."""

    lane: Lane
    work: Callable[[], Any]


@dataclass
class Commands:
    _store: Store
    _limits: Limits
    _runs: Runs
    _engine: Engine
    _scheduler: Scheduler
    not_ready: str | None = "warming up"
    """Why no exposure may begin."""

    def health(self) -> dict[str, Any]:
        runs = self._runs
        return {
            "not_ready": self.not_ready,
            "device": self._engine.device,
            "busy": {run.setup.plan.detector: run.id for run in runs if run.exposing},
            "states": Counter(run.status.state for run in runs if run.status.state not in ENDED),
            "frames_stored": runs.frames_stored,
            "bytes_stored": runs.bytes_stored,
            "frames_rejected": runs.frames_rejected,
            "stray_messages": runs.stray_messages,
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
        self._runs.add(setup.id).log.info("accepted for %s", setup.plan.detector)
        return setup.id

    def extend(self, id: str, draft: str, leg: dict[str, Any], stored: int, request: str) -> None:
        run, new = self._runs.get(id), Leg.model_validate(leg)
        if new.key is not None and any(old.key == new.key for old in run.setup.legs):
            return
        if run.status.state not in ENDED or (run.leg.end, run.intake.stored) != (new.start, stored):
            raise Refusal(409, "the acquisition is still changing; extend it once it has ended")
        self._admit(run.setup.plan.detector, new.key, KeyRecord(acquisition=id, request=request))
        publish(self._store.scratch / draft, run.folder.scan_list(0))
        run.begin_extension(new)

    def _admit(self, detector: str, key: str | None, record: KeyRecord) -> None:
        if self.not_ready:
            raise Refusal(503, f"the worker is {self.not_ready}; try again shortly")
        if other := self._runs.exposing_on(detector):
            raise Refusal(409, f"the detector {detector} is busy with {other.id}; wait or cancel")
        self._runs.check_surroundings()
        self._runs.lay_ballast()
        if key is not None:
            record.write(self._store.key(key))

    def cancel(self, id: str) -> None:
        self._runs.get(id).end("cancel", "It was cancelled. What was exposed is kept.")

    def delete(self, id: str) -> Later:
        run = self._runs.get(id)
        if run.receiving:
            raise Refusal(409, "it is still taking frames; cancel it, and delete it once it ends")
        for leg in run.setup.legs:
            idempotency.mark_deleted(self._store, leg.key)
        self._runs.drop(run)
        self._engine.forget(id)
        doomed = self._store.scratch_file()
        patiently(lambda: run.folder.path.rename(doomed))
        sync_folder(run.folder.path.parent)
        run.log.info("deleted")
        return Later("query", partial(shutil.rmtree, doomed, ignore_errors=True))

    def missing(self, id: str, pass_number: int, first: int) -> Missing:
        run = self._runs.get(id)
        if pass_number > run.intake.current_pass:
            return missing_from(np.zeros(run.leg.end, bool), first)
        stored = run.intake.index(pass_number).stored
        run.sync()
        return missing_from(stored, first)

    def reconstruct(self, id: str, changes: dict[str, Any]) -> dict[str, Any]:
        run = self._runs.get(id)
        newest = run.reconstructions.newest
        optics = newest.optics.model_dump() | changes.pop("optics", {})
        settings = newest.settings.model_dump()
        settings |= changes | {"bpfa": settings["bpfa"] | changes.get("bpfa", {})}
        made, quick = run.reconstructions.add(
            Settings.model_validate(settings),
            Optics.model_validate(optics),
            range(run.intake.current_pass + (not run.receiving)),
            exposing=run.receiving,
        )
        return {"id": made.id, "quick": quick}

    def cancel_reconstruction(self, id: str, number: int) -> None:
        run = self._runs.get(id)
        if run.receiving:
            raise Refusal(409, "the scan is still running; post other settings, or cancel the scan")
        run.reconstructions.cancel(number)

    def pattern(self, id: str, pass_number: int, row: int, column: int) -> Later:
        run = self._runs.get(id)
        job, final = self._shown(run, pass_number)
        if not final and job.made_by.settings.method != "none":
            # A click must not wait for a whole recovery.
            quick = job.made_by.settings.model_copy(update={"method": "interpolate"})
            job = Job(job.made_by.model_copy(update={"settings": quick}), pass_number)
        work = partial(self._engine.pattern, run.folder, run.setup, job, (row, column))
        return Later("query", work)

    def cube(self, id: str, pass_number: int) -> Later:
        run = self._runs.get(id)
        job, final = self._shown(run, pass_number)
        if not final:
            raise Refusal(409, "this pass has no final reconstruction; wait for one")
        return Later("export", partial(self._engine.cube, run.folder, run.setup, job))

    def _shown(self, run: Run, pass_number: int) -> tuple[Job, bool]:
        """Return what made the images that are shown, and whether they are final."""
        number = run.reconstructions.shown
        path = run.folder.images(number, pass_number)
        growing = run.receiving and pass_number == run.intake.current_pass
        final = not growing and path.exists() and read_revision(path).record.final
        return Job(read_reconstruction(run.folder, number), pass_number), final

    def claim(self, detector: str, token: str) -> DriverJob | None:
        """Hand a waiting leg to one driver, once. The same `token` may ask again."""
        run = self._runs.exposing_on(detector)
        # The job carries the published status, which an extension may not have reached yet.
        if run is None or run.status.state not in EXPOSING:
            return None
        if run.leg.claimed and run.claimed_by != token:
            return None
        if not run.leg.claimed:
            run.change_legs((*run.setup.legs[:-1], run.leg.model_copy(update={"claimed": True})))
            run.claimed_by = token
        return DriverJob(
            status=run.status,
            plan=run.setup.plan,
            start=run.leg.start,
            stop=run.leg.budget_end,
            silence_s=silence_s(self._limits, run.setup),
            armed_s=self._limits.armed_s,
        )

    def armed(self, id: str, start: int) -> bool:
        """Return whether the beam may still be started."""
        run = self._runs.get(id)
        if wanted := run.exposing and run.leg.start == start:
            run.armed()
        return wanted

    def driver_failed(self, id: str, start: int, ending: Ending, reason: str) -> None:
        run = self._runs.get(id)
        if run.leg.start == start:
            run.driver_failed(ending, reason)
