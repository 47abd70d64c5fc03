"""A driver's note to its successor that the beam may be on. It goes once a stop is confirmed."""

import contextlib
import tempfile
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from sparse4d.service._config import Config
from sparse4d.service._driver_protocol import JobName
from sparse4d.service._logging import log
from sparse4d.service._store.files import make_folder
from sparse4d.service._store.idempotency import digest
from sparse4d.service._store.records import Record

_SHARED_S = 10.0  # another camera's driver may still be finishing, or blanking as it starts


class _Note(Record):
    job: JobName


class ScanNote:
    """A lock goes with the note, and ends with its process: a note under a lock is in use."""

    def __init__(self, folder: Path, config: Config, name: str) -> None:
        self._path, self._is_ours = folder / "scanning.json", False
        self._locks: list[tuple[BaseFileLock, float]] = []
        detector = config.detectors[name]
        # By what each part is, since drivers with other data folders may share it.
        if detector.driver != "simulated":
            self._add_lock(f"{detector.driver} {sorted(detector.options.items())}", 0)
        if scanner := config.scanners.get(detector.scanner or ""):
            self._add_lock(f"scanner {scanner.driver} {sorted(scanner.options.items())}", _SHARED_S)
        if microscope := config.microscope_of(name):
            self._add_lock(f"microscope {microscope.host} {microscope.port}", _SHARED_S)

    def _add_lock(self, part: str, patience_s: float) -> None:
        path = Path(tempfile.gettempdir()) / f"sparse4d-{digest(part)}.lock"
        self._locks.append((FileLock(path, mode=0o666), patience_s))

    def take_instrument(self) -> bool:
        """Return whether it is ours now, until `remove`."""
        for lock, patience_s in self._locks:
            try:
                lock.acquire(timeout=patience_s)
            except Timeout:
                self._release()
                return False
            except OSError as error:
                log.warning("cannot tell whether another driver uses this instrument: %s", error)
        return True

    def find(self) -> bool:
        """Return whether a predecessor has left one."""
        self._is_ours = self._path.exists()
        return self._is_ours

    def read(self) -> JobName | None:
        try:
            return _Note.read(self._path).job
        except (OSError, ValueError):
            return None

    def write(self, job: JobName) -> None:
        try:
            make_folder(self._path.parent)
            _Note(job=job).write(self._path)
            self._is_ours = True
        except OSError as error:
            log.warning("a restarted driver would not know of this scan: %s", error)

    def remove(self) -> None:
        if self._is_ours:
            with contextlib.suppress(OSError):
                self._path.unlink(missing_ok=True)
                self._is_ours = False
        self._release()

    def _release(self) -> None:
        for lock, _ in self._locks:
            lock.release(force=True)
