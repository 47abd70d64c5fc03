"""The whole service as real processes, for tests."""

import contextlib
import io
import json
import os
import re
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import h5py
import httpx
import numpy as np
import psutil

SPARSE4D = str(Path(sys.executable).with_name("sparse4d"))
ENDED = ("complete", "incomplete", "cancelled", "failed")


def until(condition, timeout_s=60):
    """Return the first true value of `condition()`."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result


def is_running(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@dataclass
class Service:
    url: str
    http: httpx.Client
    process: subprocess.Popen
    data_dir: Path
    log: Path

    def start(self, body):
        answer = self.http.post("/v1/acquisitions", json=body)
        assert answer.status_code == 201, answer.text
        return answer.json()

    def get(self, id, route="", **query):
        answer = self.http.get(f"/v1/acquisitions/{id}{route}", params=query or None)
        assert answer.status_code == 200, answer.text
        return answer

    def status(self, id):
        return self.get(id).json()

    def wait(self, id, condition=lambda status: status["state"] in ENDED, timeout_s=120):
        """Return the first status that meets `condition`."""
        return until(lambda: condition(status := self.status(id)) and status, timeout_s)

    def array(self, id, route, **query):
        return np.load(io.BytesIO(self.get(id, route, **query).content))

    def image(self, id, name, **query):
        return self.array(id, f"/images/{name}.npy", **query)

    def frames(self, id, **query):
        """Return the stored positions and frames."""
        with h5py.File(io.BytesIO(self.get(id, "/frames.h5", **query).content)) as file:
            return file["positions"][:], file["frames"][:]

    def records(self):
        lines = self.log.read_text().split("\n")[:-1]
        return [json.loads(line) for line in lines if line.startswith("{")]

    def child(self, title):
        """Return the newest process of "api", "worker" or "driver NAME"."""
        pids = re.findall(rf"started the {title}, pid (\d+)", self.log.read_text())
        return psutil.Process(int(pids[-1]))

    def wait_until_healthy(self):
        def healthy():
            with contextlib.suppress(httpx.TransportError):
                return self.http.get("/health").is_success

        until(healthy, 120)


@contextlib.contextmanager
def running_service(folder, config="", args=(), env=None, **http_options):
    """A second one in the same `folder` finds the first one's data."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "sparse4d.toml").write_text(config)
    log, data_dir = folder / "service.log", folder / "data"
    command = [SPARSE4D, "serve", "--port", "0", "--config", folder / "sparse4d.toml"]
    with log.open("w") as output:
        process = subprocess.Popen(
            [*map(str, [*command, "--data-dir", data_dir, *args])],
            stdout=output,
            stderr=output,
            env=os.environ | (env or {}),
            start_new_session=True,
        )

    def address():
        assert process.poll() is None, log.read_text()
        return re.search(r"ready at (\S+)", log.read_text())

    try:
        url = until(address, 230)[1]
        with httpx.Client(base_url=url, trust_env=False, timeout=60, **http_options) as http:
            yield Service(url, http, process, data_dir, log)
    finally:
        process.terminate()
        process.wait(30)
