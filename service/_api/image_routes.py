"""An acquisition's newest images, their report, and its diffraction patterns."""

from typing import Annotated, Literal

import numpy as np
from fastapi import APIRouter, Depends, Path, Request, Response

from sparse4d.service._api.answers import MEDIA_TYPES, documented
from sparse4d.service._api.backend import Folder, Shared, ShownPass
from sparse4d.service._api.images import ImageFormat, View, shown
from sparse4d.service._commands import WritePattern
from sparse4d.service._control import ask_worker
from sparse4d.service._outputs.image_file import image_npy
from sparse4d.service._outputs.png import image_png
from sparse4d.service._outputs.record import record_json
from sparse4d.service._refusal import Refusal
from sparse4d.service._store.images import MEAN_PATTERN, MEASURED

router = APIRouter(prefix="/acquisitions/{id}", tags=["results"])

_PATTERN_S = 600.0  # a stored acquisition may have to be recovered again first
ImageName = Annotated[str, Path(examples=["phase"], description="One of the status's `images`.")]


@router.get(
    "/images/{name}.{format}", response_class=Response, responses=documented("png", "npy", "tiff")
)
def get_image(
    folder: Folder,
    name: ImageName,
    format: ImageFormat,
    view: Annotated[View, Depends()],
    request: Request,
) -> Response:
    """The newest revision, with an ETag. Without an estimate, arrays are NaN and PNGs clear.

    `X-Image-Source` says measured, derived (over the field, with no recovery), recovered, or
    model-based (recovered with a fitted model of the specimen).
    """
    return shown(folder).answer(name, format, view, request)


@router.get("/report.json", response_class=Response, responses=documented("json"))
def get_report(folder: Folder, pass_number: ShownPass = None) -> Response:
    """The images' calibration, quality and warnings, with the plan and settings that made them."""
    images = shown(folder)
    revision = images.revision(pass_number)
    report = record_json(*images.described(revision), indent=2)
    return Response(report, media_type=MEDIA_TYPES["json"])


@router.get(
    "/patterns/{where}.{format}", response_class=Response, responses=documented("png", "npy")
)
def get_pattern(
    folder: Folder,
    where: Annotated[
        str, Path(pattern=r"^(mean|[0-9]{1,4},[0-9]{1,4})$", examples=["mean", "10,20"])
    ],
    format: Literal["png", "npy"],
    backend: Shared,
    pass_number: ShownPass = None,
) -> Response:
    """The mean pattern, or that at `row,col`.

    `X-Pattern-Source` says measured, recovered or model-based.
    """
    revision = shown(folder).revision(pass_number, MEAN_PATTERN, MEASURED)
    pattern, measured = revision.arrays[MEAN_PATTERN], True
    if where != "mean":
        (row, column), (rows, columns) = map(int, where.split(",")), revision.arrays[MEASURED].shape
        if row >= rows or column >= columns:
            raise Refusal(404, f"{where} is outside the {rows}x{columns} scan; count from 0")
        command = WritePattern(folder.path.name, revision.record.pass_number, (row, column))
        name, measured = ask_worker(backend.store, command, _PATTERN_S)
        file = backend.store.scratch / name
        pattern = np.load(file, allow_pickle=False)
        file.unlink()
    estimated = "model-based" if revision.record.report.predicts_by_model else "recovered"
    return Response(
        image_png("pattern", pattern) if format == "png" else image_npy(pattern),
        headers={"X-Pattern-Source": "measured" if measured else estimated},
        media_type=MEDIA_TYPES[format],
    )
