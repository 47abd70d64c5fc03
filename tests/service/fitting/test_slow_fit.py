"""All that surrounds a slow, model-based method, in a service and on the command line."""

import io
import json
import os
import signal
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

from sparse4d.client import Client
from tests.added_method import environment_with
from tests.service.specimen import LIMITS, OPTICS, PLAN, QUICK, SENSOR, SHAPE, cube, replay_flags
from tests.services import SPARSE4D, running_service, until

NEEDS = {"voltage_kv", "scan_step_nm", "semiangle_mrad", "detector_pixel_mrad"}
LINE = f'Method("gated", "Gated", frozenset({NEEDS}), slow=True, model_based=True)'
GATED, FINAL_LEVEL = {"method": "gated"}, 1000
RING = {"virtual_detectors": [{"name": "ring", "inner": 10, "outer": 20}]}


@pytest.fixture(scope="module")
def variables(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gate")
    return environment_with(Path(__file__).with_name("gated.py"), LINE, folder) | {
        "GATE": str(folder)
    }


@pytest.fixture(scope="module")
def service(variables):
    folder = Path(variables["GATE"])
    with running_service(folder, LIMITS, replay_flags(folder), variables) as running:
        yield running


class Gate:
    def __init__(self, folder):
        self.log, self.finish = folder / "fits", folder / "finish"
        self.log.write_text("")
        self.finish.unlink(missing_ok=True)

    def count(self, event):
        return self.log.read_text().count(event)


@pytest.fixture
def gate(variables):
    return Gate(Path(variables["GATE"]))


def redo(service, id, changes):
    answer = service.http.post(f"/v1/acquisitions/{id}/reconstructions", json=changes)
    assert answer.status_code == 201, answer.text
    number = answer.json()["id"]
    return service.wait(id, lambda s: s["reconstruction"] == number and s["state"] == "complete")


def test_previews_improve_beside_another_scan_and_a_cancel_brings_back_the_earlier(service, gate):
    before = service.wait(service.start({"plan": PLAN, "reconstruction": QUICK})["id"])
    id, route = before["id"], f"/v1/acquisitions/{before['id']}"
    bright_field, (_, frames) = service.image(id, "bf"), service.frames(id)
    assert service.http.get(f"{route}/fit/probe.png").status_code == 404

    service.http.post(f"{route}/reconstructions", json=GATED)
    first = service.wait(id, lambda status: status["preview"])
    assert (first["state"], first["reconstruction"]) == ("reconstructing", "1")
    assert "unfinished" in first["warnings"][0] and 0.4 < first["progress"] < 0.6
    assert service.get(id, "/report.json").json()["provenance"]["final"] is False
    assert service.http.get(f"{route}/cube.emd").status_code == 409
    early = service.image(id, "projected_phase").mean()
    assert service.wait(service.start({"plan": PLAN})["id"])["state"] == "complete"
    until(lambda: service.image(id, "projected_phase").mean() > early)
    last = service.status(id)

    with Client(service.url) as client:
        after = client.acquisition(id).cancel_reconstruction().model_dump(mode="json")
    assert service.get(id, "/reconstructions/1").json()["error"] == "it was cancelled"
    assert (after["state"], after["reconstruction"], after["preview"]) == ("complete", "0", False)
    assert after["revision"] > last["revision"] and after["images"] == before["images"]
    np.testing.assert_array_equal(service.image(id, "bf"), bright_field)
    np.testing.assert_array_equal(service.frames(id)[1], frames)
    until(lambda: gate.count("ended") == 1)


def test_a_fit_is_tagged_offered_and_never_done_twice(service, gate):
    gate.finish.touch()
    body = {"plan": PLAN, "reconstruction": GATED, "optics": {"thickness_nm": 7}}
    ended = service.wait(service.start(body)["id"])
    id = ended["id"]
    assert (ended["preview"], ended["fit"]["thickness_nm"]) == (False, 7)
    assert {*ended["images"]} - {*ended["model_based"]} == {"uncertainty", "dose", "sampled"}
    assert ended["quality"]["projected_phase"] == {"psnr_db": 12.5, "resolution_nm": 0.25}

    with Client(service.url) as client:
        acquisition = client.acquisition(id)
        model, between = (
            acquisition.fitted_model(),
            np.argwhere(acquisition.image("sampled").data == 0),
        )
        assert acquisition.pattern(tuple(between[0])).source == "model-based"
        assert [acquisition.image(name).source for name in ("abf", "dose")] == [
            "model-based",
            "derived",
        ]
        assert acquisition.image("abf", measured=True).source == "measured"
    figure = Image.open(io.BytesIO(service.get(id, "/images/phase.png", figure=True).content))
    assert "model-based" in json.loads(figure.text["Description"])["provenance"]["figure"]["tags"]
    assert model["slices"].sum(axis=0).mean() == FINAL_LEVEL and model["probe"].shape == (2, 16, 16)
    with tifffile.TiffFile(io.BytesIO(service.get(id, "/fit/slices.tiff").content)) as file:
        np.testing.assert_array_equal(file.asarray(), model["slices"])
        assert file.imagej_metadata["spacing"] == 1.5
        assert file.pages[0].get_resolution() == pytest.approx((40, 40))
    picture = Image.open(io.BytesIO(service.get(id, "/fit/probe.png").content))
    assert json.loads(picture.text["Description"])["fit"] == ended["fit"]

    gap = "{},{}".format(*between[100])
    pattern = service.array(id, f"/patterns/{gap}.npy")
    assert redo(service, id, QUICK)["model_based"] == []
    service.child("worker").kill()
    until(lambda: service.log.read_text().count("started the worker") == 2)
    service.wait_until_healthy()

    assert "ring" in redo(service, id, GATED | RING)["model_based"]
    np.testing.assert_array_equal(service.array(id, f"/patterns/{gap}.npy"), pattern)
    with h5py.File(io.BytesIO(service.get(id, "/cube.emd").content)) as file:
        data = file["root/datacube/data"]
        assert data.attrs["model_based"]
        np.testing.assert_allclose(data[tuple(map(int, gap.split(",")))], pattern, 1e-5)

    namesake = {"virtual_detectors": [{"name": "projected_phase", "inner": 10, "outer": 20}]}
    ring, taken = service.image(id, "ring"), redo(service, id, namesake)
    np.testing.assert_allclose(service.image(id, "projected_phase"), ring, 1e-5)
    grey = np.asarray(
        Image.open(io.BytesIO(service.get(id, "/images/projected_phase.png").content))
    )
    assert (grey[..., 0] == grey[..., 2]).all()
    assert taken["quality"]["projected_phase"]["resolution_nm"] is None
    assert redo(service, id, RING)["units"]["projected_phase"] == "rad"
    assert (service.image(id, "projected_phase") == FINAL_LEVEL).all()
    assert gate.count("began") == 1


def test_missing_optics_are_named_before_any_exposure(service, gate):
    def asked(**optics):
        scan = {"shape": SHAPE, "ratio": 0.1}
        return {"detector": "external", "sensor": SENSOR, "scan": scan, "optics": optics}

    count = service.http.get("/v1/acquisitions").json()["total"]
    refused = service.http.post("/v1/acquisitions", json={"plan": asked(), "reconstruction": GATED})
    named = "scan_step_nm, voltage_kv and semiangle_mrad (or detector_pixel_mrad)"
    assert refused.status_code == 422 and named in refused.text
    assert service.http.get("/v1/acquisitions").json()["total"] == count
    assert named in service.http.post("/v1/plans?method=gated", json=asked()).json()["detail"]

    # The disc's radius in pixels will give the pixel's size.
    enough = asked(voltage_kv=100, scan_step_nm=0.02, semiangle_mrad=24)
    id = service.start({"plan": enough, "reconstruction": GATED})["id"]
    service.http.post(f"/v1/acquisitions/{id}/cancel")
    service.wait(id)
    forgotten = {"optics": {"voltage_kv": None}}
    refused = service.http.post(f"/v1/acquisitions/{id}/reconstructions", json=forgotten)
    assert refused.status_code == 422 and "needs voltage_kv;" in refused.text


@pytest.mark.skipif(os.name == "nt", reason="Ctrl-C cannot be sent to one process")
def test_ctrl_c_leaves_the_earlier_files_and_an_unfinished_picture(variables, gate, tmp_path):
    visited = np.random.default_rng(0).random(SHAPE) < 0.3
    np.save(tmp_path / "frames.npy", cube()[visited])
    np.save(tmp_path / "positions.npy", np.argwhere(visited))
    flags = "--positions positions.npy --scan 40x56 --axis-order row,col --method gated --preview"
    command = [SPARSE4D, "reconstruct", "frames.npy", "--out", "out", *flags.split()]
    for name in ("voltage_kv", "scan_step_nm", "semiangle_mrad"):
        command.append(f"--{name.replace('_', '-')}={OPTICS[name]}")
    how, out = {"cwd": tmp_path, "env": os.environ | variables}, tmp_path / "out"

    gate.finish.touch()
    said = subprocess.check_output(command, text=True, **how)
    assert "Model-based: every image" in said and "projected phase: 0.25 nm" in said
    assert np.load(out / "fit/model.npz")["slices"].sum(axis=0).mean() == FINAL_LEVEL
    before = {path: path.read_bytes() for path in out.rglob("*.*")}

    gate.finish.unlink()
    with subprocess.Popen(command, **how) as running:
        try:
            until((out / "overview.unfinished.png").exists)
        finally:
            running.send_signal(signal.SIGINT)
    assert running.returncode == 130
    assert json.loads(Image.open(out / "overview.unfinished.png").text["Description"])["preview"]
    assert before == {path: path.read_bytes() for path in before}


@pytest.mark.skipif(os.name == "nt", reason="Ctrl-C cannot be sent to one process")
def test_ctrl_c_ends_the_fit_of_an_acquisition_and_keeps_its_frames(
    service, variables, gate, tmp_path
):
    flags = ["--url", service.url, "--probe-ratio", "0.25", "--method", "gated", "--out", tmp_path]
    with subprocess.Popen([SPARSE4D, "acquire", *flags], env=os.environ | variables) as running:
        try:
            until(lambda: gate.count("began"))
            id = service.http.get("/v1/acquisitions").json()["items"][0]["id"]
            first = service.wait(id, lambda status: status["preview"])["revision"]
            service.wait(id, lambda status: status["revision"] > first)
        finally:
            running.send_signal(signal.SIGINT)
    until(lambda: gate.count("ended"))
    assert running.returncode == 1 and len(service.frames(id)[1]) == 560
    assert [path.name for path in tmp_path.iterdir()] == ["overview.unfinished.png"]
