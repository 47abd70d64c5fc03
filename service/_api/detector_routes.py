"""The detectors as users see them, and the routes that their drivers call."""

import contextlib
from typing import Annotated

from fastapi import APIRouter, Depends, Header, Request, Response

from sparse4d._api import DetectorStatus
from sparse4d.service._api.backend import Shared
from sparse4d.service._driver_protocol import ROUTE, Announcement, Armed, DriverJob, Failure
from sparse4d.service._refusal import Refusal

router = APIRouter(tags=["detectors"])


@router.get("/detectors")
async def list_detectors(backend: Shared) -> list[DetectorStatus]:
    """Each configured detector: its sensor, optics, what it does in hardware, and if it is busy."""
    with contextlib.suppress(Refusal):  # while the worker restarts, its scans go on
        backend.detectors.busy = (await backend.ask("health", 2))["busy"]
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
    found = announcement.info and await backend.ask("claim", detector=name, token=idempotency_key)
    if not found:
        # The driver asks again, so that a job never goes to one that has died meanwhile.
        await detectors.wait_for(work_came)
        return Response(status_code=204)
    job = DriverJob.model_validate(found)
    job = job.model_copy(update={"status": backend.with_stream(job.status, request)})
    return Response(job.model_dump_json(), media_type="application/json")


@for_drivers.post("/armed")
async def armed(body: Armed, backend: Shared) -> bool:
    return bool(await backend.ask("armed", **dict(body)))


@for_drivers.post("/failure", status_code=204)
async def failure(body: Failure, backend: Shared) -> None:
    await backend.ask("driver_failed", **dict(body))
