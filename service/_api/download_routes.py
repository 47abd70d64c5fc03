"""What was measured, and what was recovered, as files."""

import numpy as np
from fastapi import APIRouter, Request, Response

from sparse4d._methods import METHODS
from sparse4d.service._api.answers import MEDIA_TYPES, ScratchFile, documented
from sparse4d.service._api.backend import Folder, PassOrAll, Shared, ShownPass
from sparse4d.service._api.images import etag, shown
from sparse4d.service._commands import WriteCube
from sparse4d.service._control import ask_worker
from sparse4d.service._outputs.fitted import FIT_ARRAYS, FitFile, fit_file
from sparse4d.service._refusal import Refusal
from sparse4d.service._store.images import MODEL
from sparse4d.service._store.pass_index import PassIndex
from sparse4d.service._store.records import Setup
from sparse4d.service._store.stored import (
    exposure_warnings,
    measurement_of,
    provenance,
    with_references,
)

router = APIRouter(prefix="/acquisitions/{id}", tags=["results"])

_CUBE_S = 3600.0


@router.get("/frames.h5", response_class=Response, responses=documented("h5"))
def download_frames(folder: Folder, backend: Shared, passes: PassOrAll = None) -> Response:
    """The frames as they arrived (`/frames`), with their positions (`/positions`).

    With `pass=all`, `/pass` gives each frame's pass. Second exposures are in `/exposed_again`.
    """
    from sparse4d.service._outputs.frames import PassFrames, write_frames

    setup, number = Setup.read(folder.setup), passes
    if number is None:
        number = folder.read_status().shown_pass
    found = []
    for each in folder.passes() if number == "all" else [number]:
        if folder.journal(each).exists():
            index = PassIndex(folder, each, setup.plan.estimate.frame_shape)
            measurement = measurement_of(setup, index, np.flatnonzero(index.stored))
            relisted = index.relisted(setup.sections)
            again = index.second_frames(), (relisted, index.frames(relisted))
            at_positions = [(index.listed.positions[indices], frames) for indices, frames in again]
            found.append(PassFrames(each, measurement, at_positions))
    if not (found := [one for one in found if len(one.measurement.positions)]):
        raise Refusal(
            404, "no frame is stored" if number == "all" else f"no frame of pass {number} is stored"
        )
    found[0] = found[0]._replace(measurement=with_references(folder, found[0].measurement))
    newest, path = folder.newest_reconstruction(), backend.store.scratch_file()
    origin = provenance(setup, newest, found[0].number) | {"pass": number}
    origin["warnings"] = exposure_warnings(folder, setup)
    write_frames(path, found, newest.optics, origin, numbered=number == "all")
    return ScratchFile(path, media_type=MEDIA_TYPES["h5"], filename=f"{setup.id}-frames.h5")


@router.get("/cube.emd", response_class=Response, responses=documented("h5"))
def download_cube(folder: Folder, backend: Shared, pass_number: ShownPass = None) -> Response:
    """The recovered 4D data, with a mask of the positions that were measured."""
    status = folder.read_status()
    number = status.shown_pass if pass_number is None else pass_number
    path = backend.store.scratch / ask_worker(backend.store, WriteCube(status.id, number), _CUBE_S)
    return ScratchFile(path, media_type=MEDIA_TYPES["h5"], filename=f"{status.id}-cube.emd")


@router.get("/fit/{name}", response_class=Response, responses=documented("npz", "tiff", "png"))
def download_fit(
    folder: Folder, name: FitFile, request: Request, pass_number: ShownPass = None
) -> Response:
    """The model behind the images, where the status has a `fit`.

    `model.npz` holds `slices` in radians, `slice_nm`, `pixel_nm` and the complex `probe`.
    """
    images = shown(folder)
    revision = images.revision(pass_number, *(MODEL + array for array in FIT_ARRAYS))
    report, origin = images.described(revision)
    if report.fit is None:
        methods = " or ".join(method.name for method in METHODS.values() if method.model_based)
        raise Refusal(404, f"no model was fitted for these images; the method {methods} fits one")
    headers = {"ETag": etag(revision, report, origin)}
    if headers["ETag"] in request.headers.get("If-None-Match", ""):
        return Response(status_code=304, headers=headers)
    model = {key.removeprefix(MODEL): array for key, array in revision.arrays.items()}
    content = fit_file(name, model, report, origin)
    return Response(content, headers=headers, media_type=MEDIA_TYPES[name.partition(".")[2]])
