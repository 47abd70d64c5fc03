"""The drivers inside the service, under `sparse4d driver`, and under `sparse4d doctor`."""

import subprocess
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

from sparse4d.drivers._direct_electron.client import Client
from sparse4d.drivers.conformance import Fault
from tests.drivers.vendors.bench import closed_port, pattern
from tests.drivers.vendors.configs import as_toml, request, wait_until_connected
from tests.drivers.vendors.de_stand_in import direct_electron
from tests.drivers.vendors.dectris_stand_in import dectris
from tests.drivers.vendors.merlin_stand_in import merlin
from tests.services import SPARSE4D, running_service, until

SENSOR = (10, 14)


@pytest.fixture(scope="module")
def cameras():
    with merlin(sensor=SENSOR) as one, dectris() as two, direct_electron() as three:
        yield {"merlin": one, "arina": two, "de": three}


@pytest.fixture(scope="module")
def lab(cameras, tmp_path_factory):
    """A service with two drivers of its own, and a third that runs elsewhere."""
    tables = {name: cameras[name].table for name in ("merlin", "arina")}
    config = as_toml(
        tables | {"de": {"driver": "direct-electron", "remote": True}}, silence_s=3, gap_wait_s=0.2
    )
    with running_service(tmp_path_factory.mktemp("lab"), config) as service:
        wait_until_connected(service, tables)
        yield service


def armed(lab, body):
    """Start a hand-over, and return its id and its list once the beam may move."""
    id = lab.start(body)["id"]
    assert lab.wait(id, lambda status: status["ready"] or status["ended_by"])["state"] == "armed"
    return id, lab.array(id, "/positions.npy")


def play(lab, camera, body):
    id, positions = armed(lab, body)
    assert camera.armed
    camera.play(SimpleNamespace(positions=positions, dwell_ms=body["plan"]["scan"]["dwell_ms"]))
    return id, positions


def assert_stored(lab, id, camera, listed, rows=slice(None)):
    positions, frames = lab.frames(id)
    assert sorted(positions.tolist()) == sorted(listed.tolist())
    expected = [pattern(at, camera.sensor, camera.ceiling)[rows] for at in positions]
    np.testing.assert_array_equal(frames, expected)


def assert_a_clean_run_follows(lab, camera, name):
    id, positions = play(lab, camera, request(name, seed=7))
    status = lab.wait(id)
    assert (status["state"], status["frames"]["repeated"]) == ("complete", 0)
    assert_stored(lab, id, camera, positions)


def test_software_trims_the_band_that_the_camera_can_read(lab, cameras):
    camera = cameras["arina"]
    id, positions = play(lab, camera, request("arina", band=[14, 12]))
    assert lab.wait(id)["state"] == "complete"
    assert (camera.config["roi_mode"], camera.get("y_pixels_in_detector")["value"]) == ("lines", 20)
    assert_stored(lab, id, camera, positions, slice(14, 26))


def test_a_lit_pixel_arrives_where_the_file_reader_has_it(lab, cameras):
    frame = np.zeros(SENSOR, int)
    frame[1, 4] = 9
    id, _ = armed(lab, request("merlin", 1))
    cameras["merlin"].send_frame(0, frame)
    lab.wait(id)
    assert np.argwhere(lab.frames(id)[1][0]).tolist() == [[1, 4]]


def test_lost_repeated_and_spare_frames_move_no_other(lab, cameras):
    camera = cameras["merlin"]
    id, positions = armed(lab, request("merlin"))
    for number in (0, 1, 2, 3, 4, 6, 7, 8, 9, 9, 16, 99, 10, 11, 12, 13, 14, 15):
        camera.send_frame(number, pattern(positions[number % 16], SENSOR, camera.ceiling))
    status = lab.wait(id)
    counts = [status["frames"][name] for name in ("stored", "missing", "repeated")]
    assert (status["state"], counts) == ("incomplete", [15, 1, 1])
    assert_stored(lab, id, camera, np.delete(positions, 5, axis=0))
    assert lab.log.read_text().count("which lies outside the scan list") == 2


