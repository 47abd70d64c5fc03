"""Regions and the user's own lists, from the request or the flag to the downloads."""

import io
import json
import subprocess

import h5py
import numpy as np
import pytest
from PIL import Image

from tests.service.specimen import QUICK, SHAPE, frames_at
from tests.services import SPARSE4D

REGION, AVOID = [[[4, 6], [4, 45], [33, 45], [33, 6]]], [[[10, 20], [10, 29], [19, 29], [19, 20]]]
ALLOWED = np.zeros(SHAPE, bool)
ALLOWED[4:34, 6:46], ALLOWED[10:20, 20:30] = True, False
CONFINED = {"scan": {"ratio": 0.3, "region": REGION, "avoid": AVOID}}


def run(*arguments):
    return subprocess.run([SPARSE4D, *map(str, arguments)], capture_output=True, text=True)


def test_a_region_holds_through_an_extension_and_in_every_download(replaying, tmp_path):
    id = replaying.start({"plan": CONFINED, "reconstruction": QUICK})["id"]
    replaying.wait(id)
    path = f"/v1/acquisitions/{id}/extend"
    assert "only 770 positions" in replaying.http.post(path, json={"count": 771}).json()["detail"]
    replaying.http.post(path, json={"ratio": 0.2}).raise_for_status()
    status = replaying.wait(id, lambda now: now["extensions"] and now["state"] == "complete")
    positions, _ = replaying.frames(id)
    assert len(positions) == 550 and ALLOWED[tuple(positions.T)].all()
    cost = replaying.http.get(f"/v1/plans/{status['plan']}").json()["estimate"]
    assert status["dose"]["fluence_e_nm2"] == pytest.approx(cost["full_scan_fluence_e_nm2"] / 2)
    assert "cross an area to avoid" in str(cost["warnings"])

    for name in set(status["images"]) - {"dose", "sampled", "com_field"}:
        np.testing.assert_array_equal(np.isfinite(replaying.image(id, name)), ALLOWED, name)
    picture = Image.open(io.BytesIO(replaying.get(id, "/images/phase.png").content))
    np.testing.assert_array_equal(np.array(picture)[..., 3] > 0, ALLOWED)
    with h5py.File(io.BytesIO(replaying.get(id, "/cube.emd").content)) as cube:
        np.testing.assert_array_equal(np.isfinite(cube["root/datacube/data"][..., 0, 0]), ALLOWED)

    (frames := tmp_path / "frames.h5").write_bytes(replaying.get(id, "/frames.h5").content)
    (more := tmp_path / "avoid.csv").write_text("x,y\n0,30\n60,30\n60,40\n0,40\n")
    done = run("reconstruct", frames, "--method", "interpolate", "--avoid", more, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    shown = np.isfinite(np.load(tmp_path / "phase.npy"))
    np.testing.assert_array_equal(shown, ALLOWED & (np.arange(SHAPE[0]) < 30)[:, None])


def test_an_own_list_is_played_in_its_order_and_shown_where_it_went(replaying):
    block = np.zeros(SHAPE, bool)
    block[20:32, 8:22] = True
    own = np.random.default_rng(0).permutation(np.argwhere(block))
    request = {"plan": {"scan": {"positions": own.tolist()}}, "reconstruction": QUICK}
    status = replaying.wait(replaying.start(request)["id"])
    positions, frames = replaying.frames(status["id"])
    np.testing.assert_array_equal(positions, own)
    np.testing.assert_array_equal(frames, frames_at(own))
    np.testing.assert_array_equal(np.isfinite(replaying.image(status["id"], "bf")), block)
    cost = replaying.http.get(f"/v1/plans/{status['plan']}").json()["estimate"]
    assert status["dose"]["fluence_e_nm2"] == pytest.approx(cost["full_scan_fluence_e_nm2"], 0.1)
    refused = replaying.http.post("/v1/acquisitions", json=request | {"stop": {"psnr_db": 30}})
    assert "only seconds can stop it" in refused.json()["detail"]


def test_acquire_names_the_line_that_the_service_refuses(replaying, tmp_path):
    (own := tmp_path / "sites.csv").write_text("Sites\nrow,col\n3,4\n\n40,4\n")
    done = run("acquire", "--url", replaying.url, "--positions", own, "--out", tmp_path)
    assert done.returncode and "sites.csv: line 5, (40, 4), is outside the 40x56" in done.stderr


def test_plan_takes_a_region_and_what_to_avoid(tmp_path):
    (both := tmp_path / "where.json").write_text(json.dumps({"region": REGION, "avoid": AVOID}))
    flags = "--region", both, "--avoid", both, "--form", "mask", "--out", tmp_path / "list.npy"
    assert "1,100 positions" in run("plan", "--scan", "40x56", "--pattern", "full", *flags).stdout
    np.testing.assert_array_equal(np.load(tmp_path / "list.npy"), ALLOWED)
