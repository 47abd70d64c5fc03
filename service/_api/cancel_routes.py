"""Stop. The driver is told first, and nothing before that waits for a disk, thread or worker."""

import asyncio
import time
from typing import Annotated

from fastapi import APIRouter, Header, Request

from sparse4d._api import AcquisitionStatus
from sparse4d.service._api.backend import AcquisitionId, Backend, Shared
from sparse4d.service._commands import Cancel
from sparse4d.service._refusal import Refusal, no_such_acquisition
from sparse4d.service._store.idempotency import digest, newest_exposure_of
from sparse4d.service._store.layout import is_id

router = APIRouter(prefix="/acquisitions", tags=["acquisitions"])

_RECORDED_S = 3.0  # the answer waits this long for the worker, which is told however long it takes
_BLANKED_S = 1.5
_DISK_S = 3.0
_MOST_CALLED_OFF = 1000


@router.post("/{id}/cancel")
async def cancel_acquisition(
    id: AcquisitionId, request: Request, backend: Shared
) -> AcquisitionStatus:
    """Stop the beam. What was exposed is kept and reconstructed. It is safe to repeat."""
    if not is_id(id):
        raise no_such_acquisition(id)
    await _cancel(backend, id)
    try:
        async with asyncio.timeout(_DISK_S):
            return await backend.status(await backend.folder(id), request)
    except TimeoutError:
        detail = "the driver has been told to stop, but the data folder does not answer; check it"
        raise Refusal(503, detail) from None


@router.post("/cancel", status_code=204)
async def cancel_request(
    idempotency_key: Annotated[str, Header(min_length=1, max_length=200)], backend: Shared
) -> None:
    """Call off the start or extension that was sent with this key, without knowing its outcome."""
    key = digest(idempotency_key)
    backend.called_off[key] = time.monotonic()
    while len(backend.called_off) > _MOST_CALLED_OFF:
        del backend.called_off[next(iter(backend.called_off))]
    await cancel_by_key(backend, key)


async def cancel_by_key(backend: Backend, key: str | None) -> None:
    if key and (started := await asyncio.to_thread(newest_exposure_of, backend.store, key)):
        await _cancel(backend, started)


async def _cancel(backend: Backend, id: str) -> None:
    beams = backend.beams
    if id not in beams.cancels:
        beams.cancel(id)
        backend.errands[id] = asyncio.create_task(_tell_worker(backend, id))
    recorded = asyncio.wait([backend.errands[id]], timeout=_RECORDED_S)
    await asyncio.gather(recorded, beams.until(lambda: not beams.is_playing(id), _BLANKED_S))


async def _tell_worker(backend: Backend, id: str) -> None:
    try:
        await asyncio.sleep(0.005)  # the driver's order goes first, with the processor to itself
        await backend.folder(id)
        while True:
            try:
                return await backend.ask(Cancel(id, backend.beams.cancels[id]))
            except Refusal as refusal:
                if refusal.status != 503:
                    raise
            await asyncio.sleep(0.1)
    except Refusal:
        pass  # there is no such acquisition, or none that can be running
    finally:
        del backend.beams.cancels[id], backend.errands[id]
