"""An acquisition's progress as server-sent events."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator

from fastapi import Request
from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from sparse4d._api import ENDED
from sparse4d.service._api.backend import Backend
from sparse4d.service._refusal import Refusal
from sparse4d.service._store.layout import AcquisitionFolder

_POLL_S = 0.01
_COUNTS_EVERY_S = 0.1  # a new revision or state goes out at once
_HEARTBEAT_S = 5.0


class EventStream(StreamingResponse):
    media_type = "text/event-stream"

    def __init__(
        self, backend: Backend, folder: AcquisitionFolder, request: Request, *, follow: bool
    ) -> None:
        events = _events(backend, folder, request, follow)
        super().__init__(events, headers={"Cache-Control": "no-store", "X-Accel-Buffering": "no"})
        self._backend = backend

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._backend.event_streams >= (most := self._backend.config.limits.event_streams):
            raise Refusal(429, f"{most} event streams are open; close one, or poll the status")
        self._backend.event_streams += 1
        try:
            await super().__call__(scope, receive, send)
        finally:
            self._backend.event_streams -= 1


async def _events(
    backend: Backend, folder: AcquisitionFolder, request: Request, follow: bool
) -> AsyncIterator[str]:
    sent_source, sent_news, sent_at = None, None, 0.0
    with contextlib.suppress(FileNotFoundError):  # it has been deleted
        while not backend.closing:
            quiet_s, file = time.monotonic() - sent_at, await asyncio.to_thread(_file, folder)
            source = file, folder.path.name in backend.beams.cancels, backend.alarms()
            if source != sent_source or not file:
                status = await backend.status(folder, request)
                news = status.revision, status.state, status.ready, status.beam_may_be_on
                if news != sent_news or quiet_s >= _COUNTS_EVERY_S:
                    yield f"data: {status.model_dump_json()}\n\n"
                    sent_source, sent_news, sent_at = source, news, time.monotonic()
                    if status.state in ENDED and not follow:
                        return
            elif quiet_s >= _HEARTBEAT_S:
                yield ":\n\n"
                sent_at = time.monotonic()
            await asyncio.sleep(_POLL_S)


def _file(folder: AcquisitionFolder) -> bytes:
    """Comparing the bytes is far cheaper than parsing them."""
    try:
        return folder.status.read_bytes()
    except OSError:
        return b""
