"""API, driver and worker as real processes, from a plan to the values of its images."""

import io
import json
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

from sparse4d import Optics, Readout
from sparse4d.client import Client
from sparse4d.reconstruction import reconstruct
from tests.service.specimen import OPTICS, PLAN, QUICK, SENSOR, SHAPE, cube, frames_at, paced
from tests.services import ENDED

RING = {"name": "ring", "unit": "px", "inner": 8.2, "outer": 9.7}


def ring_image(frames, factor=1):
    y, x = np.indices(SENSOR)
    radius = np.hypot(y - 12, x - 10)
    return (frames * ((radius > 8.2) & (radius < 9.7)))[..., ::factor, ::factor].sum(axis=(-2, -1))


def psnr_db(image, truth):
    return 20 * np.log10(np.ptp(truth) / np.sqrt(np.mean((image - truth) ** 2)))


@pytest.fixture(scope="module")
def done(_replaying):
    request = {"plan": PLAN, "reconstruction": {"virtual_detectors": [RING]}, "label": "<b>=1"}
    return _replaying.wait(_replaying.start(request)["id"])


def test_the_stored_frames_are_those_of_the_plan(replaying, done):
    planned = replaying.http.get(f"/v1/plans/{done['plan']}/positions.json").json()["positions"]
    positions, frames = replaying.frames(done["id"])
    assert (done["state"], done["ended_by"], done["simulated"]) == ("complete", "plan", True)
    assert done["frames"]["stored"] == done["frames"]["stored_through"] == 560
    assert positions.tolist() == planned
    np.testing.assert_array_equal(frames, frames_at(planned))


def test_the_images_are_close_to_those_of_the_full_scan(replaying, done):
    y, x = np.indices(SENSOR)
    inside = cube() * (np.hypot(y - 12, x - 10) <= 6)
    com_x = 4 * (inside * (x - 10)).sum(axis=(2, 3)) / inside.sum(axis=(2, 3))
    assert psnr_db(replaying.image(done["id"], "ring"), ring_image(cube())) > 28
    assert psnr_db(replaying.image(done["id"], "com_x"), com_x) > 25


def test_the_service_and_the_library_give_the_same_images(replaying):
    plan = {"scan": PLAN["scan"] | {"pattern": "line-hop"}, "readout": {"factor": 2}}
    status = replaying.wait(replaying.start({"plan": plan})["id"])
    positions, frames = replaying.frames(status["id"])
    np.testing.assert_array_equal(frames, frames_at(positions)[:, ::2, ::2])
    local = reconstruct(
        frames, positions, SHAPE, optics=Optics(**OPTICS), readout=Readout(factor=2)
    )
    for name in ("phase", "bf", "com_y"):
        expected = local.images[name]
        served = replaying.image(status["id"], name)
        np.testing.assert_allclose(served, expected, atol=1e-3 * np.ptp(expected))


def test_only_what_was_measured(replaying, done):
    positions, frames = replaying.frames(done["id"])
    expected = np.full(SHAPE, np.nan)
    expected[tuple(positions.T)] = ring_image(frames)
    np.testing.assert_allclose(replaying.image(done["id"], "ring", measured=True), expected, 1e-5)
    png = replaying.get(done["id"], "/images/ring.png", measured=True).content
    opaque = np.array(Image.open(io.BytesIO(png)))[..., 3] > 0
    np.testing.assert_array_equal(opaque, np.isfinite(expected))


def test_every_format_and_the_etag(replaying, done):
    path = f"/v1/acquisitions/{done['id']}/images"
    for name in done["images"]:
        assert Image.open(io.BytesIO(replaying.http.get(f"{path}/{name}.png").content)).height == 40
    tiff = replaying.http.get(f"{path}/phase.tiff")
    phase = replaying.image(done["id"], "phase")
    np.testing.assert_array_equal(tifffile.imread(io.BytesIO(tiff.content)), phase)
    again = replaying.http.get(
        f"{path}/phase.tiff", headers={"If-None-Match": tiff.headers["ETag"]}
    )
    assert again.status_code == 304
    report = replaying.get(done["id"], "/report.json").json()
    assert (report["provenance"]["label"], report["quality"]) == ("<b>=1", done["quality"])