@pytest.mark.parametrize(
    ("name", "fault", "ending"),
    [("arina", "silence", "silence"), ("merlin", "disconnection", "detector")],
)
def test_a_camera_that_fails_leaves_its_frames_and_images(lab, cameras, name, fault, ending):
    camera = cameras[name]
    camera.fault = Fault(fault, 7)
    id, positions = play(lab, camera, request(name))
    status = lab.wait(id)
    assert (status["state"], status["ended_by"]) == ("incomplete", ending)
    assert ("missed triggers" in status["reason"]) == (fault == "silence")
    assert_stored(lab, id, camera, positions[:7])
    assert np.isfinite(lab.image(id, "whole")).sum() == 7
    until(lambda: not camera.is_active())
    assert_a_clean_run_follows(lab, camera, name)


def test_frames_queued_at_a_cancel_stay_with_their_own_acquisition(lab, cameras, monkeypatch):
    camera = cameras["merlin"]
    id, positions = armed(lab, request("merlin"))

    def flush_its_buffers(halt=camera.halt):
        monkeypatch.undo()
        for number in range(5):
            camera.send_frame(number, pattern(positions[number], SENSOR, camera.ceiling))
        halt()

    monkeypatch.setattr(camera, "halt", flush_its_buffers)
    assert lab.http.post(f"/v1/acquisitions/{id}/cancel").is_success
    lab.wait(id, lambda status: status["state"] == "cancelled" and status["frames"]["stored"] == 5)
    assert_a_clean_run_follows(lab, camera, "merlin")
    assert_stored(lab, id, camera, positions[:5])


@contextmanager
def remote_driver(folder, url, table):
    (folder / "microscope.toml").write_text(as_toml({"de": table}))
    command = [SPARSE4D, "driver", "de", "--config", "microscope.toml", "--url", url]
    with subprocess.Popen(command, cwd=folder) as process:
        try:
            yield process
        finally:
            process.kill()


def test_a_driver_elsewhere_serves_and_stops_the_beam_when_it_is_ended(lab, cameras, tmp_path):
    camera = cameras["de"]
    refusal = lab.http.post("/v1/acquisitions", json=request("de"))
    assert not refusal.is_success
    assert "sparse4d driver" in refusal.json()["detail"]
    with remote_driver(tmp_path, lab.url, camera.table) as process:
        wait_until_connected(lab, ["de"])
        id = lab.start(request("de"))["id"]
        assert lab.wait(id)["state"] == "complete"
        assert_stored(lab, id, camera, lab.array(id, "/positions.npy"))

        id = lab.start(request("de", 240, dwell_ms=100))["id"]
        lab.wait(id, lambda status: status["frames"]["stored"])
        process.terminate()
        assert process.wait(30) == 0
    assert not camera.is_active()
    assert lab.wait(id)["state"] == "incomplete"
    assert 0 < camera.sent < 240
    assert_stored(lab, id, camera, lab.array(id, "/positions.npy")[: camera.sent])


def test_the_doctor_reaches_each_camera_and_exposes_nothing(tmp_path):
    with merlin() as one, dectris() as two, direct_electron() as three, closed_port() as port:
        tables = {"merlin": one.table, "arina": two.table, "de": three.table}
        tables["unplugged"] = two.table | {"stream_v2_port": port}
        (tmp_path / "lab.toml").write_text(as_toml(tables))
        command = [SPARSE4D, "doctor", "--config", "lab.toml"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (1, "")
    [failure] = [line for line in done.stdout.splitlines() if line.startswith("FAIL")]
    assert "detector unplugged: cannot reach the detector's stream" in failure
    for finding in ("merlin: 256x256", "arina: 48x48", "de: 32x48"):
        assert f"ok    detector {finding} pixels" in done.stdout
    assert {request.split(",")[0] for request in one.requests} == {"GET"}
    assert two.writes == []
    reading = {"LIST_CAMERAS", "LIST_PROPERTIES", "GET_PROPERTY", "GET_CLIENT_READ_ONLY"}
    assert set(three.commands) <= {getattr(Client, name) for name in reading}
