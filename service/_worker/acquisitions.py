"""The acquisitions that the worker has in hand, and the way from a message to one of them."""

import contextlib
import os
import shutil
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from sparse4d._api import ENDED
from sparse4d._errors import one_line
from sparse4d._wire import BadMessageError, FramesHeader, parse_frames, parse_header
from sparse4d.service._config import Limits
from sparse4d.service._logging import log, log_for
from sparse4d.service._refusal import no_such_acquisition
from sparse4d.service._store.layout import Store
from sparse4d.service._store.records import ServiceRecord
from sparse4d.service._worker.acquisition import OpenAcquisition
from sparse4d.service._worker.background import Background
from sparse4d.service._worker.journal_queue import JournalQueue

_KEPT_ENDED = 2
_BALLAST_BYTES = 4 * 2**20
_STALL_S = 1.0


class OpenAcquisitions:
    """Whatever goes wrong with one of them, the others go on."""

    def __init__(self, store: Store, limits: Limits, background: Background) -> None:
        self._store, self._limits, self._journals = store, limits, JournalQueue(background)
        self._open: dict[str, OpenAcquisition] = {}
        self._advanced_at = time.monotonic()
        self.service_run = self._read_service_run()
        self.counters = Counter(frames_stored=0, bytes_stored=0, frames_rejected=0)
        self.stray_messages: Counter[str] = Counter()

    def __iter__(self) -> Iterator[OpenAcquisition]:
        return iter(list(self._open.values()))

    def resume_interrupted(self) -> None:
        for acquisition_id in self._store.acquisition_ids():
            try:
                if self._store.acquisition(acquisition_id).read_status().state not in ENDED:
                    self.get(acquisition_id)
            except Exception as error:
                self._give_up(acquisition_id, error)

    def get(self, acquisition_id: str) -> OpenAcquisition:
        if (found := self._open.pop(acquisition_id, None)) is None:
            if not self._store.has(acquisition_id):
                raise no_such_acquisition(acquisition_id)
            found = OpenAcquisition(self._store.acquisition(acquisition_id), self._limits)
            found.resume(self.service_run)
        self._open[acquisition_id] = found  # last, as the most recently used
        return found

    def add(self, acquisition_id: str) -> OpenAcquisition:
        new = OpenAcquisition(self._store.acquisition(acquisition_id), self._limits)
        self._open[acquisition_id] = new
        return new

    def drop(self, acquisition: OpenAcquisition) -> None:
        del self._open[acquisition.id]
        acquisition.reconstructions.abandon()
        acquisition.intake.close()

    def exposing_on(self, detector: str) -> OpenAcquisition | None:
        return next((a for a in self if a.exposing and a.setup.plan.detector == detector), None)

    def postpone(self, acquisition_id: str, pass_number: int, work: Callable[[], None]) -> bool:
        """Return whether `work` will be called later, once that pass's journal has been read."""
        return self._journals.postpone(self.get(acquisition_id).intake, pass_number, work)

    def receive(self, parts: Sequence[memoryview]) -> None:
        """Store a message, or count it as a fault."""
        try:
            header = parse_header(parts[0])
        except BadMessageError as error:
            self._count(error, self._owner(error.acquisition))
            return
        if (owner := self._owner(header.acquisition)) is None:
            stale = BadMessageError("stale", f"there is no acquisition {header.acquisition}")
            self._count(stale, None)
            return
        with self._apart(owner):
            later, held_bytes = partial(self.receive, parts), len(parts[-1])
            if self._journals.postpone(owner.intake, header.pass_number, later, held_bytes):
                return
            try:
                if isinstance(header, FramesHeader):
                    self._store_frames(owner, header, parts)
                else:
                    owner.add_end(header)
            except BadMessageError as error:
                self._count(error, owner)

    def advance(self, now: float) -> None:
        for acquisition in self:
            with self._apart(acquisition):
                if now - self._advanced_at > _STALL_S:
                    acquisition.excuse(now - self._advanced_at)
                acquisition.sync()
                acquisition.advance(now)
        self._advanced_at = now

    def publish(self) -> None:
        for acquisition in self:
            with self._apart(acquisition):
                acquisition.publish()
        idle = [a for a in self if a.status.state in ENDED and a.intake not in self._journals]
        for acquisition in idle[:-_KEPT_ENDED]:
            self.drop(acquisition)

    def check_surroundings(self) -> None:
        """Stop the beam before the disk is full, or when its service has been replaced."""
        self.service_run = self._read_service_run()
        for acquisition in (acquisition for acquisition in self if acquisition.exposing):
            with self._apart(acquisition):
                if acquisition.section.service_run != self.service_run:
                    acquisition.end_for_shutdown()
                elif shutil.disk_usage(self._store.path).free < self._limits.min_free_bytes // 2:
                    acquisition.end("disk", "The disk is nearly full. What was stored is kept.")

    def lay_ballast(self) -> None:
        if not self._store.ballast.exists():
            with contextlib.suppress(OSError):
                self._store.ballast.write_bytes(os.urandom(_BALLAST_BYTES))  # will not compress

    def _store_frames(
        self, owner: OpenAcquisition, header: FramesHeader, parts: Sequence[memoryview]
    ) -> None:
        frames, rejected = parse_frames(header, parts[1:]), owner.intake.rejected
        added = owner.add_frames(header, frames)
        self.counters["frames_rejected"] += owner.intake.rejected - rejected
        self.counters["frames_stored"] += added
        self.counters["bytes_stored"] += added * (frames.nbytes // len(frames))

    def _read_service_run(self) -> str:
        try:
            return ServiceRecord.read(self._store.service).run
        except (OSError, ValueError):
            return ""

    def _owner(self, acquisition_id: str | None) -> OpenAcquisition | None:
        with contextlib.suppress(Exception):  # a folder that cannot be opened takes no frames
            return self.get(acquisition_id or "")
        return None

    def _count(self, error: BadMessageError, owner: OpenAcquisition | None) -> None:
        if owner is not None:
            owner.intake.reject(error)
            self.counters["frames_rejected"] += error.frames
            return
        if not self.stray_messages[error.fault]:
            log.warning("%s message: %s", error.fault, error)
        self.stray_messages[error.fault] += 1
        # It may have been meant for any of them.
        for acquisition in (acquisition for acquisition in self if acquisition.exposing):
            acquisition.intake.note(error)

    @contextlib.contextmanager
    def _apart(self, acquisition: OpenAcquisition) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            with contextlib.suppress(OSError):
                self._store.ballast.unlink(missing_ok=True)
            cause = error.strerror or one_line(error)
            reason = f"Frames could not be written ({cause}). What was stored is kept."
            acquisition.end("disk", reason)
        except Exception as error:
            self.drop(acquisition)
            self._give_up(acquisition.id, error)

    def _give_up(self, acquisition_id: str, error: Exception) -> None:
        """End one whose files are damaged. They stay as they are."""
        log_for(acquisition_id).error("cannot be opened: %s", one_line(error), exc_info=error)
        folder = self._store.acquisition(acquisition_id)
        reason = f"Its files cannot be read: {one_line(error)}."
        with contextlib.suppress(OSError, ValueError):
            record = folder.read_status_record()
            if record.status.state not in ENDED:
                ended = {"state": "incomplete", "ended_by": "disk", "ready": False}
                status = record.status.model_copy(update=ended | {"reason": reason})
                changes = {"status": status, "ending_reason": reason}
                record.model_copy(update=changes).write(folder.status)
