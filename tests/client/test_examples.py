"""The examples run as written, and the docs name them."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

ROOT = Path(__file__).parents[2]
PLAN = {"scan": {"shape": (48, 64), "ratio": 0.125, "seed": 1}}


def run(name, client, folder):
    program = "sh" if name.endswith(".sh") else sys.executable
    done = subprocess.run(
        [program, ROOT / "examples" / name],
        env=os.environ | {"SPARSE4D_URL": client.url},
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    id, state, stored = re.findall(r"(?m)^(\S+) (\w+) (\d+)$", done.stdout)[-1]
    assert (state, stored) == ("complete", "384")
    acquisition = client.acquisition(id)
    planned = client.request("GET", f"/v1/plans/{client.plan(PLAN).id}/positions.json").json()
    assert acquisition.positions().tolist() == planned["positions"]
    return acquisition


def test_curl(client, tmp_path):
    if not all(map(shutil.which, ("sh", "curl", "jq"))):
        pytest.skip("needs sh, curl and jq: apt-get install curl jq")
    phase = run("with_curl.sh", client, tmp_path).image("phase")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "phase.tiff"), phase)


def test_the_client(client, tmp_path):
    assert np.isfinite(run("with_client.py", client, tmp_path).image("phase")).all()


def test_bluesky(client, tmp_path):
    pytest.importorskip("bluesky", reason="needs the bluesky extra")
    assert np.isfinite(run("with_bluesky.py", client, tmp_path).image("phase")).all()


@pytest.mark.parametrize("name", ["own_loop.py", "wire_only.py"])
def test_senders_put_each_frame_in_its_place(client, tmp_path, name):
    acquisition = run(name, client, tmp_path)
    rows, columns = np.indices((48, 64))
    for image, along in (("com_y", rows), ("com_x", columns)):
        shift = acquisition.image(image).data
        assert np.corrcoef(shift.ravel(), np.sin(along / 4).ravel())[0, 1] > 0.95


def test_the_docs_link_to_every_example():
    docs = (ROOT / "docs" / "integration.md").read_text("utf-8")
    examples = [*ROOT.glob("examples/*.py"), *ROOT.glob("examples/*.sh")]
    assert len(examples) >= 5
    for path in examples:
        assert f"(../examples/{path.name})" in docs
