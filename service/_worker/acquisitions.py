"""The acquisitions that the worker has in hand, and the way from a message to one of them."""

import contextlib
import os
import shutil
from collections import Counter
from collections.abc import Iterator, Sequence

from sparse4d._api import ENDED
from sparse4d._errors import one_line
from sparse4d._wire import BadMessageError, FramesHeader, parse_frames, parse_header
from sparse4d.service._config import Limits
from sparse4d.service._logging import log, log_for
from sparse4d.service._refusal import no_such_acquisition
from sparse4d.service._store.layout import Store
from sparse4d.service._store.records import ServiceRecord
from sparse4d.service._worker.acquisition import OpenAcquisition

_KEPT_ENDED = 2
_BALLAST_BYTES = 4 * 2**20


class OpenAcquisitions:
    def __init__(self, store: Store, limits: Limits) -> None:
        self._store, self._limits = store, limits
        self._loaded: dict[str, OpenAcquisition] = {}
        self.service_run = self._read_service_run()
        self.frames_stored = self.bytes_stored = self.frames_rejected = 0
        self.stray_messages: Counter[str] = Counter()

    def __iter__(self) -> Iterator[OpenAcquisition]:
        return iter(list(self._loaded.values()))

    def resume_interrupted(self) -> None:
        for acquisition_id in self._store.acquisition_ids():
            try:
                if self._store.acquisition(acquisition_id).read_status().state not in ENDED:
                    self.get(acquisition_id)
            except (OSError, ValueError, IndexError) as error:
                log_for(acquisition_id).error("cannot be opened: %s", one_line(error))

    def get(self, acquisition_id: str) -> OpenAcquisition:
        if acquisition_id not in self._loaded:
            if not self._store.has(acquisition_id):
                raise no_such_acquisition(acquisition_id)
            acquisition = OpenAcquisition(self._store.acquisition(acquisition_id), self._limits)
            acquisition.resume(self.service_run)
            self._loaded[acquisition_id] = acquisition
        return self._loaded[acquisition_id]

    def add(self, acquisition_id: str) -> OpenAcquisition:
        acquisition = OpenAcquisition(self._store.acquisition(acquisition_id), self._limits)
        self._loaded[acquisition_id] = acquisition
        return acquisition

    def drop(self, acquisition: OpenAcquisition) -> None:
        acquisition.reconstructions.abandon()
        acquisition.intake.close()
        del self._loaded[acquisition.id]

    def exposing_on(self, detector: str) -> OpenAcquisition | None:
        busy = (
            acquisition
            for acquisition in self
            if acquisition.exposing and acquisition.setup.plan.detector == detector
        )
        return next(busy, None)

    def receive(self, parts: Sequence[memoryview]) -> None:
        """Store a message, or count it as a fault. Nothing in it can disturb the others."""
        acquisition = None
        try:
            header = parse_header(parts[0])
            if (acquisition := self._owner(header.acquisition)) is None:
                raise BadMessageError("stale", f"there is no acquisition {header.acquisition}")
            if isinstance(header, FramesHeader):
                frames = parse_frames(header, parts[1:])
                rejected = acquisition.intake.rejected
                added = acquisition.add_frames(header, frames)
                self.frames_rejected += acquisition.intake.rejected - rejected
                self.frames_stored += added
                self.bytes_stored += added * (frames.nbytes // len(frames))
            else:
                acquisition.add_end(header)
        except BadMessageError as error:
            self._count(error, acquisition or self._owner(error.acquisition))
        except OSError as error:
            if acquisition is not None:
                self._cannot_store(acquisition, error)

    def advance(self, now: float) -> None:
        for acquisition in self:
            with self._storing(acquisition):
                acquisition.sync()
                acquisition.advance(now)

    def publish(self) -> None:
        for acquisition in self:
            with self._storing(acquisition):
                acquisition.publish()
        for acquisition in [
            acquisition for acquisition in self if acquisition.status.state in ENDED
        ][:-_KEPT_ENDED]:
            self.drop(acquisition)

    def check_surroundings(self) -> None:
        """Stop the beam before the disk is full, or when its service has been replaced."""
        self.service_run = self._read_service_run()
        for acquisition in (acquisition for acquisition in self if acquisition.exposing):
            if acquisition.section.service_run != self.service_run:
                acquisition.end_for_shutdown()
            elif shutil.disk_usage(self._store.path).free < self._limits.min_free_bytes // 2:
                acquisition.end("disk", "The disk is nearly full. What was stored is kept.")

    def lay_ballast(self) -> None:
        if not self._store.ballast.exists():
            with contextlib.suppress(OSError):
                self._store.ballast.write_bytes(os.urandom(_BALLAST_BYTES))  # will not compress

    def _read_service_run(self) -> str:
        try:
            return ServiceRecord.read(self._store.service).run
        except (OSError, ValueError):
            return ""

    def _owner(self, acquisition_id: str | None) -> OpenAcquisition | None:
        try:
            return self.get(acquisition_id or "")
        except (OSError, ValueError, IndexError):
            return None

    def _count(self, error: BadMessageError, owner: OpenAcquisition | None) -> None:
        if owner is not None:
            owner.intake.reject(error)
            owner.note_counts()
            self.frames_rejected += error.frames
            return
        if not self.stray_messages[error.fault]:
            log.warning("%s message: %s", error.fault, error)
        self.stray_messages[error.fault] += 1
        # It may have been meant for any of them.
        for acquisition in (acquisition for acquisition in self if acquisition.exposing):
            acquisition.intake.note(error)

    @contextlib.contextmanager
    def _storing(self, acquisition: OpenAcquisition) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._cannot_store(acquisition, error)

    def _cannot_store(self, acquisition: OpenAcquisition, error: OSError) -> None:
        with contextlib.suppress(OSError):
            self._store.ballast.unlink(missing_ok=True)
        cause = error.strerror or one_line(error)
        acquisition.end("disk", f"Frames could not be written ({cause}). What was stored is kept.")
