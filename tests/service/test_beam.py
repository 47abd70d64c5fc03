"""The beam stops, whatever else fails; and if it does not, everybody is told."""

import contextlib
import os
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import pytest

from sparse4d.client import Client
from sparse4d.service import _lifeline
from tests.service.rig import (
    GRID,
    Microscope,
    dead_worker,
    frozen_worker,
    full_disk,
    hanging_disk,
    installed,
)
from tests.service.specimen import frames_at
from tests.services import SPARSE4D, is_running, running_service, until

LONG = 2000  # positions: a minute


@pytest.fixture(scope="module")
def _lab(tmp_path_factory):
    folder, microscope = tmp_path_factory.mktemp("lab"), Microscope()
    config, env = installed(folder, microscope, hand_over=True)
    with running_service(folder, config, env=env) as service:
        yield service, microscope


@pytest.fixture
def lab(_lab):
    service, microscope = _lab
    yield service
    microscope.mend()
    service.wait_until_healthy()


@pytest.fixture
def microscope(_lab):
    return _lab[1]


def scanning(service, microscope, **more):
    """Return the request and the id of a long scan that has begun."""
    request = microscope.request(LONG, dwell_ms=30) | more
    id = service.start(request)["id"]
    service.wait(id, lambda status: status["frames"]["stored"] >= 10)
    return request, id


def cancel(service, id):
    return service.http.post(f"/v1/acquisitions/{id}/cancel")


def health(service):
    with contextlib.suppress(httpx.TransportError):
        return service.http.get("/health").text
    return ""


def assert_all_is_kept(service, id, visited):
    ended = service.wait(id, lambda s: s["frames_used"] == len(visited) and s["progress"] == 1)
    positions, frames = service.frames(id)
    assert list(map(tuple, positions.tolist())) == visited
    np.testing.assert_array_equal(frames, frames_at(positions))
    assert ended["dose"]["visited_fraction"] * GRID >= len(visited) - 1e-6
    return ended


def test_a_refused_stop_is_repeated(lab, microscope):
    request, id = scanning(lab, microscope)
    microscope.refusals = 3
    assert cancel(lab, id).is_success
    until(lambda: not microscope.unblanked)
    assert len(microscope.visited(request)) < LONG
    assert assert_all_is_kept(lab, id, microscope.visited(request))["state"] == "cancelled"


@pytest.mark.parametrize("fault", ["jammed", "mute"])
def test_an_unconfirmed_stop_is_said_everywhere_and_nothing_starts(lab, microscope, fault):
    request, id = scanning(lab, microscope)
    setattr(microscope, fault, True)
    cancel(lab, id)
    alarmed = lab.wait(id, lambda status: status["beam_may_be_on"])
    assert alarmed["warnings"][0].startswith("The beam may be on at rig")
    answer = lab.http.get("/health")
    assert (answer.status_code, answer.json()["detail"]) == (503, alarmed["warnings"][0])
    detectors = {one["name"]: one["beam_may_be_on"] for one in lab.http.get("/v1/detectors").json()}
    assert [name for name, on in detectors.items() if on] == ["rig"]
    assert 'sparse4d_beam_may_be_on{detector="rig"} 1.0' in lab.http.get("/metrics").text
    refusal = lab.http.post("/v1/acquisitions", json=microscope.request(10))
    assert (refusal.status_code, "beam may be on" in refusal.text) == (409, True)
    with Client(lab.url) as client, pytest.warns(UserWarning, match="beam may be on"):
        client.acquisition(id).cancel()
    until(lambda: "the beam may be on" in lab.log.read_text())

    microscope.mend()
    assert "may be on" not in str(lab.wait(id, lambda s: not s["beam_may_be_on"])["warnings"])
    assert not microscope.unblanked
    assert_all_is_kept(lab, id, microscope.visited(request))
    assert lab.wait(lab.start(microscope.request(10))["id"])["state"] == "complete"


