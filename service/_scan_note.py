"""A driver's note to its successor that the beam may be on. It goes once a stop is confirmed."""

import contextlib
import tempfile
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from sparse4d.service._config import DetectorConfig
from sparse4d.service._driver_protocol import JobName
from sparse4d.service._logging import log
from sparse4d.service._store.files import make_folder
from sparse4d.service._store.idempotency import digest
from sparse4d.service._store.records import Record


class _Note(Record):
    job: JobName


class ScanNote:
    """A lock goes with the note, and ends with its process: a note under a lock is in use."""

    def __init__(self, folder: Path, detector: DetectorConfig) -> None:
        self._path, self._is_ours = folder / "scanning.json", False
        self._lock: BaseFileLock | None = None
        if detector.driver != "simulated":
            # By what the instrument is, since drivers with other data folders may share it.
            name = digest(f"{detector.driver} {sorted(detector.options.items())}")
            self._lock = FileLock(Path(tempfile.gettempdir()) / f"sparse4d-{name}.lock", mode=0o666)

    def take_instrument(self) -> bool:
        """Return whether it is ours now, until `remove`."""
        try:
            if self._lock is not None:
                self._lock.acquire(timeout=0)
        except Timeout:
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
        if self._lock is not None:
            self._lock.release(force=True)