def test_patterns_and_the_cube_say_what_was_measured(replaying, done):
    sampled = replaying.image(done["id"], "sampled") > 0
    with h5py.File(io.BytesIO(replaying.get(done["id"], "/cube.emd").content)) as file:
        recovered = file["root/datacube/data"][:]
    for mask, source in ((sampled, "measured"), (~sampled, "recovered")):
        row, column = np.argwhere(mask)[300]
        answer = replaying.get(done["id"], f"/patterns/{row},{column}.npy")
        assert answer.headers["X-Pattern-Source"] == source
        pattern = np.load(io.BytesIO(answer.content))
        np.testing.assert_allclose(pattern, recovered[row, column], atol=0.01)
    np.testing.assert_array_equal(recovered[sampled], cube()[sampled])
    mean = replaying.array(done["id"], "/patterns/mean.npy")
    np.testing.assert_allclose(mean, cube()[sampled].mean(axis=0), 1e-4)


def test_images_fill_in_while_the_scan_runs_and_a_cancel_keeps_them(replaying):
    id = replaying.start({"plan": paced(30), "reconstruction": QUICK})["id"]
    live = replaying.wait(id, lambda status: status["revision"] >= 2 and status["frames_used"] > 30)
    image = replaying.image(id, "bf")
    assert live["state"] == "acquiring"
    assert np.isfinite(image[0]).all() and np.isnan(image[-1]).all()
    busy = replaying.http.post("/v1/acquisitions", json={})
    assert (busy.status_code, id in busy.json()["detail"]) == (409, True)
    assert replaying.http.delete(f"/v1/acquisitions/{id}").status_code == 409
    for _ in range(2):
        assert replaying.http.post(f"/v1/acquisitions/{id}/cancel").status_code == 200
    ended = replaying.wait(id)
    positions, frames = replaying.frames(id)
    assert (ended["state"], ended["frames"]["missing"]) == ("cancelled", 0)
    assert ended["frames_used"] == len(frames) < 560
    assert ended["dose"]["saved_fraction"] == pytest.approx(1 - len(frames) / 560)
    np.testing.assert_array_equal(frames, frames_at(positions))


def test_events_follow_it_to_the_end(replaying):
    id = replaying.start({"plan": paced(1), "reconstruction": QUICK})["id"]
    lines = replaying.get(id, "/events").text.splitlines()
    events = [json.loads(line[5:]) for line in lines if line.startswith("data:")]
    counts = [event["frames"]["stored"] for event in events]
    assert counts == sorted(counts) and counts[0] < counts[-1] == 560
    assert [event["state"] in ENDED for event in events] == [False] * (len(events) - 1) + [True]


def test_one_key_exposes_once_however_it_is_repeated(replaying):
    def post(label="once"):
        body = {"plan": PLAN, "reconstruction": QUICK, "label": label}
        return replaying.http.post("/v1/acquisitions", json=body, headers={"Idempotency-Key": "k"})

    before = replaying.http.get("/v1/acquisitions").json()["total"]
    with ThreadPoolExecutor(4) as threads:
        (id,) = {answer.json()["id"] for answer in threads.map(lambda _: post(), range(4))}
    replaying.wait(id)
    assert post().json()["id"] == id
    assert post("another").status_code == 422
    page = replaying.http.get("/v1/acquisitions", params={"limit": 1}).json()
    assert (page["total"], [item["id"] for item in page["items"]]) == (before + 1, [id])
    assert replaying.http.delete(f"/v1/acquisitions/{id}").status_code == 204
    assert replaying.http.get(f"/v1/acquisitions/{id}").status_code == 404
    assert post().status_code == 410