def test_the_command_line_says_that_the_beam_may_be_on(lab, microscope, tmp_path):
    microscope.jammed = True
    flags = [
        "--detector=rig",
        "--scan=40x56",
        "--probe-ratio=0.02",
        "--dwell-ms=5",
        "--method=none",
    ]
    command = [SPARSE4D, "acquire", "--url", lab.url, "--out", tmp_path, *flags]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert any("The beam may be on" in line for line in process.stderr)
        microscope.mend()
        assert "the beam is blanked" in process.stderr.read()


@pytest.mark.parametrize("trouble", [frozen_worker, dead_worker, hanging_disk])
def test_stop_needs_neither_the_worker_nor_the_disk(lab, microscope, trouble):
    request, id = scanning(lab, microscope, repeats=2)
    with ThreadPoolExecutor() as threads, trouble(lab):
        for route in ("", "/events", "/missing", "/positions.npy"):  # these may hang
            threads.submit(lab.http.get, f"/v1/acquisitions/{id}{route}")
        threads.submit(cancel, lab, id)
        until(lambda: not microscope.unblanked)
        assert len(microscope.visited(request)) < LONG
    ended = assert_all_is_kept(lab, id, microscope.visited(request))
    assert (ended["state"], ended["passes"]["current"]) == ("cancelled", 0)


def test_a_disk_too_full_for_the_status_still_stops_the_beam(lab, microscope):
    request, id = scanning(lab, microscope)
    with full_disk(lab):
        until(lambda: not microscope.unblanked)
        assert len(microscope.visited(request)) < LONG
    assert assert_all_is_kept(lab, id, microscope.visited(request))["ended_by"] == "disk"


@pytest.mark.parametrize("extension", [False, True])
def test_ctrl_c_while_arming_calls_the_scan_off(lab, microscope, extension):
    request, main = microscope.request(20), threading.get_ident()

    def interrupt():
        until(lambda: "arm" in microscope.calls)
        signal.pthread_kill(main, signal.SIGUSR1)

    with Client(lab.url) as client:
        if extension:
            (earlier := client.acquire(**request)).wait()
        before = microscope.visited(request)
        microscope.may_arm.clear()
        microscope.calls.clear()
        previous = signal.signal(signal.SIGUSR1, signal.default_int_handler)
        threading.Thread(target=interrupt).start()
        with pytest.raises(KeyboardInterrupt):
            earlier.extend(count=20) if extension else client.acquire(**request)
        signal.signal(signal.SIGUSR1, previous)
        microscope.may_arm.set()
        until(lambda: "disarm" in microscope.calls)
        assert client.acquisitions(1)[0].wait().state == "cancelled"
    assert "start" not in microscope.calls
    assert microscope.visited(request) == before


def test_a_request_that_was_called_off_before_it_arrived_starts_nothing(lab, microscope):
    key = {"Idempotency-Key": "overtaken"}
    assert lab.http.post("/v1/acquisitions/cancel", headers=key).status_code == 204
    refusal = lab.http.post("/v1/acquisitions", json=microscope.request(10), headers=key)
    assert (refusal.status_code, "was cancelled" in refusal.text) == (409, True)


def test_a_restarted_driver_blanks_first_and_the_dose_is_not_too_low(lab, microscope):
    request, id = scanning(lab, microscope)
    driver = lab.child("driver rig")
    microscope.jammed = True
    driver.suspend()
    lab.wait(id, lambda status: "its driver fell silent" in str(status["warnings"]))
    lab.child("api").kill()
    until(lambda: "its driver fell silent" in health(lab))
    driver.kill()
    lab.wait(id, lambda status: "unconfirmed" in str(status["warnings"]))
    microscope.mend()
    until(lambda: not microscope.unblanked)
    ended = lab.wait(id)
    assert (ended["state"], "driver died" in ended["reason"]) == ("incomplete", True)
    assert ended["frames"]["stored"] < len(microscope.visited(request))
    assert ended["dose"]["visited_fraction"] == pytest.approx(LONG / GRID)
    assert "upper limit" in str(ended["warnings"])

    lab.wait_until_healthy()
    assert lab.http.post(f"/v1/acquisitions/{id}/extend", json={"count": 30}).is_success
    extended = lab.wait(id)
    assert len(set(microscope.visited(request))) == len(microscope.visited(request))
    assert extended["frames"]["missing"] == ended["frames"]["missing"] > 0
    assert extended["state"] == "incomplete"


