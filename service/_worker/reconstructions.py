"""Which images one acquisition has, and which it still needs."""

import contextlib
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from sparse4d._api import AcquisitionStatus, ReconstructionStatus
from sparse4d._errors import InputError
from sparse4d._methods import METHODS
from sparse4d._optics import Optics
from sparse4d._report import Report
from sparse4d._settings import Settings
from sparse4d.service._refusal import Refusal
from sparse4d.service._store.files import make_folder, publish
from sparse4d.service._store.images import RevisionRecord, add_record, read_revision
from sparse4d.service._store.layout import AcquisitionFolder
from sparse4d.service._store.records import ReconstructionRecord
from sparse4d.service._worker.jobs import Draft, Job, is_slow, recovery_of

_MOST_ATTEMPTS = 3
_MOST_UNFINISHED = 16


@dataclass
class _Unfinished:
    record: ReconstructionRecord
    passes: set[int] = field(default_factory=set)
    """Those that wait for their final images."""
    running: Job | None = None
    earliest_is_next: bool = False
    quick: bool = False
    """Only its virtual detectors differ from those of a finished one."""


class Reconstructions:
    def __init__(self, folder: AcquisitionFolder, status: AcquisitionStatus) -> None:
        self._folder = folder
        self.newest = folder.newest_reconstruction()
        self._unfinished: dict[int, _Unfinished] = {}
        self.revision, self.shown = status.revision, int(status.reconstruction)
        self.shown_pass, self.report, self._shown_is_final = status.shown_pass, Report(), False
        self.live_error: str | None = None
        self._show_stored(self.shown, self.shown_pass)

    @property
    def unfinished(self) -> bool:
        return bool(self._unfinished)

    @property
    def soon_finished(self) -> bool:
        """Whether any that is unfinished is worth a short wait."""
        return not all(is_slow(work.record.status.settings) for work in self._unfinished.values())

    @property
    def failure(self) -> str | None:
        """Why there are no final images, if that is so."""
        if self.newest.state != "failed" or self._shown_is_final:
            return None
        return f"The reconstruction failed: {self.newest.error}. The frames are safe; run it again."

    @property
    def warnings(self) -> tuple[str, ...]:
        if self.newest.state == "failed":
            return (f"Reconstruction {self.newest.id} failed: {self.newest.error}.",)
        if self.live_error and not self._shown_is_final:
            return (f"The live images could not be updated: {self.live_error}.",)
        return ()

    @property
    def progress(self) -> float:
        jobs = [work.running for _, work in sorted(self._unfinished.items()) if work.running]
        return round(jobs[-1].progress, 2) if jobs else 0

    def passes_with_images(self, passes_over: int) -> int:
        work = self._unfinished.get(int(self.newest.id))
        if work is None:
            return passes_over
        running = [work.running.pass_number] if work.running else []
        return min([passes_over, *work.passes, *running])

    def resume(self, frames_by_pass: dict[int, int]) -> None:
        """Queue whatever an earlier worker left undone of these passes."""
        for number in self._folder.reconstructions():
            record = self._read(number)
            state = record.status.state
            is_due = state == "complete" and record.status.id == self.newest.id
            if state not in ("queued", "reconstructing") and not is_due:
                continue
            work = self._unfinished[number] = _Unfinished(record)
            for pass_number, frames in frames_by_pass.items():
                made = self._show_stored(number, pass_number)
                if not (made and made.final and made.frames == frames):
                    work.passes.add(pass_number)
            if work.passes and record.attempts >= _MOST_ATTEMPTS:
                self._close(work, state="failed", error="it stopped the worker again and again")
            elif not work.passes:
                self._close(work, state="complete" if frames_by_pass else state)
        self._withdraw_preview()

    def add(
        self, settings: Settings, optics: Optics, passes: Iterable[int], *, exposing: bool
    ) -> tuple[ReconstructionStatus, bool]:
        """Make a new newest reconstruction. Return it, and whether it will be quick."""
        METHODS[settings.method].require(optics)
        if len(self._unfinished) >= _MOST_UNFINISHED:
            raise Refusal(429, f"{_MOST_UNFINISHED} reconstructions are waiting; let some finish")
        before, number = self.newest, int(self.newest.id) + 1
        record = ReconstructionRecord(
            status=ReconstructionStatus(
                id=str(number), state="queued", settings=settings, optics=optics
            )
        )
        make_folder(self._folder.reconstruction(number).parent)
        record.write(self._folder.reconstruction(number))
        if exposing:
            self._supersede_newest()
        quick = before.state == "complete" and recovery_of(before) == recovery_of(record.status)
        self.newest = record.status
        if waiting := set(passes):
            self._unfinished[number] = _Unfinished(record, waiting, quick=quick and not exposing)
        return record.status, quick and not exposing

    def fall_back(self, passes: Iterable[int] = ()) -> None:
        """More frames must not bring back settings that failed or were cancelled."""
        if self.newest.state != "failed":
            return
        with contextlib.suppress(InputError, OSError):  # then those are tried again
            if (settings := self._folder.working_settings()) != self.newest.settings:
                self.add(settings, self.newest.optics, passes, exposing=False)

    def want(self, pass_number: int) -> None:
        """Ask for a pass's final images, again if it has grown."""
        if self.newest.state == "failed":
            self.fall_back(self._folder.passes())
        number = int(self.newest.id)
        if number not in self._unfinished:
            self._unfinished[number] = _Unfinished(ReconstructionRecord(status=self.newest))
        self._unfinished[number].passes.add(pass_number)

    def waiting(self) -> list[tuple[ReconstructionStatus, bool]]:
        """Return those with a pass to start, newest first, and whether each is quick."""
        works = (work for _, work in sorted(self._unfinished.items(), reverse=True))
        return [(w.record.status, w.quick) for w in works if w.passes and w.running is None]

    def start(self, number: int) -> Job:
        """Take the latest waiting pass, which somebody is watching, and the earliest by turns.

        Otherwise a series that outruns its reconstructions would leave its first passes waiting.
        """
        work = self._unfinished[number]
        if not work.quick:
            self._write(work, work.record.attempts + 1, state="reconstructing", error=None)
        pass_number = min(work.passes) if work.earliest_is_next else max(work.passes)
        work.earliest_is_next = pass_number > min(work.passes)
        work.running = Job(work.record.status, pass_number)
        work.passes.remove(work.running.pass_number)
        return work.running

    def finish(self, job: Job, draft: Draft | None) -> None:
        work = self._unfinished[job.number]
        changes: dict[str, Any] = {}
        if draft is not None:
            self.publish(job, draft, final=True)
            changes = dict(draft.report) | {"revision": self.revision}
        work.running = None
        if work.passes:
            self._write(work, 0, **changes)
        else:
            self._close(work, state="complete", progress=1, **changes)

    def fail(self, job: Job, error: str) -> None:
        if work := self._unfinished.get(job.number):
            self._close(work, state="failed", error=error.rstrip("."))
            self._withdraw_preview()

    def cancel(self, number: int) -> None:
        if work := self._unfinished.get(number):
            if work.running is not None:
                work.running.abandoned = True
            self._close(work, state="failed", error="it was cancelled")
            self._withdraw_preview()

    def abandon(self) -> None:
        """Stop the running jobs. They stay due, and it does not count against them."""
        for work in self._unfinished.values():
            if work.running is not None:
                work.running.abandoned = True
                with contextlib.suppress(OSError):
                    self._write(work, 0)

    def publish(self, job: Job, draft: Draft, *, final: bool) -> None:
        record = RevisionRecord(
            revision=self.revision + 1,
            reconstruction=job.number,
            pass_number=job.pass_number,
            final=final,
            frames=draft.frames,
            report=draft.report,
        )
        add_record(draft.path, record)
        publish(draft.path, self._folder.images(job.number, job.pass_number), durable=final)
        self._show(record)

    def shows_previews_of(self, job: Job) -> bool:
        """They may neither go unseen nor overwrite final images."""
        own, shown = (job.number, job.pass_number), (self.shown, self.shown_pass)
        return not job.abandoned and (own > shown or (own == shown and not self._shown_is_final))

    def _withdraw_preview(self) -> None:
        """If nothing will follow it, go back to the newest final images, if there are any."""
        if not self.report.preview or self.shown in self._unfinished:
            return
        for number in reversed(self._folder.reconstructions()):
            for pass_number in reversed(self._folder.passes()):
                if (record := self._stored(number, pass_number)) and record.final:
                    self.shown, self.shown_pass = number, pass_number
                    self.report, self._shown_is_final = record.report, True
                    self.revision += 1  # so that viewers fetch them again
                    return

    def _show(self, record: RevisionRecord) -> None:
        self.revision = max(self.revision, record.revision)
        if (record.reconstruction, record.pass_number) >= (self.shown, self.shown_pass):
            self.shown, self.shown_pass = record.reconstruction, record.pass_number
            self.report, self._shown_is_final = record.report, record.final

    def _show_stored(self, number: int, pass_number: int) -> RevisionRecord | None:
        if record := self._stored(number, pass_number):
            self._show(record)
        return record

    def _stored(self, number: int, pass_number: int) -> RevisionRecord | None:
        try:
            return read_revision(self._folder.images(number, pass_number)).record
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None  # live images are not synced, so a power cut may have torn them

    def _supersede_newest(self) -> None:
        number = int(self.newest.id)
        work = self._unfinished.get(number) or _Unfinished(ReconstructionRecord(status=self.newest))
        if work.running is not None:
            work.running.abandoned = True
        last = dict(self.report) | {"revision": self.revision} if self.shown == number else {}
        self._close(work, state="superseded", **last)

    def _close(self, work: _Unfinished, **changes: Any) -> None:
        self._unfinished.pop(int(work.record.status.id), None)
        self._write(work, 0, **changes)

    def _write(self, work: _Unfinished, attempts: int, **changes: Any) -> None:
        status = work.record.status.model_copy(update=changes)
        work.record = ReconstructionRecord(status=status, attempts=attempts)
        if status.id == self.newest.id:
            self.newest = status
        work.record.write(self._folder.reconstruction(int(status.id)))

    def _read(self, number: int) -> ReconstructionRecord:
        return ReconstructionRecord.read(self._folder.reconstruction(number))