def test_other_settings_apply_to_a_running_scan_and_a_stored_one(replaying):
    id = replaying.start({"plan": paced(3), "reconstruction": QUICK})["id"]
    path = f"/v1/acquisitions/{id}/reconstructions"
    assert replaying.http.post(path, json={"virtual_detectors": [RING]}).json()["id"] == "1"
    ended = replaying.wait(id)
    com_x = replaying.image(id, "com_x")
    assert "ring" in ended["images"]

    turned = replaying.http.post(path, json={"optics": {"rotation_deg": 180}}).json()
    replaying.wait(id, lambda status: status["reconstruction"] == turned["id"])
    after = replaying.wait(id)
    np.testing.assert_allclose(replaying.image(id, "com_x"), -com_x, atol=1e-3)
    np.testing.assert_array_equal(replaying.array(id, "/reconstructions/1/images/com_x.npy"), com_x)
    assert (after["frames"], after["images"]) == (ended["frames"], ended["images"])
    states = [made["state"] for made in replaying.http.get(path).json()]
    assert states == ["superseded", "complete", "complete"]


def test_a_slow_reconstruction_delays_no_other_and_can_be_cancelled(replaying):
    id = replaying.wait(replaying.start({"plan": PLAN, "reconstruction": QUICK})["id"])["id"]
    path, before = f"/v1/acquisitions/{id}/reconstructions", replaying.image(id, "bf")
    replaying.http.post(path, json={"method": "per-pixel", "bpfa": {"epochs": 1000}})
    try:
        assert replaying.wait(replaying.start({"plan": PLAN})["id"])["state"] == "complete"
        assert replaying.http.get(f"{path}/1").json()["state"] == "reconstructing"
    finally:
        assert replaying.http.post(f"{path}/1/cancel").json()["error"] == "it was cancelled"
    assert replaying.wait(id)["state"] == "complete"
    np.testing.assert_array_equal(replaying.image(id, "bf"), before)

    assert replaying.get(id, "/request").json()["reconstruction"]["method"] == QUICK["method"]
    assert replaying.http.post(f"/v1/acquisitions/{id}/extend", json={"count": 20}).is_success
    made = replaying.http.get(path).json()
    assert made[-1]["settings"] == made[0]["settings"] and made[1]["state"] == "failed"
    ended = replaying.wait(id)
    assert (ended["state"], ended["reconstruction"], ended["frames_used"]) == ("complete", "2", 580)


def test_logs_and_metrics(replaying, done):
    own = [record for record in replaying.records() if record.get("acquisition") == done["id"]]
    assert own[-1]["message"] == "complete, 560 frames stored"
    lines = replaying.http.get("/metrics").text.splitlines()
    metrics = dict(line.rsplit(" ", 1) for line in lines if not line.startswith("#"))
    assert float(metrics["sparse4d_frames_stored_total"]) >= 560
    assert metrics["sparse4d_worker_ready"] == "1.0"


def test_pixels_that_were_full_before_binning_are_reported_and_the_sums_kept(replaying):
    scan = {"shape": (6, 8), "pattern": "full"}
    plan = {"detector": "external", "sensor": (8, 8), "scan": scan, "readout": {"binning": 4}}
    frames = np.random.default_rng(0).poisson(5, (48, 8, 8)).astype("u1")
    frames[:, 3:5, 3:5] = 63
    with Client(replaying.url) as client:
        acquisition = client.acquire(plan, reconstruction={"method": "none"})
        with acquisition.sender() as sender:
            sender.send(frames)
        assert "saturated, at 63, before they were binned" in str(acquisition.wait().warnings)
    assert "saturated, at 63" in str(
        replaying.get(acquisition.id, "/report.json").json()["warnings"]
    )
    for file in ("images/sampled.png", "frames.h5", "cube.emd"):
        assert b"saturated, at 63" in replaying.get(acquisition.id, f"/{file}").content, file
    stored = replaying.frames(acquisition.id)[1]
    np.testing.assert_array_equal(stored, frames.reshape(48, 2, 4, 2, 4).sum(axis=(2, 4)))