def test_a_second_driver_leaves_a_running_scan_alone(lab, microscope):
    _, id = scanning(lab, microscope)
    folder, stops = lab.data_dir.parent, len(microscope.stops)
    command = [SPARSE4D, "driver", "rig", "--url", lab.url, "--data-dir", lab.data_dir]
    second = subprocess.run(
        [*command, "--config", folder / "sparse4d.toml"],
        env=os.environ | installed(folder, microscope)[1],
        capture_output=True,
        text=True,
    )
    assert "another sparse4d driver is scanning" in second.stderr
    assert (len(microscope.stops), lab.status(id)["state"]) == (stops, "acquiring")
    assert (lab.data_dir / "rescued/rig/scanning.json").exists()
    cancel(lab, id)


def test_a_hand_over_faster_than_the_camera_is_refused(lab, microscope):
    refusal = lab.http.post("/v1/acquisitions", json=microscope.request(10, 1, "hand-over"))
    assert (refusal.status_code, refusal.json()["errors"][0]["field"]) == (
        422,
        "plan.scan.dwell_ms",
    )
    assert "needs 2 ms" in refusal.json()["detail"]


def test_a_cancelled_hand_over_says_who_must_stop_the_beam(lab, microscope):
    id = lab.start(microscope.request(10, 2, "hand-over"))["id"]
    assert "stop your scan generator" in cancel(lab, id).json()["reason"]
    assert lab.wait(id)["dose"]["visited_fraction"] == 10 / GRID


def test_the_dose_counts_the_readout_and_follows_corrected_optics(lab, microscope):
    id = lab.start(microscope.request(50, dwell_ms=0.5))["id"]
    dose = lab.wait(id)["dose"]
    expected = 10e-12 * 0.5e-3 / 1.602e-19 / 0.02**2 * 50 / GRID
    assert dose["fluence_e_nm2"] == pytest.approx(expected, 1e-3)
    assert dose["unblanked_fluence_e_nm2"] == pytest.approx(4 * expected, 1e-3)
    optics = {"probe_current_pa": 30, "scan_step_nm": 0.01}
    lab.http.post(f"/v1/acquisitions/{id}/reconstructions", json={"optics": optics})
    dose = lab.wait(id)["dose"]
    assert dose["fluence_e_nm2"] == pytest.approx(12 * expected, 1e-3)
    assert dose["unblanked_fluence_e_nm2"] == pytest.approx(48 * expected, 1e-3)


def test_a_closed_terminal_blanks_and_what_the_camera_holds_is_rescued(tmp_path):
    microscope = Microscope()
    config, env = installed(tmp_path, microscope)
    with running_service(tmp_path, config, env=env) as service:
        assert microscope.calls[0] == "stop"
        request, id = scanning(service, microscope)
        family = [service.child(role) for role in ("api", "worker", "driver rig")]
        microscope.holding_frames = microscope.jammed = True
        for process in family[:2]:
            process.suspend()
        os.killpg(service.process.pid, signal.SIGHUP)
        until(lambda: len(microscope.stops) > 1)
        for process in family[:2]:
            process.kill()
        # The beam goes on until the driver has given the service up.
        until(lambda: "are not known to be stored" in service.log.read_text())
        microscope.jammed = False
        until(lambda: not is_running(family[2]))
        assert not microscope.unblanked
    microscope.mend()
    with running_service(tmp_path, config, env=env) as service:
        assert assert_all_is_kept(service, id, microscope.visited(request))["state"] == "incomplete"


@pytest.mark.parametrize(("event", "ends"), [(0, False), (2, True), (5, True), (6, True)])
def test_a_windows_console_that_closes_asks_for_the_stop(monkeypatch, event, ends):
    monkeypatch.setattr(_lifeline, "_CONSOLE_GRACE_S", 0)
    asked = []
    assert _lifeline.console_event(event, lambda: asked.append(event)) == ends == bool(asked)
