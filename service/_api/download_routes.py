"""What was measured, and what was recovered, as files."""

from fastapi import APIRouter, Response

from sparse4d.service._api.answers import MEDIA_TYPES, ScratchFile, documented
from sparse4d.service._api.backend import Folder, Shared, ShownPass
from sparse4d.service._control import ask_worker
from sparse4d.service._refusal import Refusal
from sparse4d.service._store.records import Setup
from sparse4d.service._store.stored import provenance, read_measurement, read_reconstruction

router = APIRouter(prefix="/acquisitions/{id}", tags=["results"])

_CUBE_S = 3600.0


@router.get("/frames.h5", response_class=Response, responses=documented("h5"))
def download_frames(folder: Folder, backend: Shared, pass_number: ShownPass = None) -> Response:
    """The frames as they arrived (`/frames`), with their positions (`/positions`)."""
    from sparse4d.service._outputs.frames import write_frames

    setup = Setup.read(folder.setup)
    number = folder.read_status().shown_pass if pass_number is None else pass_number
    measurement = folder.journal(number).exists() and read_measurement(folder, setup, number)
    if not measurement or not len(measurement.positions):
        raise Refusal(404, f"no frame of pass {number} is stored")
    newest = read_reconstruction(folder, folder.reconstructions()[-1])
    path = backend.store.scratch_file()
    write_frames(path, measurement, newest.optics, provenance(setup, newest, number))
    return ScratchFile(path, media_type=MEDIA_TYPES["h5"], filename=f"{setup.id}-frames.h5")


@router.get("/cube.emd", response_class=Response, responses=documented("h5"))
def download_cube(folder: Folder, backend: Shared, pass_number: ShownPass = None) -> Response:
    """The recovered 4D data, with a mask of the positions that were measured."""
    status = folder.read_status()
    number = status.shown_pass if pass_number is None else pass_number
    made = ask_worker(backend.store, "cube", _CUBE_S, id=status.id, pass_number=number)
    path = backend.store.scratch / made["file"]
    return ScratchFile(path, media_type=MEDIA_TYPES["h5"], filename=f"{status.id}-cube.emd")
