"""Acquisitions: start, follow, stop, extend and remove them."""

import asyncio
import shutil
import time
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Body, Header, Query, Request, Response
from fastapi.concurrency import run_in_threadpool

from sparse4d._api import (
    AcquisitionRequest,
    AcquisitionStatus,
    ExtendRequest,
    Missing,
)
from sparse4d._plan import Plan
from sparse4d.service._api import admission
from sparse4d.service._api.answers import MEDIA_TYPES, documented
from sparse4d.service._api.backend import Backend, First, Folder, PassNumber, Shared
from sparse4d.service._api.cancel_routes import cancel_by_key
from sparse4d.service._api.events import EventStream
from sparse4d.service._api.plan_routes import FormOfList
from sparse4d.service._api.planning import listed
from sparse4d.service._commands import Delete, Health, ListMissing
from sparse4d.service._outputs.scan_list import Format, export_positions
from sparse4d.service._refusal import Refusal
from sparse4d.service._store.idempotency import already_started, digest
from sparse4d.service._store.layout import AcquisitionFolder, read_scan_list
from sparse4d.service._store.pass_index import missing_from
from sparse4d.service._store.records import Setup

router = APIRouter(prefix="/acquisitions", tags=["acquisitions"])

_ARMING_S = 20.0
_JOURNAL_S = 120.0  # the worker may first have to read a long one
_SMALL = {"shape": [64, 96], "ratio": 0.125}
_START_EXAMPLES: dict[str, Any] = {
    "A small simulated scan": {"value": {"plan": {"scan": _SMALL}}},
    "The whole built-in specimen": {"value": {}},
    "Stop when good enough": {
        "value": {
            "plan": {"scan": _SMALL | {"order": "progressive"}},
            "stop": {"image": "laadf", "psnr_db": 30},
        }
    },
    "A series": {"value": {"plan": {"scan": _SMALL}, "repeats": 2}},
}
_EXTEND_EXAMPLES: dict[str, Any] = {"Another 2 % of the grid": {"value": {"ratio": 0.02}}}

IdempotencyKey = Annotated[
    str | None,
    Header(
        min_length=1,
        max_length=200,
        description="Any unique text. A request that repeats it gets the first one's outcome.",
    ),
]


@router.post("", status_code=201)
async def start_acquisition(
    asked: Annotated[AcquisitionRequest, Body(openapi_examples=_START_EXAMPLES)],
    request: Request,
    response: Response,
    backend: Shared,
    idempotency_key: IdempotencyKey = None,
) -> AcquisitionStatus:
    """**Exposes the specimen.** Answers once the detector is armed, or 409 while it is busy."""
    ticket = _ticket(idempotency_key, asked.model_dump_json(exclude_defaults=True))
    started = await asyncio.to_thread(already_started, backend.store, ticket.key, ticket.request)
    if started is None:
        plan = asked.plan
        if isinstance(plan, str):
            plan = await asyncio.to_thread(backend.plans.get, plan)
        plan = Plan(**{name: getattr(plan, name) for name in Plan.model_fields})
        busy = (await backend.ask(Health())).busy
        # A busy driver is silent. The worker will say that it is busy, unless this is a retry.
        detector = await backend.detectors.describe(
            plan.detector, to_expose=plan.detector not in busy
        )
        started = await run_in_threadpool(admission.start, backend, asked, plan, detector, ticket)
        backend.column.guard(plan.detector, started)
    response.headers["Location"] = f"/v1/acquisitions/{started}"
    return await _once_armed(backend, await backend.folder(started), ticket, request)


