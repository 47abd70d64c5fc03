"""Kills, signals and a full disk."""

import os
import resource
import signal
import subprocess

import numpy as np
import psutil
import pytest

from tests.service.specimen import LIMITS, PLAN, QUICK, Pushed, paced, replay_flags
from tests.service.trials import (
    ROLES,
    assert_reported_frames_read_back,
    kill_trial,
    logged_errors,
    polling,
    resources,
    soak,
)
from tests.services import SPARSE4D, is_running, running_service, until


@pytest.fixture(scope="module")
def fragile(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fragile")
    with running_service(folder, LIMITS, replay_flags(folder)) as service:
        yield service


def start_slow_scan(service):
    id = service.start({"plan": paced(20), "reconstruction": QUICK})["id"]
    return service.wait(id, lambda status: status["frames"]["stored"] >= 20)


def test_a_soak_logs_no_error_and_leaks_nothing(fragile):
    soak(fragile, 4, seed=0)
    with polling(fragile, clients=20, pause_s=0.5) as answers:
        soak(fragile, 4, seed=1)
    before = resources(fragile)
    assert soak(fragile, 12, seed=2).keys() == {"complete", "cancelled"}
    for role, (memory_mb, threads, files) in resources(fragile).items():
        assert memory_mb < before[role][0] + 30
        assert threads <= before[role][1] + 4
        assert files <= before[role][2] + 8
    assert answers.keys() == {200}
    assert logged_errors(fragile) == []


def test_every_frame_reported_stored_survives_a_kill(fragile):
    tally = kill_trial(fragile, [*([role] for role in ROLES), ROLES], seed=3)
    assert tally["frames reported stored before a kill"] > 0


def test_health_follows_the_worker_and_nothing_starts_without_it(fragile):
    before, worker = fragile.http.get("/v1/acquisitions").json()["total"], fragile.child("worker")
    worker.suspend()
    try:
        assert fragile.http.get("/health").status_code == 503
        assert "sparse4d_worker_ready 0.0" in fragile.http.get("/metrics").text
    finally:
        worker.resume()
    fragile.wait_until_healthy()
    assert fragile.http.get("/v1/acquisitions").json()["total"] == before


def test_two_services_cannot_share_a_folder(fragile):
    command = [SPARSE4D, "serve", "--port", "0", "--data-dir", fragile.data_dir]
    second = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (second.returncode, second.stderr.count("\n")) == (1, 1)
    assert "another sparse4d service is using" in second.stderr
    assert fragile.http.get("/health").is_success


def limit_file_size(service, size):
    """To the worker, this is a disk that is full."""
    resource.prlimit(service.child("worker").pid, resource.RLIMIT_FSIZE, (size, -1))


def test_a_disk_that_fills_stops_the_beam_and_loses_nothing(fragile):
    reported = start_slow_scan(fragile)
    limit_file_size(fragile, 60_000)
    try:
        stopped = fragile.wait(reported["id"], lambda status: status["ended_by"])
    finally:
        limit_file_size(fragile, -1)
    assert stopped["ended_by"] == "disk"
    assert assert_reported_frames_read_back(fragile, stopped) < 300
    assert fragile.wait(fragile.start({"plan": PLAN})["id"])["state"] == "complete"


def test_a_failed_reconstruction_keeps_the_frames_and_can_be_run_again(fragile):
    limit_file_size(fragile, 40_000)  # room for the frames, but not for the images
    try:
        with Pushed(fragile) as pushed:
            pushed.send(0, 16)
            failed = fragile.wait(pushed.id)
    finally:
        limit_file_size(fragile, -1)
    assert (failed["state"], "frames are safe" in failed["reason"]) == ("failed", True)
    np.testing.assert_array_equal(fragile.frames(pushed.id)[1], pushed.frames)
    fragile.http.post(f"/v1/acquisitions/{pushed.id}/reconstructions", json={})
    assert (
        fragile.wait(pushed.id, lambda status: status["state"] == "complete")["frames_used"] == 16
    )


def kill_all(service):
    os.killpg(service.process.pid, signal.SIGKILL)


def press_control_c(service):
    os.killpg(service.process.pid, signal.SIGINT)


def test_however_it_ends_no_process_stays_and_the_scan_comes_back_incomplete(tmp_path):
    ways = [kill_all, press_control_c, lambda s: s.process.terminate(), lambda s: s.process.kill()]
    flags, interrupted = replay_flags(tmp_path), []
    for way in [*ways, None]:
        with running_service(tmp_path, LIMITS, flags) as service:
            assert not any(
                detector["busy"] for detector in service.http.get("/v1/detectors").json()
            )
            for reported in interrupted:
                status = service.wait(reported["id"])
                assert (status["state"], status["ended_by"]) == ("incomplete", "restart")
                assert status["frames_used"] == assert_reported_frames_read_back(service, reported)
                assert np.isfinite(service.image(status["id"], "bf")[0]).all()
            if way:
                family = psutil.Process(service.process.pid).children(recursive=True)
                interrupted.append(start_slow_scan(service))
                way(service)
                until(lambda family=family: not any(map(is_running, family)), 30)
                assert way is kill_all or logged_errors(service) == []
