"""Other projects' simulators, which live in the environment of SPARSE4D_PEERS_PYTHON."""

import json
import os
import subprocess
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

LAUNCHER = Path(__file__).with_name("launch_peer.py")


def peers_python():
    if not (python := os.environ.get("SPARSE4D_PEERS_PYTHON")):
        pytest.skip("SPARSE4D_PEERS_PYTHON does not name a Python that has the simulators")
    return python


def package_folder(package):
    code = f"import importlib.util as u; print(u.find_spec({package!r}).origin)"
    return Path(subprocess.check_output([peers_python(), "-c", code], text=True).strip()).parent


@contextmanager
def running_peers(names, folder):
    """Run the simulators side by side, and give each one's table for the configuration."""
    with ExitStack() as stack:
        processes = {name: stack.enter_context(_launched(name, folder)) for name in names}
        yield {name: _table(name, process, folder) for name, process in processes.items()}


@contextmanager
def _launched(name, folder):
    with (folder / f"{name}.log").open("wb") as log:
        command = [peers_python(), "-P", LAUNCHER, name, folder]
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log)
    try:
        yield process
    finally:
        process.stdin.close()
        try:
            process.wait(30)
        finally:
            process.kill()


def _table(name, process, folder):
    deadline_s = time.monotonic() + 180
    while not (written := folder / f"{name}.json").exists():
        alive = process.poll() is None and time.monotonic() < deadline_s
        assert alive, (folder / f"{name}.log").read_text()
        time.sleep(0.05)
    return json.loads(written.read_text())
