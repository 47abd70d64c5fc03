"""Stored acquisitions: find them, write on them, and ask how they were made."""

import contextlib
import unicodedata
from collections.abc import Iterable, Iterator
from typing import Annotated, Any

from fastapi import APIRouter, Body, Query, Request

from sparse4d._api import AcquisitionPage, AcquisitionRequest, AcquisitionStatus, Annotation
from sparse4d._errors import one_line
from sparse4d._plan import Plan
from sparse4d.service._api.backend import Backend, Folder, Shared
from sparse4d.service._commands import Annotate
from sparse4d.service._logging import log_for
from sparse4d.service._store.records import Setup

router = APIRouter(prefix="/acquisitions", tags=["acquisitions"])

_EXAMPLES: dict[str, Any] = {
    "Rename and annotate": {"value": {"label": "ZSM-5, grid 2", "notes": "Thin edge, [010]."}}
}


@router.get("")
def list_acquisitions(
    request: Request,
    backend: Shared,
    limit: Annotated[int, Query(ge=1, le=500)] = 50,
    offset: Annotated[int, Query(ge=0, lt=2**31)] = 0,
    q: Annotated[
        str, Query(max_length=200, description="Words that the label or the notes must all hold.")
    ] = "",
) -> AcquisitionPage:
    """Running and stored acquisitions, newest first."""
    ids = backend.store.acquisition_ids()
    if words := _folded(q).split():
        found = [one for one in _statuses(backend, ids, request) if _holds(one, words)]
        return AcquisitionPage(items=found[offset : offset + limit], total=len(found))
    items = list(_statuses(backend, ids[offset : offset + limit], request))
    return AcquisitionPage(items=items, total=len(ids))


@router.patch("/{id}")
async def annotate_acquisition(
    annotation: Annotated[Annotation, Body(openapi_examples=_EXAMPLES)],
    folder: Folder,
    request: Request,
    backend: Shared,
) -> AcquisitionStatus:
    """Rename it, or replace its notes, at any time. Files that are made later carry both."""
    await backend.ask(Annotate(folder.path.name, annotation))
    return await backend.status(folder, request)


@router.get("/{id}/request", response_model_exclude_defaults=True)
def get_request(folder: Folder) -> AcquisitionRequest:
    """The body that would start it again, with the optics and settings as since corrected."""
    setup, newest = Setup.read(folder.setup), folder.newest_reconstruction()
    planned = {name: getattr(setup.plan, name) for name in Plan.model_fields}
    return AcquisitionRequest(
        plan=Plan(**planned | {"optics": newest.optics}),
        reconstruction=folder.working_settings(),
        stop=setup.sections[0].stop,
        repeats=setup.passes or "until-cancelled",
        label=setup.label,
    )


def _statuses(
    backend: Backend, ids: Iterable[str], request: Request
) -> Iterator[AcquisitionStatus]:
    for acquisition_id in ids:
        try:
            with contextlib.suppress(FileNotFoundError):
                yield backend.read_status(backend.store.acquisition(acquisition_id), request)
        except (OSError, ValueError) as error:  # one damaged folder must not hide the others
            log_for(acquisition_id).error("cannot be listed: %s", one_line(error))


def _holds(status: AcquisitionStatus, words: list[str]) -> bool:
    text = _folded(f"{status.label}\n{status.notes}")
    return all(word in text for word in words)


def _folded(text: str) -> str:
    """So that y5si3 finds Y₅Si₃."""
    return unicodedata.normalize("NFKC", text).casefold()
