"""Stop rules, extensions and series."""

import io

import numpy as np
import pytest
import tifffile

from tests.service.specimen import PLAN, QUICK, SHAPE, Pushed, frames_at, paced

GRID = SHAPE[0] * SHAPE[1]


def distinct(positions):
    return len(set(map(tuple, positions)))


def run(service, plan, **more):
    return service.wait(service.start({"plan": plan, "reconstruction": QUICK} | more)["id"])


def test_a_fluence_budget_is_never_passed(replaying):
    plan = paced(0.5, order="progressive")
    planned = replaying.http.post("/v1/plans", json=plan).json()
    whole = planned["estimate"]["fluence_e_nm2"]
    ended = run(replaying, planned["id"], stop={"fluence_e_nm2": whole / 4})
    assert (ended["state"], ended["ended_by"], ended["plan"]) == (
        "complete",
        "fluence",
        planned["id"],
    )
    assert ended["frames"]["stored"] == 140
    assert ended["dose"] == pytest.approx(
        {
            "visited_fraction": 140 / GRID,
            "fluence_e_nm2": whole / 4,
            "unblanked_fluence_e_nm2": planned["estimate"]["unblanked_fluence_e_nm2"] / 4,
            "peak_fluence_e_nm2": None,
            "saved_fraction": 0.75,
            "saved_fluence_e_nm2": whole * 0.75,
        }
    )


def test_a_time_limit(replaying):
    ended = run(replaying, paced(60, order="progressive"), stop={"seconds": 1})
    assert (ended["state"], ended["ended_by"], ended["frames"]["missing"]) == (
        "complete",
        "time",
        0,
    )
    assert ended["dose"]["saved_fraction"] > 0.5


def test_a_quality_target(replaying):
    plan = paced(30, order="progressive", ratio=1)
    ended = run(replaying, plan, stop={"image": "com_x", "psnr_db": 20})
    assert (ended["state"], ended["ended_by"]) == ("complete", "quality")
    assert ended["quality"]["com_x"]["psnr_db"] >= 20
    assert ended["dose"]["saved_fraction"] > 0.3


def test_an_extension_visits_only_new_positions_and_only_once(replaying):
    id = run(replaying, PLAN)["id"]
    path, key = f"/v1/acquisitions/{id}/extend", {"Idempotency-Key": "more"}
    for _ in range(2):
        assert replaying.http.post(path, json={"ratio": 0.25}, headers=key).status_code == 200
        ended = replaying.wait(id)
    positions, frames = replaying.frames(id)
    assert (ended["state"], ended["extensions"], ended["frames_used"]) == ("complete", 1, 1120)
    assert distinct(positions) == 1120
    np.testing.assert_array_equal(frames, frames_at(positions))
    assert "only 1120 positions" in replaying.http.post(path, json={"ratio": 0.6}).json()["detail"]


@pytest.mark.parametrize(("says_how_far", "left"), [(True, GRID - 5), (False, GRID - 16)])
def test_an_extension_avoids_what_may_have_been_exposed(replaying, says_how_far, left):
    with Pushed(replaying) as pushed:
        pushed.send(0, 5)
        replaying.wait(pushed.id, lambda status: status["frames"]["stored"] == 5)
        replaying.http.post(f"/v1/acquisitions/{pushed.id}/cancel")
        if says_how_far:
            pushed.end(5)
        replaying.wait(pushed.id)
    path = f"/v1/acquisitions/{pushed.id}/extend"
    assert replaying.http.post(path, json={"count": left + 1}).status_code == 422
    assert replaying.http.post(path, json={"count": left}).json()["state"] == "armed"
    more = replaying.array(pushed.id, "/positions.npy", first=16)
    assert distinct([*more, *pushed.positions[: GRID - left]]) == GRID


def test_each_pass_of_a_series_has_fresh_positions_and_its_own_images(replaying):
    ended = run(replaying, PLAN, repeats=3)
    id, passes = ended["id"], [{"pass": number} for number in range(3)]
    assert ended["passes"] == {"planned": 3, "current": 2, "with_images": 3}
    stored = [replaying.frames(id, **one) for one in passes]
    assert distinct(np.concatenate([positions for positions, _ in stored])) == 3 * 560
    for positions, frames in stored:
        np.testing.assert_array_equal(frames, frames_at(positions))
    images = [replaying.image(id, "sampled", **one) for one in passes]
    assert [image[tuple(one[0].T)].sum() for image, one in zip(images, stored, strict=True)] == [
        560
    ] * 3
    np.testing.assert_array_equal(replaying.image(id, "sampled", **{"pass": "all"}), images)
    tiff = replaying.get(id, "/images/sampled.tiff", **{"pass": "all"}).content
    np.testing.assert_array_equal(tifffile.imread(io.BytesIO(tiff)), images)


def test_a_series_until_cancelled_starves_no_other_acquisition(replaying):
    earlier = run(replaying, PLAN)["id"]
    id = replaying.start({"plan": PLAN, "reconstruction": QUICK, "repeats": "until-cancelled"})[
        "id"
    ]
    replaying.wait(id, lambda status: status["passes"]["with_images"] >= 5)
    replaying.http.post(f"/v1/acquisitions/{id}/reconstructions", json={"method": "joint"})
    replaying.http.post(f"/v1/acquisitions/{earlier}/reconstructions", json={"method": "none"})
    assert replaying.wait(earlier, lambda status: status["method"] == "none")["frames_used"] == 560
    replaying.http.post(f"/v1/acquisitions/{id}/reconstructions", json=QUICK)
    replaying.http.post(f"/v1/acquisitions/{id}/cancel")
    ended = replaying.wait(id)
    assert (ended["state"], ended["frames"]["missing"]) == ("cancelled", 0)
    assert ended["frames"]["stored"] >= 5 * 560
