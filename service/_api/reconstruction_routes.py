"""Other images from the same frames. Nothing here exposes the specimen."""

import asyncio
import time
from typing import Annotated, Any

from fastapi import APIRouter, Body, Depends, Path, Request, Response

from sparse4d._api import ReconstructionRequest, ReconstructionStatus
from sparse4d._report import Report
from sparse4d.service._api.answers import documented
from sparse4d.service._api.backend import Folder, Shared
from sparse4d.service._api.image_routes import ImageName
from sparse4d.service._api.images import ImageFormat, View, made_by
from sparse4d.service._commands import CancelReconstruction, Reconstruct
from sparse4d.service._refusal import Refusal
from sparse4d.service._store.layout import AcquisitionFolder
from sparse4d.service._store.stored import read_reconstruction

router = APIRouter(prefix="/acquisitions/{id}/reconstructions", tags=["reconstructions"])

_QUICK_S = 0.5
_EXAMPLES: dict[str, Any] = {
    "A new virtual detector": {
        "value": {"virtual_detectors": [{"name": "ring", "inner": 35, "outer": 50}]}
    },
    "A corrected rotation": {"value": {"optics": {"rotation_deg": 12.5, "flip": False}}},
    "Another method": {"value": {"method": "interpolate"}},
}


def _number(
    folder: Folder, reconstruction: Annotated[int, Path(ge=0, lt=2**31, examples=[0])]
) -> int:
    if not folder.reconstruction(reconstruction).exists():
        raise Refusal(404, f"there is no reconstruction {reconstruction}; list them to see which")
    return reconstruction


Number = Annotated[int, Depends(_number)]


@router.post("", status_code=201)
async def reconstruct(
    changes: Annotated[ReconstructionRequest, Body(openapi_examples=_EXAMPLES)],
    folder: Folder,
    response: Response,
    backend: Shared,
) -> ReconstructionStatus:
    """Make the images again with other settings. The newest are also the acquisition's."""
    given = changes.model_dump(mode="json", exclude_unset=True)
    number, quick = await backend.ask(Reconstruct(folder.path.name, given))
    response.headers["Location"] = f"/v1/acquisitions/{folder.path.name}/reconstructions/{number}"
    deadline = time.monotonic() + _QUICK_S * quick
    while True:
        status = await asyncio.to_thread(_status, folder, number)
        if status.state in ("complete", "failed") or time.monotonic() >= deadline:
            return status
        await asyncio.sleep(0.005)


@router.get("")
def list_reconstructions(folder: Folder) -> list[ReconstructionStatus]:
    """All of them, oldest first. Number 0 has the settings that the acquisition began with."""
    return [_status(folder, number) for number in folder.reconstructions()]


@router.get("/{reconstruction}")
def get_reconstruction(folder: Folder, number: Number) -> ReconstructionStatus:
    """Its state, settings and report."""
    return _status(folder, number)


@router.post("/{reconstruction}/cancel")
async def cancel_reconstruction(
    folder: Folder, number: Number, backend: Shared
) -> ReconstructionStatus:
    """Give up on one that takes too long. The frames and all earlier images stay."""
    await backend.ask(CancelReconstruction(folder.path.name, number))
    return await asyncio.to_thread(_status, folder, number)


@router.get(
    "/{reconstruction}/images/{name}.{format}",
    response_class=Response,
    responses=documented("png", "npy", "tiff"),
)
def get_reconstruction_image(
    folder: Folder,
    number: Number,
    name: ImageName,
    format: ImageFormat,
    view: Annotated[View, Depends()],
    request: Request,
) -> Response:
    """One of its images, even after a newer reconstruction has replaced it."""
    return made_by(folder, number).answer(name, format, view, request)


def _status(folder: AcquisitionFolder, number: int) -> ReconstructionStatus:
    """Its own file is written only at a change of state; the acquisition's has what is live."""
    own, acquisition = read_reconstruction(folder, number), folder.read_status()
    if own.state == "complete" and acquisition.revision < own.revision:
        # Whoever is told that it is complete will ask for the acquisition's images next.
        return own.model_copy(update={"state": "reconstructing"})
    if own.state not in ("queued", "reconstructing"):
        return own
    live: dict[str, Any] = {}
    if own.state == "reconstructing":
        live["progress"] = acquisition.progress
    if acquisition.reconstruction == own.id and acquisition.images:
        live |= {name: getattr(acquisition, name) for name in (*Report.model_fields, "revision")}
    return own.model_copy(update=live)
