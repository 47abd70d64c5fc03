"""`acquire`, `plan`, `worker`, `keys` and `doctor`, as typed."""

import json
import os
import signal
import socket
import subprocess
import sys

import numpy as np
import psutil
import pytest

from tests.service.specimen import PLAN, replay_flags
from tests.services import SPARSE4D, is_running, running_service, until


def run(*arguments):
    return subprocess.run([SPARSE4D, *map(str, arguments)], capture_output=True, text=True)


def test_help_loads_nothing_heavy():
    code = "import sys; from sparse4d.service._cli.main import application; application(); "
    code += "print(*(name in sys.modules for name in ('numpy', 'pydantic', 'fastapi')))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["False"] * 3


def test_acquire_from_a_running_service(replaying, tmp_path):
    flags = ["--scan", "20x30", "--probe-ratio", 0.25, "--repeats", 2, "--save-cube"]
    done = run("acquire", "--url", replaying.url, *flags, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    report = json.loads((tmp_path / "report.json").read_text())
    id = report["provenance"]["acquisition"]
    for name in report["images"]:
        np.testing.assert_array_equal(np.load(tmp_path / f"{name}.npy"), replaying.image(id, name))
    assert np.load(tmp_path / "series" / "phase.npy").shape == (2, 20, 30)
    assert {"overview.png", "phase.png", "cube.emd"} <= {path.name for path in tmp_path.iterdir()}


def test_control_c_in_acquire_keeps_what_was_exposed_and_reconstruct_opens_it(tmp_path):
    out = tmp_path / "out"
    flags = [*replay_flags(tmp_path), "--probe-ratio", 0.5, "--dwell-ms", 50, "--out", out]
    command = [SPARSE4D, "acquire", *map(str, flags)]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True)
    try:
        until(lambda: any(f.stat().st_size > 60_000 for f in out.rglob("frames.journal")), 200)
        family = psutil.Process(process.pid).children(recursive=True)
    finally:
        os.killpg(process.pid, signal.SIGINT)
        errors = process.communicate(timeout=100)[1]
    assert process.returncode == 1
    assert "is cancelled" in errors.splitlines()[-1] and "Traceback" not in errors
    until(lambda: not any(map(is_running, family)), 10)
    assert run("reconstruct", out, "--out", tmp_path / "again").returncode == 0
    first, again = (np.load(folder / "bf.npy") for folder in (out, tmp_path / "again"))
    np.testing.assert_allclose(again, first, rtol=1e-4)
    assert np.isfinite(first[0]).all() and np.isnan(first[-1]).all()


def test_plan_writes_the_list_that_the_service_would_visit(replaying, tmp_path):
    flags = ["--scan", "40x56", "--probe-ratio", 0.25, "--seed", 1, "--dwell-ms", 2]
    done = run("plan", *flags, "--out", tmp_path / "list.CSV")
    path = replaying.http.post("/v1/plans", json=PLAN).headers["Location"]
    assert (tmp_path / "list.CSV").read_text() == replaying.http.get(f"{path}/positions.csv").text
    assert "1.12 (a full scan: 4.48)" in done.stdout


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("plan --scan 12 --out {}/a.csv", "such as 256x256"),
        ("plan --probe-ratio 6.25 --out {}/a.csv", "scan.ratio"),
        ("plan --out {}/a.txt", ".csv, .npy or .json"),
        ("acquire --replay {}/absent.h5 --out {}/out", "absent.h5"),
        ("acquire --detector nobody --out {}/out", "no detector 'nobody'"),
        ("serve --config {}/absent.toml", "check the path"),
        ("driver external", "has no driver"),
    ],
)
def test_a_mistake_is_one_line(tmp_path, arguments, words):
    done = run(*arguments.replace("{}", str(tmp_path)).split())
    (line,) = done.stderr.strip().splitlines()
    assert (done.returncode, line.startswith("error: "), words in line) == (1, True, True)


def test_keys_are_private_and_never_overwritten(tmp_path):
    assert run("keys", tmp_path).returncode == 0
    token = (tmp_path / "token").read_text()
    for name in ("token", "server.key_secret", "client.key_secret"):
        assert (tmp_path / name).stat().st_mode & 0o077 == 0
    assert "never overwritten" in run("keys", tmp_path).stderr
    assert (tmp_path / "token").read_text() == token


def test_doctor_reports_each_finding(replaying, tmp_path):
    (tmp_path / "a.toml").write_text("[detectors.simulated]\nreplay = 'absent.h5'")
    done = run("doctor", "--config", tmp_path / "a.toml", "--url", replaying.url)
    failed = [line for line in done.stdout.splitlines() if line.startswith("FAIL")]
    assert (done.returncode, len(failed), "absent.h5" in failed[0]) == (1, 1, True)
    assert f"{replaying.url} is ready" in done.stdout


def test_a_request_that_a_shutdown_cuts_off_may_be_retried(tmp_path):
    with running_service(tmp_path, args=["--no-worker"]) as service:
        connection = socket.create_connection(("127.0.0.1", service.http.base_url.port), 30)
        connection.sendall(b"POST /v1/plans HTTP/1.1\r\nHost: localhost\r\n")
        connection.sendall(b"Content-Length: 9\r\n\r\n")
        service.http.get("/")
    with connection:
        assert connection.recv(12) in (b"HTTP/1.1 503", b"HTTP/1.1 408")


def test_a_worker_of_its_own(tmp_path):
    with running_service(tmp_path, args=[*replay_flags(tmp_path), "--no-worker"]) as service:
        assert service.http.post("/v1/acquisitions", json={}).status_code == 503
        with subprocess.Popen([SPARSE4D, "worker", "--data-dir", service.data_dir]) as worker:
            try:
                service.wait_until_healthy()
                assert service.wait(service.start({"plan": PLAN})["id"])["frames_used"] == 560
            finally:
                worker.terminate()
    assert worker.returncode == 0
