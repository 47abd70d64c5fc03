"""What the routes share.

The event loop carries Stop, so it never reads the disk itself: a disk that hangs would hang it.
"""

import asyncio
import ipaddress
import time
from collections import Counter
from typing import Annotated, Literal

from fastapi import Depends, Path, Query, Request
from pydantic import Field

from sparse4d._api import MAX_PASSES, AcquisitionStatus
from sparse4d.service._api.beams import Beams
from sparse4d.service._api.column import Column
from sparse4d.service._api.detectors import Detectors
from sparse4d.service._api.planning import Plans
from sparse4d.service._commands import Answer, Command, Health
from sparse4d.service._config import Config, host_in_url
from sparse4d.service._control import ask_worker
from sparse4d.service._keys import load_keys
from sparse4d.service._refusal import no_such_acquisition
from sparse4d.service._store.layout import AcquisitionFolder, Store
from sparse4d.service._store.records import WorkerRecord

_CALLED_OFF_S = 60.0  # longer than a request can be on its way


class Backend:
    def __init__(self, config: Config) -> None:
        self.config, self.store, self.keys = config, Store(config.data_dir), load_keys(config)
        self.beams = Beams(self.store, config.detectors)
        self.column = Column(config, self.beams, self._busy)
        self.detectors, self.plans = Detectors(config, self.beams, self.column), Plans(self.store)
        self.errands: dict[str, asyncio.Task[None]] = {}
        """They bring each of `beams.cancels` to the worker."""
        self.called_off: dict[str, float] = {}
        """When the request with each Idempotency-Key, by its digest, was called off."""
        self.warm = self.closing = False
        self.event_streams = 0
        self.answers: Counter[int] = Counter()
        """How many of each HTTP status have gone out."""

    async def ask(self, command: Command[Answer], timeout_s: float = 10) -> Answer:
        """Give the worker a command that it answers quickly."""
        return await asyncio.to_thread(ask_worker, self.store, command, timeout_s)

    async def _busy(self) -> dict[str, str]:
        return (await self.ask(Health(), 1)).busy

    def alarms(self) -> list[str]:
        """Return a warning for each detector whose beam may be on."""
        return [
            found.warning for name in self.config.detectors if (found := self.beams.alarm(name))
        ]

    def is_called_off(self, key: str | None) -> bool:
        at = self.called_off.get(key or "")
        return at is not None and time.monotonic() - at < _CALLED_OFF_S

    async def folder(self, acquisition_id: str) -> AcquisitionFolder:
        if not await asyncio.to_thread(self.store.has, acquisition_id):
            raise no_such_acquisition(acquisition_id)
        return self.store.acquisition(acquisition_id)

    async def status(self, folder: AcquisitionFolder, request: Request) -> AcquisitionStatus:
        return await asyncio.to_thread(self.read_status, folder, request)

    def read_status(self, folder: AcquisitionFolder, request: Request) -> AcquisitionStatus:
        """Return the status as callers see it."""
        cancelled = folder.path.name in self.beams.cancels  # before the file that will say so
        status = self.beams.laid_over(folder.read_status(), cancelled=cancelled)
        return self.with_stream(status, request)

    def with_stream(self, status: AcquisitionStatus, request: Request) -> AcquisitionStatus:
        """Add where this caller can reach the worker, which is not a thing to store."""
        try:
            worker = WorkerRecord.read(self.store.worker)
        except (OSError, ValueError):
            return status
        host = worker.stream_host
        if ipaddress.ip_address(host).is_unspecified:
            host = request.url.hostname or host
        stream = f"tcp://{host_in_url(host)}:{worker.stream_port}"
        key = self.keys and self.keys.public.decode()
        return status.model_copy(update={"stream": stream, "stream_key": key})


async def _backend(request: Request) -> Backend:
    backend: Backend = request.app.state.backend
    return backend


Shared = Annotated[Backend, Depends(_backend)]


AcquisitionId = Annotated[str, Path(description="The acquisition's id.")]


async def _folder(backend: Shared, id: AcquisitionId) -> AcquisitionFolder:
    return await backend.folder(id)


Folder = Annotated[AcquisitionFolder, Depends(_folder)]
PassNumber = Annotated[
    int, Query(alias="pass", ge=0, le=MAX_PASSES, description="Which pass of a series.")
]
ShownPass = Annotated[
    int | None,
    Query(alias="pass", ge=0, le=MAX_PASSES, description="Which pass. The default is the newest."),
]
PassOrAll = Annotated[
    Annotated[int, Field(ge=0, le=MAX_PASSES)] | Literal["all"] | None,
    Query(alias="pass", description="One pass of a series, or `all`. The default is the newest."),
]
First = Annotated[int, Query(ge=0, lt=2**31, description="Leave out the list's earlier entries.")]