@router.post("/{id}/extend")
async def extend_acquisition(
    asked: Annotated[ExtendRequest, Body(openapi_examples=_EXTEND_EXAMPLES)],
    folder: Folder,
    request: Request,
    backend: Shared,
    idempotency_key: IdempotencyKey = None,
) -> AcquisitionStatus:
    """**Exposes the specimen** at more positions, none visited before. The list grows by them."""
    setup = await asyncio.to_thread(Setup.read, folder.setup)
    ticket = _ticket(idempotency_key, setup.id + asked.model_dump_json(exclude_defaults=True))
    known = await asyncio.to_thread(already_started, backend.store, ticket.key, ticket.request)
    if not (known and any(section.key == ticket.key for section in setup.sections)):
        # An earlier cancel must have reached the worker, or it would end this exposure.
        if errand := backend.errands.get(setup.id):
            await asyncio.wait([errand], timeout=_ARMING_S)
        detector = await backend.detectors.describe(setup.plan.detector, to_expose=True)
        await run_in_threadpool(admission.extend, backend, folder, asked, detector, ticket)
        backend.column.guard(setup.plan.detector, setup.id)
    return await _once_armed(backend, folder, ticket, request)


def _ticket(key: str | None, body: str) -> admission.Ticket:
    return admission.Ticket(key and digest(key), digest(body))


async def _once_armed(
    backend: Backend, folder: AcquisitionFolder, ticket: admission.Ticket, request: Request
) -> AcquisitionStatus:
    if backend.is_called_off(ticket.key):  # while it was being admitted
        await cancel_by_key(backend, ticket.key)
    backend.detectors.wake_drivers()
    deadline = time.monotonic() + _ARMING_S
    while True:
        status = await backend.status(folder, request)
        if status.ready or status.state != "armed" or time.monotonic() > deadline:
            return status
        await asyncio.sleep(0.01)


@router.get("/{id}")
async def get_acquisition(folder: Folder, request: Request, backend: Shared) -> AcquisitionStatus:
    """Progress, and the report of the newest images."""
    return await backend.status(folder, request)


@router.get(
    "/{id}/events", response_class=Response, responses={200: {"content": {"text/event-stream": {}}}}
)
async def follow_acquisition(
    folder: Folder,
    request: Request,
    backend: Shared,
    follow: Annotated[bool, Query(description="Stay open after it has ended.")] = False,
) -> Response:
    """Server-sent events, each with the whole status, until the acquisition has ended."""
    return EventStream(backend, folder, request, follow=follow)


@router.delete("/{id}", status_code=204)
async def delete_acquisition(folder: Folder, backend: Shared) -> None:
    """Remove an acquisition with its frames, for good. A running one must be cancelled first."""
    doomed = backend.store.scratch / await backend.ask(Delete(folder.path.name), 60)
    await run_in_threadpool(shutil.rmtree, doomed, ignore_errors=True)


@router.get("/{id}/missing")
async def get_missing(
    folder: Folder, backend: Shared, pass_number: PassNumber = 0, first: First = 0
) -> Missing:
    """The ranges of the scan list whose frames are not safely stored."""
    if await asyncio.to_thread(folder.scan_list(pass_number).exists):
        return await backend.ask(ListMissing(folder.path.name, pass_number, first), _JOURNAL_S)
    setup = await asyncio.to_thread(_with_pass, folder, pass_number)
    return missing_from(np.zeros(setup.sections[-1].end, bool), first)


@router.get(
    "/{id}/positions.{format}", response_class=Response, responses=documented("json", "csv", "npy")
)
def get_positions(
    folder: Folder,
    format: Format,
    form: FormOfList = "row-col",
    pass_number: PassNumber = 0,
    first: First = 0,
) -> Response:
    """The scan list with its extensions, as far as a fluence budget allows.

    To play it, ask from the status's `first` on: the positions before that have been exposed.
    """
    setup, path = _with_pass(folder, pass_number), folder.scan_list(pass_number)
    whole = read_scan_list(path) if path.exists() else listed(setup.plan.scan, pass_number)
    positions = whole.positions[first : setup.sections[-1].budget_end]
    content = export_positions(positions, setup.plan, form, format)
    return Response(content, media_type=MEDIA_TYPES[format])


def _with_pass(folder: AcquisitionFolder, pass_number: int) -> Setup:
    setup = Setup.read(folder.setup)
    if setup.passes is not None and pass_number >= setup.passes:
        raise Refusal(404, f"it has passes 0 to {setup.passes - 1}; choose one of those", "pass")
    return setup
