import pytest

from tests.service.specimen import LIMITS, replay_flags
from tests.services import running_service


@pytest.fixture(scope="session")
def _replaying(tmp_path_factory):
    folder = tmp_path_factory.mktemp("replaying")
    with running_service(folder, LIMITS, replay_flags(folder)) as running:
        yield running


@pytest.fixture
def replaying(_replaying):
    """A shared service that replays `specimen.cube()`, and gives up on silence soon."""
    yield _replaying
    for detector in _replaying.http.get("/v1/detectors").json():
        if detector["busy"]:
            _replaying.http.post(f"/v1/acquisitions/{detector['acquisition']}/cancel")
            _replaying.wait(detector["acquisition"])
