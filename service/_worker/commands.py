"""Carries out the API's commands."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sparse4d._api import ENDED, EXPOSING, Missing
from sparse4d._changes import changed
from sparse4d._methods import METHODS
from sparse4d.service import _commands as commands
from sparse4d.service._config import Limits
from sparse4d.service._driver_protocol import DriverJob
from sparse4d.service._refusal import Refusal, no_reserve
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
from sparse4d.service._worker.jobs import Job
from sparse4d.service._worker.reconstructor import Reconstructor
from sparse4d.service._worker.scheduler import Scheduler


@dataclass(frozen=True)
class Later:
    """An answer that takes time to work out. Nothing has been changed for it."""

    queue: Queue
    work: Callable[[], Any]


@dataclass
class CommandHandler:
    _store: Store
    _limits: Limits
    _acquisitions: OpenAcquisitions
    _reconstructor: Reconstructor
    _scheduler: Scheduler
    not_ready: str | None = "warming up"
    """Why no exposure may begin."""

    def postpone(self, command: commands.Command[Any], work: Callable[[], None]) -> bool:
        """Return whether `work` will be called later, since the command needs a long journal."""
        match command:
            case commands.Extend(id):
                return self._acquisitions.postpone(id, 0, work)
            case commands.ListMissing(id, pass_number):
                return self._acquisitions.postpone(id, pass_number, work)
        return False

    def obey(self, command: commands.Command[Any]) -> Any:
        get = self._acquisitions.get
        match command:
            case commands.Health():
                return self._health()
            case commands.Start():
                return self._start(command)
            case commands.Extend(id):
                self._extend(get(id), command)
            case commands.Cancel(id, asked_at):
                get(id).cancel(asked_at)
            case commands.Delete(id):
                return self._delete(get(id))
            case commands.Annotate(id, annotation):
                get(id).annotate(annotation)
            case commands.ListMissing(id, pass_number, first):
                return _missing(get(id), pass_number, first)
            case commands.Reconstruct(id, changes):
                return _reconstruct(get(id), changes)
            case commands.CancelReconstruction(id, number):
                _cancel_reconstruction(get(id), number)
            case commands.WritePattern(id, pass_number, position):
                return self._pattern(get(id), pass_number, position)
            case commands.WriteCube(id, pass_number):
                return self._cube(get(id), pass_number)
            case commands.Claim(detector, token):
                return self._claim(detector, token)
            case commands.MayExpose(id, start, just_armed):
                return _may_expose(get(id), start, just_armed)
            case commands.DriverEnded(id, start, ending, reason):
                if get(id).section.start == start:
                    get(id).driver_ended(ending, reason)
            case _:
                raise NotImplementedError(command)
        return None

    def disown(self, command: commands.Command[Any], answer: Any) -> None:
        """The caller has been told that the worker is away, so what it asked for must not run."""
        if isinstance(command, commands.Start | commands.Extend):
            id = answer if isinstance(command, commands.Start) else command.id
            reason = "The worker answered the request too late, so it was not carried out."
            self._acquisitions.get(id).end("silence", reason)

    def _health(self) -> commands.WorkerHealth:
        held, scheduler = self._acquisitions, self._scheduler
        made = {"revisions": scheduler.revisions, "failed_reconstructions": scheduler.failures}
        return commands.WorkerHealth(
            not_ready=self.not_ready,
            device=self._reconstructor.device,
            busy={one.setup.plan.detector: one.id for one in held if one.exposing},
            states=Counter(one.status.state for one in held if one.status.state not in ENDED),
            counters=dict(held.counters) | made,
            stray_messages=held.stray_messages,
        )

    def _start(self, asked: commands.Start) -> str:
        if started := idempotency.already_started(self._store, asked.key, asked.request):
            return started
        prepared = AcquisitionFolder(self._store.scratch / asked.draft)
        setup = Setup.read(prepared.setup)
        self._admit(setup, setup.sections[0], asked.request)
        publish(prepared.path, self._store.acquisition(setup.id).path)
        self._acquisitions.add(setup.id).log.info("accepted for %s", setup.plan.detector)
        return setup.id

    def _extend(self, acquisition: OpenAcquisition, asked: commands.Extend) -> None:
        new, setup = asked.section, acquisition.setup
        if new.key is not None and any(old.key == new.key for old in setup.sections):
            return
        unchanged = (
            acquisition.section.end == new.start and acquisition.intake.stored == asked.stored
        )
        if acquisition.receiving or acquisition.status.state not in ENDED or not unchanged:
            raise Refusal(409, "the acquisition is still changing; extend it once it has ended")
        if asked.spends_reserve and not acquisition.reserved:
            raise no_reserve()
        self._admit(setup, new, asked.request)
        publish(self._store.scratch / asked.draft, acquisition.folder.scan_list(0))
        acquisition.extend(new)

    def _admit(self, setup: Setup, section: Section, request: str) -> None:
        if self.not_ready:
            raise Refusal(503, f"the worker is {self.not_ready}; try again shortly")
        detector = setup.plan.detector
        if other := self._acquisitions.exposing_on(detector):
            raise Refusal(409, f"the detector {detector} is busy with {other.id}; wait or cancel")
        for other in self._acquisitions:
            if other.exposing and (shared := section.shared_with(other.section)):
                raise Refusal(409, f"{shared} is busy with {other.id}; wait or cancel")
        self._acquisitions.check_surroundings()
        self._acquisitions.lay_ballast()
        if (key := section.key) is not None:
            KeyRecord(acquisition=setup.id, request=request).write(self._store.key(key))

    def _delete(self, acquisition: OpenAcquisition) -> str:
        if acquisition.receiving:
            raise Refusal(409, "it is still taking frames; cancel it, and delete it once it ends")
        for section in acquisition.setup.sections:
            idempotency.mark_deleted(self._store, section.key)
        self._acquisitions.drop(acquisition)
        self._reconstructor.forget(acquisition.id)
        doomed, folder = self._store.scratch_file(), acquisition.folder.path
        patiently(lambda: folder.rename(doomed))
        sync_folder(folder.parent)
        acquisition.log.info("deleted")
        return doomed.name

    def _pattern(
        self, acquisition: OpenAcquisition, pass_number: int, position: tuple[int, int]
    ) -> Later:
        job, final = _shown(acquisition, pass_number)
        if not final:
            # A click must not wait for a whole recovery.
            settings = job.made_by.settings
            quick = settings.model_copy(update={"method": METHODS[settings.method].live.name})
            job = Job(job.made_by.model_copy(update={"settings": quick}), pass_number)
        source = acquisition.folder, acquisition.setup, job
        return Later("query", partial(self._reconstructor.pattern, *source, position))

    def _cube(self, acquisition: OpenAcquisition, pass_number: int) -> Later:
        job, final = _shown(acquisition, pass_number)
        if not final:
            raise Refusal(409, "this pass has no final reconstruction; wait for one")
        source = acquisition.folder, acquisition.setup, job
        return Later("export", partial(self._reconstructor.cube, *source))

    def _claim(self, detector: str, token: str) -> DriverJob | None:
        acquisition = self._acquisitions.exposing_on(detector)
        # The job carries the published status, which an extension may not have reached yet.
        if acquisition is None or acquisition.status.state not in EXPOSING:
            return None
        if not acquisition.section.claimed:
            acquisition.claim(token)
        if acquisition.claimed_by != token:
            return None
        return DriverJob(
            status=acquisition.status,
            plan=acquisition.setup.plan,
            start=acquisition.section.start,
            stop=acquisition.section.budget_end,
            silence_s=silence_s(self._limits, acquisition.setup),
            armed_s=self._limits.armed_s,
            may_unblank=bool((reading := acquisition.section.microscope) and reading.blanked),
        )


def _may_expose(acquisition: OpenAcquisition, start: int, just_armed: bool) -> bool:
    wanted = acquisition.exposing and acquisition.section.start == start
    if wanted and just_armed:
        acquisition.armed()
    return wanted


def _missing(acquisition: OpenAcquisition, pass_number: int, first: int) -> Missing:
    if pass_number > acquisition.intake.current_pass:
        return missing_from(np.zeros(acquisition.section.end, bool), first)
    stored = acquisition.intake.index(pass_number).stored
    acquisition.sync()
    return missing_from(stored, first)


def _reconstruct(acquisition: OpenAcquisition, changes: dict[str, Any]) -> tuple[int, bool]:
    newest = acquisition.reconstructions.newest
    optics = changed(newest.optics, changes.pop("optics", {}))
    made, quick = acquisition.reconstructions.add(
        changed(newest.settings, changes),
        optics,
        range(acquisition.intake.current_pass + (not acquisition.receiving)),
        exposing=acquisition.receiving,
    )
    return int(made.id), quick


def _cancel_reconstruction(acquisition: OpenAcquisition, number: int) -> None:
    if acquisition.receiving:
        raise Refusal(409, "the scan is still running; post other settings, or cancel the scan")
    acquisition.reconstructions.cancel(number)


def _shown(acquisition: OpenAcquisition, pass_number: int) -> tuple[Job, bool]:
    """Return what made the images that are shown, and whether they are final."""
    number = acquisition.reconstructions.shown
    path = acquisition.folder.images(number, pass_number)
    growing = acquisition.receiving and pass_number == acquisition.intake.current_pass
    final = not growing and path.exists() and read_revision(path).record.final
    return Job(read_reconstruction(acquisition.folder, number), pass_number), final
