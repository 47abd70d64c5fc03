"""Several images in one answer, which is quicker, and keeps them with their own report."""

import io
import json
import zipfile
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Depends, Query, Response
from numpy.typing import NDArray

from sparse4d._settings import NOT_OF_THE_SPECIMEN
from sparse4d.service._api.answers import MEDIA_TYPES, documented
from sparse4d.service._api.backend import Folder, ShownPass
from sparse4d.service._api.images import Images, image_of, made_by, shown, source_of
from sparse4d.service._api.reconstruction_routes import Number
from sparse4d.service._outputs.image_file import image_npy
from sparse4d.service._store.images import MEASURED, RECORDED

router = APIRouter(prefix="/acquisitions/{id}", tags=["results"])


@dataclass
class Selection:
    names: Annotated[
        str, Query(max_length=4000, description="With commas between. The default is all.")
    ] = ""
    pass_number: ShownPass = None
    measured: Annotated[
        bool, Query(description="Only the frames' own values, in the images of the specimen.")
    ] = False


Selected = Annotated[Selection, Depends()]


@router.get("/images.npz", response_class=Response, responses=documented("npz"))
def get_images(folder: Folder, selection: Selected) -> Response:
    """Images of one revision, and their `report.json`, which has `revision` and `sources` too.

    An image that does not exist is left out. `com_field` comes as 8-bit RGBA, clear where missing.
    """
    return _bundle(shown(folder), selection)


@router.get(
    "/reconstructions/{reconstruction}/images.npz",
    response_class=Response,
    responses=documented("npz"),
)
def get_reconstruction_images(folder: Folder, number: Number, selection: Selected) -> Response:
    """The same of any one reconstruction."""
    return _bundle(made_by(folder, number), selection)


def _as_rgba(colours: NDArray[Any]) -> NDArray[np.uint8]:
    """A third of the bytes, whose transfer is most of what a revision costs the page."""
    pixels = np.empty((*colours.shape[:2], 4), np.uint8)
    for channel in range(3):
        pixels[..., channel] = np.fmax(255 * colours[..., channel] + 0.5, 0)  # NaN becomes 0
    pixels[..., 3] = np.isfinite(colours[..., 0]) * np.uint8(255)
    return pixels


def _bundle(images: Images, selection: Selection) -> Response:
    pass_number, measured = selection.pass_number, selection.measured
    asked = dict.fromkeys(selection.names.replace(",", " ").split())
    names = list(asked or images.revision(pass_number).record.report.images)
    own_values = [RECORDED + name for name in names]
    revision = images.revision(pass_number, MEASURED, *names, *own_values)
    record, buffer = revision.record, io.BytesIO()
    names = [name for name in names if name in record.report.images]
    sources = {name: source_of(revision, name, measured) for name in names}
    about = {"revision": record.revision, "final": record.final, "sources": sources}
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("report.json", json.dumps(record.report.model_dump() | about))
        for name in names:
            image = image_of(revision, name, measured and name not in NOT_OF_THE_SPECIMEN)
            if image.ndim == 3:
                image = _as_rgba(image)
            archive.writestr(f"{name}.npy", image_npy(image))
    headers = {"X-Revision": str(record.revision)}
    return Response(buffer.getvalue(), headers=headers, media_type=MEDIA_TYPES["npz"])
