"""The project as others get it: a wheel, a git URL, and the container images' own commands."""

import json
import logging
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import zipfile
from pathlib import Path

import httpx
import numpy as np
import pytest
import yaml

from tests.services import until

pytestmark = [pytest.mark.install, pytest.mark.timeout(600)]

ROOT, BIN = Path(__file__).parents[1], Path(sys.executable).parent
FOLDERS = ("core", "client", "drivers", "reconstruction", "service")
DOCKERFILE = (ROOT / "docker" / "Dockerfile").read_text()


def run(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """The work tree as a repository of its own, without what git ignores."""
    folder = tmp_path_factory.mktemp("clone")
    for name in run("git", "ls-files", "-co", "--exclude-standard", cwd=ROOT).stdout.splitlines():
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    author = ("-c", "user.name=test", "-c", "user.email=test@localhost")
    for arguments in (("init",), ("add", "."), (*author, "commit", "-m", "Test")):
        run("git", *arguments, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def wheel(clone, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(BIN / "uv", "build", "--wheel", "--out-dir", folder, clone)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def venv(tmp_path_factory):
    """Reused, so that the libraries' bytecode is compiled once. sparse4d is removed each time."""
    folder = tmp_path_factory.mktemp("clean") / "venv"
    run(BIN / "uv", "venv", "--python", sys.executable, folder)
    return folder


def test_the_wheel_holds_every_file_of_the_source(clone, wheel):
    sources = run("git", "ls-files", *FOLDERS, cwd=clone).stdout.splitlines()
    expected = {f"sparse4d/{name.removeprefix('core/')}" for name in sources}
    packed = {name for name in zipfile.ZipFile(wheel).namelist() if name.startswith("sparse4d/")}
    assert packed == expected - {"sparse4d/service/_page/biome.json"}
    assert wheel.stat().st_size < 8e6


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_acquire_works_outside_the_checkout(source, clone, wheel, venv, tmp_path):
    wanted = wheel if source == "wheel" else f"sparse4d @ git+{clone.as_uri()}"
    options = ("--python", venv, "--reinstall-package", "sparse4d", "-c", clone / "constraints.txt")
    run(BIN / "uv", "pip", "install", *options, wanted)
    run(venv / "bin" / "sparse4d", "acquire", "--out", "out", cwd=tmp_path)
    report = json.loads((tmp_path / "out" / "report.json").read_text())
    phase, laadf = (np.load(tmp_path / "out" / f"{name}.npy") for name in ("phase", "laadf"))
    assert (report["frames_used"], report["provenance"]["simulated"]) == (4096, True)
    assert np.corrcoef(phase.ravel(), laadf.ravel())[0, 1] > 0.6  # atoms are positive in both


def instructions(keyword):
    return re.findall(rf"(?m)^{keyword} (.*)$", DOCKERFILE)


def test_the_compose_file():
    path = ROOT / "docker" / "compose.yaml"
    run(BIN / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", path)
    services = yaml.safe_load(path.read_text())["services"]
    for service in services.values():
        stage = DOCKERFILE.split(f" AS {service['build']['target']}\n")[1].split("FROM")[0]
        assert stage.rstrip().endswith("USER sparse4d")
        if "command" in service:
            run(BIN / "sparse4d", *service["command"], "--help")
    assert [name for name, service in services.items() if "ports" in service] == ["network"]
    # A container that joined another's network is cut off when that one restarts.
    assert {services[name]["network_mode"] for name in ("service", "worker")} == {"service:network"}
    assert services["network"]["entrypoint"] == ["sleep", "infinity"]


def test_no_dask_worker_is_held_to_one_cores_share_of_the_memory():
    from distributed.worker_memory import parse_memory_limit

    services = yaml.safe_load((ROOT / "docker" / "compose.yaml").read_text())["services"]
    documented = re.search(r"dask worker .*", (ROOT / "docs" / "gpu.md").read_text("utf-8"))[0]
    for command in (services["dask-worker"]["entrypoint"], documented.split()):
        limit = command[command.index("--memory-limit") + 1]
        assert parse_memory_limit(limit, 1, 64, logger=logging.getLogger()) is None


def test_the_images_install_and_start_commands(clone, tmp_path):
    context, venv = tmp_path / "src", tmp_path / "venv"
    context.mkdir()
    for name in re.findall(r"(?m)^!(.*)", (clone / "docker/Dockerfile.dockerignore").read_text()):
        (shutil.copytree if (clone / name).is_dir() else shutil.copy)(clone / name, context / name)
    run(sys.executable, "-m", "venv", venv)
    pairs = shlex.split(" ".join(instructions("ENV")).replace("=/data", f"={tmp_path}"))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])
    environment = os.environ | dict(pair.split("=") for pair in pairs)
    environment |= {
        "SPARSE4D_HOST": "127.0.0.1",
        "SPARSE4D_PORT": port,
        "SPARSE4D_STREAM_PORT": "0",
    }
    environment |= {"PATH": f"{venv}/bin:/usr/bin:/bin", "VIRTUAL_ENV": str(venv)}
    inside = {"cwd": context, "env": environment}
    for line in (line for line in instructions("RUN") if "pip install" in line):
        line = line.replace(" --system --no-cache ", " ")
        # The CUDA libraries are gigabytes, so they are only resolved.
        run("sh", "-c", f"{line} --dry-run" if "cuda" in line else line, **inside)

    check = json.loads(instructions("HEALTHCHECK")[0].partition("CMD")[2])
    start = json.loads(instructions("ENTRYPOINT")[0]) + json.loads(instructions("CMD")[0])

    def healthy():
        return subprocess.run(check, capture_output=True, **inside).returncode == 0

    assert not healthy()
    with subprocess.Popen(start, stdout=subprocess.PIPE, text=True, **inside) as container:
        try:
            assert "is ready" in container.stdout.readline()
            until(healthy)
            token = {"Authorization": f"Bearer {(tmp_path / 'keys/token').read_text().strip()}"}
            url = f"http://127.0.0.1:{port}/v1/detectors"
            answers = [httpx.get(url, headers=headers, trust_env=False) for headers in ({}, token)]
        finally:
            container.terminate()
    assert ([answer.status_code for answer in answers], container.returncode) == ([401, 200], 0)
