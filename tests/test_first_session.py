"""The commands of docs/session.md run as written, with the simulator in the camera's place."""

import json
import re
import shlex
import subprocess
from pathlib import Path

import h5py
import numpy as np

from tests.services import SPARSE4D, running_service

PAGE = (Path(__file__).parents[1] / "docs" / "session.md").read_text("utf-8")
COMMANDS = "".join(re.findall(r"(?s)```sh\n(.*?)```", PAGE)).replace("\\\n", "").splitlines()
CONFIG = "[detectors.merlin]\ndriver = 'simulated'\nseed = 1\n"


def test_the_session_goes_from_a_rehearsal_to_an_exported_cube(tmp_path, monkeypatch):
    def run(command):
        program, *arguments = shlex.split(command)
        assert program == "sparse4d"
        done = subprocess.run([SPARSE4D, *arguments], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    rehearse, doctor, serve, plan, scan, export = COMMANDS
    (tmp_path / "microscope.toml").write_text(CONFIG)
    monkeypatch.setenv("SPARSE4D_DETECTORS__SIMULATED__SEED", "1")
    run(rehearse)
    report = json.loads((tmp_path / "rehearsal" / "report.json").read_text("utf-8"))
    np.testing.assert_allclose(report["calibration"]["drift_nm"], (0.05, 0.05), atol=0.015)
    assert "merlin" in run(doctor)
    assert "Fluence" in run(plan)

    flags = [*shlex.split(serve)[2:-1], tmp_path / shlex.split(serve)[-1]]
    flags += ["--data-dir", tmp_path / "sparse4d-data"]
    with running_service(tmp_path, args=flags) as service:
        id = run(scan.replace("http://127.0.0.1:8000", service.url)).partition(":")[0]
    report = json.loads((tmp_path / "grain" / "report.json").read_text("utf-8"))
    assert report["quality"]["phase"]["psnr_db"] > 30
    assert (tmp_path / "grain" / "sampled.png").is_file()

    run(export.replace("/ID ", f"/{id} "))
    assert np.load(tmp_path / "export" / "haadf.npy").std() > 0
    with h5py.File(tmp_path / "export" / "cube.emd") as cube:
        assert cube["/root/datacube/data"].shape == (128, 128, 32, 32)
