"""A driver's note to its successor that the beam may be on. It goes once a stop is confirmed."""

import contextlib
from pathlib import Path

from sparse4d.service._driver_protocol import JobName
from sparse4d.service._logging import log
from sparse4d.service._store.files import make_folder
from sparse4d.service._store.records import Record


class _Note(Record):
    job: JobName


class ScanNote:
    def __init__(self, folder: Path) -> None:
        self._path = folder / "scanning.json"
        self.exists = self._path.exists()

    def read(self) -> JobName | None:
        try:
            return _Note.read(self._path).job
        except (OSError, ValueError):
            return None

    def write(self, job: JobName) -> None:
        try:
            make_folder(self._path.parent)
            _Note(job=job).write(self._path)
            self.exists = True
        except OSError as error:
            log.warning("a restarted driver would not know of this scan: %s", error)

    def remove(self) -> None:
        if self.exists:
            with contextlib.suppress(OSError):
                self._path.unlink(missing_ok=True)
                self.exists = False
