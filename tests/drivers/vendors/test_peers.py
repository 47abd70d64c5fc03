"""Each vendor's driver, through the whole service, against a simulator of another project."""

import socket

import numpy as np
import pytest

from tests.drivers.vendors.bench import HOST, pattern
from tests.drivers.vendors.configs import as_toml, request, wait_until_connected
from tests.drivers.vendors.merlin_stand_in import frame_body
from tests.drivers.vendors.peers import running_peers
from tests.services import running_service

pytestmark = pytest.mark.peers
PEERS = ("libertem_merlin", "libertem_dectris", "de_twin")
RECORDED = np.array([pattern((number, 0), (256, 256), 100) for number in range(16)])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("peers")


@pytest.fixture(scope="module")
def lab(folder):
    (folder / "frames.mib").write_bytes(b"".join(map(frame_body, range(16), RECORDED)))
    with (
        running_peers(PEERS, folder) as tables,
        running_service(folder, as_toml(tables, silence_s=60)) as service,
    ):
        wait_until_connected(service, PEERS)
        yield service


def completed(lab, id):
    """Return the list and its frames, which are also what the images were made from."""
    status = lab.wait(id)
    assert (status["state"], status["frames"]["stored"]) == ("complete", 16), status
    positions, frames = lab.frames(id)
    np.testing.assert_array_equal(positions, lab.array(id, "/positions.npy"))
    image = lab.image(id, "whole")
    assert np.isfinite(image).sum() == 16
    np.testing.assert_allclose(image[tuple(positions.T)], frames.sum(axis=(1, 2)), rtol=1e-3)
    return positions, frames


def test_merlin_against_libertem(lab, folder):
    id = lab.start(request("libertem_merlin", factor=4))["id"]
    assert lab.wait(id, lambda status: status["ready"] or status["ended_by"])["state"] == "armed"
    with socket.create_connection((HOST, int((folder / "trigger_port").read_text()))) as cable:
        cable.sendall(b"TRIGGER\n")
        _, frames = completed(lab, id)
    np.testing.assert_array_equal(frames, RECORDED[:, ::4, ::4])


def test_dectris_against_libertem(lab):
    _, frames = completed(lab, lab.start(request("libertem_dectris", dwell_ms=1, factor=8))["id"])
    np.testing.assert_array_equal(frames, np.arange(16)[:, None, None] * np.ones((64, 64)))


def test_direct_electron_against_its_digital_twin(lab, folder):
    positions, frames = completed(lab, lab.start(request("de_twin", band=[16, 32]))["id"])
    assert frames.shape == (16, 32, 96)
    assert len(list(folder.glob("*-*.npy"))) == 16
    exposed = [np.load(folder / f"{row}-{column}.npy") for row, column in positions]
    np.testing.assert_array_equal(frames, exposed)
