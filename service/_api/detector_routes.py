"""The detectors as users see them, and the routes that their drivers call."""

import asyncio
import contextlib
from typing import Annotated

from fastapi import APIRouter, Depends, Header, Request, Response

from sparse4d._api import DetectorStatus
from sparse4d.service._api.backend import Backend, Shared
from sparse4d.service._commands import Claim, DriverEnded, Health, MayExpose
from sparse4d.service._driver_protocol import (
    ROUTE,
    Announcement,
    BeamReport,
    EarlyEnd,
    JobName,
    StopOrder,
)
from sparse4d.service._refusal import Refusal

router = APIRouter(tags=["detectors"])

_ASK_WORKER_EVERY_S = 0.25


@router.get("/detectors")
async def list_detectors(backend: Shared) -> list[DetectorStatus]:
    """Each configured detector: its sensor, optics, what it does in hardware, and if it is busy."""
    with contextlib.suppress(Refusal):  # while the worker restarts, its scans go on
        backend.detectors.busy = (await backend.ask(Health(), 2)).busy
    return [backend.detectors.status(name) for name in backend.config.detectors]


async def _check_driver(name: str, request: Request, backend: Shared) -> None:
    detector = backend.config.detectors.get(name)
    if detector is None or not detector.driven:
        raise Refusal(404, f"its configuration has no detector {name[:80]!r} with a driver")
    if not detector.remote and not request.scope["private"]:
        raise Refusal(403, f"it runs the driver of {name} itself; set remote = true for {name}")


for_drivers = APIRouter(prefix=ROUTE + "/{name}", dependencies=[Depends(_check_driver)])


@for_drivers.post("/claim")
async def claim(
    name: str,
    announcement: Announcement,
    idempotency_key: Annotated[str, Header(max_length=200)],
    request: Request,
    backend: Shared,
) -> Response:
    detectors = backend.detectors
    detectors.hear(name, announcement)
    work_came = detectors.work_came
    job = await backend.ask(Claim(name, idempotency_key)) if announcement.info else None
    if job is None:
        # The driver asks again, so that a job never goes to one that has died meanwhile.
        await detectors.wait_for(work_came)
        return Response(status_code=204)
    status = await asyncio.to_thread(backend.with_stream, job.status, request)
    job = job.model_copy(update={"status": status})
    return Response(job.model_dump_json(), media_type="application/json")


@for_drivers.post("/armed")
async def armed(name: str, job: JobName, backend: Shared) -> bool:
    """Answer whether the beam may start."""
    backend.column.note_exposure(name)
    cancels = backend.beams.cancels
    wanted = job.id not in cancels and await backend.ask(MayExpose(job.id, job.start, True))
    return wanted and job.id not in cancels


@for_drivers.post("/await-stop")
async def await_stop(job: JobName, backend: Shared) -> StopOrder | None:
    """A driver keeps this request open all through a job, so a cancel needs only answer it."""
    beams = backend.beams
    cancelled = asyncio.create_task(beams.until(lambda: job.id in beams.cancels, None))
    ended = asyncio.create_task(_has_ended(backend, job))
    try:
        done, _ = await asyncio.wait([cancelled, ended], return_when=asyncio.FIRST_COMPLETED)
    finally:
        cancelled.cancel()
        ended.cancel()
    return "cancelled" if cancelled in done else "ended" if ended.result() else None


async def _has_ended(backend: Backend, job: JobName) -> bool:
    """The worker knows even when a full disk keeps it from writing the status."""
    with contextlib.suppress(Refusal):
        if not await backend.ask(MayExpose(job.id, job.start), 1):
            return True
    await asyncio.sleep(_ASK_WORKER_EVERY_S)
    return False


@for_drivers.post("/beam", status_code=204)
async def hear_of_beam(name: str, report: BeamReport, backend: Shared) -> None:
    if report.acquisition or backend.beams.acquisition_at(name):
        backend.column.note_exposure(name)
    backend.beams.hear(name, report)


@for_drivers.post("/early-end", status_code=204)
async def end_early(end: EarlyEnd, backend: Shared) -> None:
    await backend.ask(DriverEnded(end.id, end.start, end.ending, end.reason))
