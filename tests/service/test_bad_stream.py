"""What a sender can get wrong, on the real socket."""

import numpy as np

from tests.service.specimen import Pushed


def counts(status, *names):
    return [status["frames"][name] for name in names]


def assert_holds(service, pushed, indices):
    positions, frames = service.frames(pushed.id)
    np.testing.assert_array_equal(positions, pushed.positions[indices])
    np.testing.assert_array_equal(frames, pushed.frames[indices])


def test_field_case_lost_and_spare_frames(replaying):
    others = [index for index in range(16) if index != 5]
    with Pushed(replaying) as pushed:
        for index in [*others[::-1], 9]:
            pushed.send(index)
        pushed.send(16, frames=pushed.frames[:2])
        pushed.end(16)
        ended = replaying.wait(pushed.id)
    assert (ended["state"], ended["ended_by"]) == ("incomplete", "gaps")
    assert counts(ended, "missing", "repeated", "rejected", "stored_through") == [1, 1, 2, 5]
    assert replaying.get(pushed.id, "/missing").json()["ranges"] == [[5, 6]]
    assert_holds(replaying, pushed, others)


def test_a_frame_that_comes_after_the_end_completes_it(replaying):
    with Pushed(replaying) as pushed:
        pushed.send(1, 16)
        pushed.end(16)
        assert replaying.wait(pushed.id)["state"] == "incomplete"
        pushed.send(0)
        ended = replaying.wait(pushed.id, lambda status: status["state"] == "complete")
    assert (counts(ended, "missing", "late"), ended["frames_used"]) == ([0, 1], 16)


def test_bad_messages_are_named_and_leave_the_good_ones_alone(replaying):
    with Pushed(replaying) as pushed:
        pushed.send(0, 2)
        pushed.socket.send(b"\xff not JSON")
        pushed.send(2, frames=pushed.frames[2:3, :5])
        pushed.send(2, count=2)
        pushed.send(2, count=2**20)
        pushed.send(2, acquisition="20200101-000000-000-0000")
        pushed.send(2, **{"pass": 1})
        pushed.send(2, frames=pushed.frames[2:4].astype(np.float32))
        pushed.send(3, frames=pushed.frames[3:].astype(">u2"))
        ended = replaying.wait(pushed.id)
    named = {"unparsable": 1, "misshapen": 3, "oversized": 2**20, "stale": 1}
    assert ended["faults"] == named | {"out-of-plan": 1}
    assert any("frames are 5x20" in warning for warning in ended["warnings"])
    assert (ended["state"], counts(ended, "repeated")) == ("complete", [1])
    assert_holds(replaying, pushed, slice(16))


def test_field_case_silent_stop(replaying):
    with Pushed(replaying) as pushed:
        pushed.send(0, 7)
        ended = replaying.wait(pushed.id)
    assert (ended["state"], ended["ended_by"]) == ("incomplete", "silence")
    assert (counts(ended, "stored", "missing"), ended["dose"]["saved_fraction"]) == ([7, 9], 0)
    assert np.isfinite(replaying.image(pushed.id, "bf")[tuple(pushed.positions[:7].T)]).all()
    with Pushed(replaying) as following:
        following.send(0, 16)
        assert replaying.wait(following.id)["state"] == "complete"


def test_field_case_stale_frames(replaying):
    with Pushed(replaying) as clean:
        clean.send(0, 16)
        replaying.wait(clean.id)
    with Pushed(replaying) as first:
        first.frames = first.frames + 7
        first.send(0, 3)
        replaying.http.post(f"/v1/acquisitions/{first.id}/cancel")
        replaying.wait(first.id)
        with Pushed(replaying) as second:
            first.send(3, 8)
            replaying.wait(first.id, lambda status: status["frames_used"] == 8)
            second.send(0, 16)
            assert counts(replaying.wait(second.id), "stored", "repeated") == [16, 0]
    assert replaying.wait(first.id)["state"] == "cancelled"
    assert_holds(replaying, first, slice(8))
    assert_holds(replaying, second, slice(16))
    np.testing.assert_array_equal(replaying.image(second.id, "bf"), replaying.image(clean.id, "bf"))


def test_field_case_silent_flip_by_stream(replaying):
    plan = {"detector": "external", "sensor": [5, 7], "scan": {"shape": [2, 8], "pattern": "full"}}
    frames = np.zeros((16, 5, 7), np.uint16)
    frames[:, 1, 4] = 9
    settings = {"method": "none", "com_radius_px": 10, "bad_pixels": [], "descan": "off"}
    for flip, row in ((False, 1), (True, 3)):
        optics = {"centre": [2, 3], "detector_pixel_mrad": 1, "rotation_deg": 0, "flip": flip}
        with Pushed(replaying, plan=plan, optics=optics, reconstruction=settings) as pushed:
            pushed.send(0, frames=frames)
            assert replaying.wait(pushed.id)["calibration"]["flip"] == flip
        np.testing.assert_allclose(2 + replaying.image(pushed.id, "com_y"), row, atol=1e-5)
        np.testing.assert_allclose(3 + replaying.image(pushed.id, "com_x"), 4, atol=1e-5)
