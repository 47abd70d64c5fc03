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
from sparse4d.service._worker.run import Run

_KEPT_ENDED = 2
_BALLAST_BYTES = 4 * 2**20


class Runs:
    def __init__(self, store: Store, limits: Limits) -> None:
        self._store, self._limits = store, limits
        self._loaded: dict[str, Run] = {}
        self.service_run = self._read_service_run()
        self.frames_stored = self.bytes_stored = self.frames_rejected = 0
        self.stray_messages: Counter[str] = Counter()

    def __iter__(self) -> Iterator[Run]:
        return iter(list(self._loaded.values()))

    def resume_interrupted(self) -> None:
        for acquisition_id in self._store.acquisition_ids():
            try:
                if self._store.acquisition(acquisition_id).read_status().state not in ENDED:
                    self.get(acquisition_id)
            except (OSError, ValueError, IndexError) as error:
                log_for(acquisition_id).error("cannot be opened: %s", one_line(error))

    def get(self, acquisition_id: str) -> Run:
        if acquisition_id not in self._loaded:
            if not self._store.has(acquisition_id):
                raise no_such_acquisition(acquisition_id)
            run = Run(self._store.acquisition(acquisition_id), self._limits)
            run.resume(self.service_run)
            self._loaded[acquisition_id] = run
        return self._loaded[acquisition_id]

    def add(self, acquisition_id: str) -> Run:
        run = Run(self._store.acquisition(acquisition_id), self._limits)
        self._loaded[acquisition_id] = run
        return run

    def drop(self, run: Run) -> None:
        run.reconstructions.abandon()
        run.intake.close()
        del self._loaded[run.id]

    def exposing_on(self, detector: str) -> Run | None:
        busy = (run for run in self if run.exposing and run.setup.plan.detector == detector)
        return next(busy, None)

    def receive(self, parts: Sequence[memoryview]) -> None:
        """Store a message, or count it as a fault. Nothing in it can disturb the others."""
        run = None
        try:
            header = parse_header(parts[0])
            if (run := self._owner(header.acquisition)) is None:
                raise BadMessageError("stale", f"there is no acquisition {header.acquisition}")
            if isinstance(header, FramesHeader):
                frames = parse_frames(header, parts[1:])
                rejected = run.intake.rejected
                added = run.add_frames(header, frames)
                self.frames_rejected += run.intake.rejected - rejected
                self.frames_stored += added
                self.bytes_stored += added * (frames.nbytes // len(frames))
            else:
                run.add_end(header)
        except BadMessageError as error:
            self._count(error, run or self._owner(error.acquisition))
        except OSError as error:
            if run is not None:
                self._cannot_store(run, error)

    def advance(self, now: float) -> None:
        for run in self:
            with self._storing(run):
                run.sync()
                run.advance(now)

    def publish(self) -> None:
        for run in self:
            with self._storing(run):
                run.publish()
        for run in [run for run in self if run.status.state in ENDED][:-_KEPT_ENDED]:
            self.drop(run)

    def check_surroundings(self) -> None:
        """Stop the beam before the disk is full, or when its service has been replaced."""
        self.service_run = self._read_service_run()
        for run in (run for run in self if run.exposing):
            if run.leg.service_run != self.service_run:
                run.end_for_shutdown()
            elif shutil.disk_usage(self._store.path).free < self._limits.min_free_bytes // 2:
                run.end("disk", "The disk is nearly full. What was stored is kept.")

    def lay_ballast(self) -> None:
        if not self._store.ballast.exists():
            with contextlib.suppress(OSError):
                self._store.ballast.write_bytes(os.urandom(_BALLAST_BYTES))  # will not compress

    def _read_service_run(self) -> str:
        try:
            return ServiceRecord.read(self._store.service).run
        except (OSError, ValueError):
            return ""

    def _owner(self, acquisition_id: str | None) -> Run | None:
        try:
            return self.get(acquisition_id or "")
        except (OSError, ValueError, IndexError):
            return None

    def _count(self, error: BadMessageError, owner: Run | None) -> None:
        if owner is not None:
            owner.intake.reject(error)
            owner.note_counts()
            self.frames_rejected += error.frames
            return
        if not self.stray_messages[error.fault]:
            log.warning("%s message: %s", error.fault, error)
        self.stray_messages[error.fault] += 1
        # It may have been meant for any of them.
        for run in (run for run in self if run.exposing):
            run.intake.note(error)

    @contextlib.contextmanager
    def _storing(self, run: Run) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._cannot_store(run, error)

    def _cannot_store(self, run: Run, error: OSError) -> None:
        with contextlib.suppress(OSError):
            self._store.ballast.unlink(missing_ok=True)
        cause = error.strerror or one_line(error)
        run.end("disk", f"Frames could not be written ({cause}). What was stored is kept.")
