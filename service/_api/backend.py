"""What the routes share."""

import asyncio
import ipaddress
from collections import Counter
from typing import Annotated, Any

from fastapi import Depends, Path, Query, Request

from sparse4d._api import MAX_PASSES, AcquisitionStatus
from sparse4d.service._api.detectors import Detectors
from sparse4d.service._api.planning import Plans
from sparse4d.service._config import Config, host_in_url
from sparse4d.service._control import ask_worker
from sparse4d.service._keys import load_keys
from sparse4d.service._refusal import no_such_acquisition
from sparse4d.service._store.layout import AcquisitionFolder, Store
from sparse4d.service._store.records import WorkerRecord


class Backend:
    def __init__(self, config: Config) -> None:
        self.config, self.store, self.keys = config, Store(config.data_dir), load_keys(config)
        self.detectors, self.plans = Detectors(config), Plans(self.store)
        self.warm = self.closing = False
        self.event_streams = 0
        self.answers: Counter[int] = Counter()
        """How many of each HTTP status have gone out."""

    async def ask(self, command: str, timeout_s: float = 10, /, **arguments: Any) -> Any:
        """Give the worker a command that it answers quickly."""
        return await asyncio.to_thread(ask_worker, self.store, command, timeout_s, **arguments)

    def folder(self, acquisition_id: str) -> AcquisitionFolder:
        if not self.store.has(acquisition_id):
            raise no_such_acquisition(acquisition_id)
        return self.store.acquisition(acquisition_id)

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


async def _folder(
    backend: Shared, id: Annotated[str, Path(description="The acquisition's id.")]
) -> AcquisitionFolder:
    return backend.folder(id)


Folder = Annotated[AcquisitionFolder, Depends(_folder)]
PassNumber = Annotated[
    int, Query(alias="pass", ge=0, le=MAX_PASSES, description="Which pass of a series.")
]
ShownPass = Annotated[
    int | None,
    Query(alias="pass", ge=0, le=MAX_PASSES, description="Which pass. The default is the newest."),
]
First = Annotated[int, Query(ge=0, lt=2**31, description="Leave out the list's earlier entries.")]
