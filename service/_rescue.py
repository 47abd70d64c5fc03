"""Frames that a driver could not deliver wait in a file until the service is back."""

import secrets
import time
import zipfile
from collections.abc import Sequence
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


def rescue(
    folder: Path,
    acquisition: str,
    pass_number: int,
    exposed: int,
    runs: Sequence[tuple[int, NDArray[Any]]],
) -> None:
    path = folder / f"{acquisition}.{secrets.token_hex(4)}.npz"
    draft = draft_path(path)
    arrays = {f"first-{first}": frames for first, frames in runs}
    facts = {"format_version": FORMAT_VERSION, "pass": pass_number, "exposed": exposed}
    try:
        make_folder(folder)
        write_arrays(draft, arrays | {name: np.array(value) for name, value in facts.items()})
        publish(draft, path)
    except OSError as error:
        draft.unlink(missing_ok=True)
        log_for(acquisition).error("undelivered frames could not be saved either: %s", error)
    else:
        log_for(acquisition).warning("undelivered frames are in %s, to be sent later", path)


def deliver_rescued(client: Client, folder: Path) -> None:
    """Send the files that are due. One that cannot be delivered stays, and is tried again."""
    for path in folder.glob("[!.]*.npz"):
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
                    sender.send(file[name], int(name.removeprefix("first-")))
            sender.finish(int(file["exposed"]))
    log_for(status.id).info("the rescued frames are stored")
