"""Frames that a driver could not deliver wait in a file until the service is back."""

import contextlib
import secrets
import time
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d.client import Client, FrameSender, FramesNotStoredError, ServiceError
from sparse4d.service._logging import log, log_for
from sparse4d.service._store.files import draft_path, make_folder, publish
from sparse4d.service._store.images import write_arrays
from sparse4d.service._store.records import FORMAT_VERSION

_DELIVERY_S = 3.0
_RETRY_S = 60.0
_SAVE_AGAIN_S = 5.0
_FILE_BYTES = 256 * 2**20


FrameRun = tuple[int, NDArray[Any]]
"""Consecutive frames, after the index of their first in the scan list."""


class Rescue:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._waiting: list[tuple[str, dict[str, NDArray[Any]]]] = []
        self._save_at = 0.0

    def keep(
        self, acquisition: str, pass_number: int, exposed: int, runs: Iterable[FrameRun]
    ) -> None:
        facts = {"format_version": FORMAT_VERSION, "pass": pass_number, "exposed": exposed}
        arrays = {name: np.array(value) for name, value in facts.items()}
        for first, frames in runs:
            arrays[f"first-{first}-{len(arrays)}"] = frames
        self._waiting.append((acquisition, arrays))
        self._save_at = 0
        self.save_waiting()

    def drain(
        self,
        acquisition: str,
        pass_number: int,
        exposed: Callable[[], int],
        runs: Iterable[FrameRun],
    ) -> None:
        """Keep all that `runs` gives before it ends or fails, which may be more than memory."""
        held: list[FrameRun] = []
        held_bytes = 0
        try:
            for run in runs:
                held.append(run)
                held_bytes += run[1].nbytes
                if held_bytes >= _FILE_BYTES:
                    self.keep(acquisition, pass_number, exposed(), held)
                    held, held_bytes = [], 0
        finally:
            self.keep(acquisition, pass_number, exposed(), held)

    def save_waiting(self) -> None:
        """What the disk will not take stays in memory, and is tried again."""
        while self._waiting and time.monotonic() >= self._save_at:
            acquisition, arrays = self._waiting[0]
            path = self._folder / f"{acquisition}.{secrets.token_hex(4)}.npz"
            draft, own_log = draft_path(path), log_for(acquisition)
            try:
                make_folder(self._folder)
                write_arrays(draft, arrays)
                publish(draft, path)
            except OSError as error:
                with contextlib.suppress(OSError):
                    draft.unlink()
                self._save_at = time.monotonic() + _SAVE_AGAIN_S
                own_log.error(
                    "undelivered frames are in memory only (%s); make room for them", error
                )
            else:
                del self._waiting[0]
                own_log.warning("undelivered frames are in %s, to be sent later", path)

    def deliver(self, client: Client) -> None:
        """Send the files that are due. One that cannot be delivered stays, and is tried again."""
        self.save_waiting()
        for path in self._folder.glob("[!.]*.npz"):
            tried = path.with_suffix(".tried")
            if tried.exists() and time.time() - tried.stat().st_mtime < _RETRY_S:
                continue
            try:
                _deliver(client, path)
            except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
                unreachable = isinstance(error, ServiceError) and error.status in (None, 503)
                if unreachable and not isinstance(error, FramesNotStoredError):
                    raise
                log.warning("%s is kept: %s", path, error)
                with contextlib.suppress(OSError):
                    tried.touch()
            else:
                path.unlink()
                tried.unlink(missing_ok=True)


def _deliver(client: Client, path: Path) -> None:
    status = client.acquisition(path.name.partition(".")[0]).status
    with np.load(path, allow_pickle=False) as file:
        sender = FrameSender(client, status, int(file["pass"]), timeout_s=_DELIVERY_S)
        with sender:
            for name in file.files:
                if name.startswith("first-"):
                    sender.send(file[name], int(name.split("-")[1]))
            sender.finish(int(file["exposed"]))
    log_for(status.id).info("the rescued frames are stored")
