"""What was exposed is kept, counted and told, and one acquisition's trouble is its own."""

import io
import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest

from sparse4d.client import Client
from tests.service.rig import GRID, Microscope, installed
from tests.service.specimen import OPTICS, PLAN, QUICK, SENSOR, SHAPE, Pushed, frames_at
from tests.services import running_service, until

EXTERNAL = {"detector": "external", "sensor": SENSOR, "optics": OPTICS}


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    config, env = installed(folder, Microscope())
    with running_service(folder, config.replace("'rig'", "'rig'\nremote = true"), env=env) as it:
        yield it


@pytest.fixture
def client(own):
    with Client(own.url) as client:
        yield client


def external(count, **scan):
    return EXTERNAL | {"scan": {"shape": SHAPE, "ratio": count / GRID, "dwell_ms": 1} | scan}


def own_loop(acquisition, stop_after=None):
    positions = acquisition.positions()[:stop_after]
    with acquisition.sender() as sender:
        sender.send(frames_at(positions))
        if stop_after:
            acquisition.cancel()
    return positions, acquisition.wait()


def downloaded(service, id, **query):
    return h5py.File(io.BytesIO(service.get(id, "/frames.h5", **query).content))


def test_pixels_that_are_no_number_are_stored_and_missing(client, own):
    images = []
    for spoiled in (False, True):
        acquisition = client.acquire(external(300), reconstruction=QUICK)
        frames = frames_at(acquisition.positions()).astype(np.float32)
        if spoiled:
            frames[:, 0, 0], frames[5, 12, 10], frames[6, 11, 9] = np.nan, np.inf, np.nan
        with acquisition.sender() as sender:
            sender.send(frames)
        assert (acquisition.wait().state, acquisition.status.faults) == ("complete", {})
        np.testing.assert_array_equal(own.frames(acquisition.id)[1], frames)
        images.append(acquisition.image("bf").data)
    np.testing.assert_allclose(*images, rtol=0.003)
    row, column = acquisition.positions()[6]
    assert own.get(acquisition.id, f"/patterns/{row},{column}.png").content.startswith(b"\x89PNG")


def test_another_client_is_given_only_the_extension(client):
    acquisition = client.acquire(external(100), reconstruction=QUICK)
    stale = client.acquisition(acquisition.id)
    first, _ = own_loop(acquisition, stop_after=40)
    assert acquisition.extend(count=50).first == 100
    second, ended = own_loop(stale)
    assert len({*map(tuple, first), *map(tuple, second)}) == ended.frames.stored == 90
    assert (ended.state, ended.dose.visited_fraction) == ("complete", 90 / GRID)
    assert ended.reason.endswith("Some positions planned before it have no frame.")


def test_an_extension_that_sends_nothing_leaves_the_earlier_count_alone(client):
    acquisition = client.acquire(external(100), reconstruction=QUICK)
    own_loop(acquisition, stop_after=40)
    acquisition.extend(count=50)
    acquisition.sender().finish()
    with pytest.warns(UserWarning, match="after 0 of 50 frames"):
        assert acquisition.wait().frames.missing == 50


def test_a_loop_that_is_run_again_is_warned_and_lowers_no_dose(client, own):
    with Pushed(own, count=100) as crashed:
        crashed.send(0, 30)
        own.wait(crashed.id, lambda status: status["frames"]["stored"] == 30)
    with pytest.warns(UserWarning, match="expose them twice"):
        client.acquisition(crashed.id).sender().finish()
    assert own.wait(crashed.id)["dose"]["visited_fraction"] == 100 / GRID


def test_a_beam_that_on_stop_cannot_blank_counts_as_playing_on(client, monkeypatch):
    monkeypatch.setattr("sparse4d.client._sender._STOP_S", 0.1)
    acquisition, blanked = client.acquire(external(100), reconstruction=QUICK), threading.Event()
    with (
        pytest.raises(KeyboardInterrupt),
        pytest.warns(UserWarning, match="beam may be on"),
        acquisition.sender(on_stop=blanked.wait),
    ):
        raise KeyboardInterrupt
    blanked.set()
    assert acquisition.wait().dose.visited_fraction == 100 / GRID


def test_ctrl_c_in_the_own_loop_is_a_cancel_and_blanks(client):
    blanks = []

    def blank():
        blanks.append("tried")
        if len(blanks) < 3:
            raise OSError("busy")

    with (
        pytest.raises(KeyboardInterrupt),
        client.acquire(external(100), reconstruction=QUICK) as acquisition,
        acquisition.sender(on_stop=blank) as sender,
    ):
        for position in acquisition.positions()[:20]:
            sender.send(frames_at([position]))
        raise KeyboardInterrupt
    ended = acquisition.wait()
    assert (ended.state, ended.frames.stored, len(blanks)) == ("cancelled", 20, 3)
    assert ended.dose.visited_fraction == 21 / GRID


def test_a_second_exposure_is_kept_counted_once_and_named(own):
    with Pushed(own) as pushed:
        pushed.send(0, 10)
        pushed.send(0, frames=pushed.frames[:10].astype(">f4"))
        for _ in range(2):
            pushed.send(6, frames=pushed.frames[6:12] + np.uint16([1] * 4 + [0] * 2)[:, None, None])
        pushed.send(12, 16)
        ended = own.wait(pushed.id)
    assert (ended["frames"]["exposed_again"], ended["dose"]["visited_fraction"]) == (4, 20 / GRID)
    assert any("exposed twice" in warning for warning in ended["warnings"])
    with downloaded(own, pushed.id) as file:
        np.testing.assert_array_equal(file["frames"], pushed.frames)
        np.testing.assert_array_equal(file["exposed_again/frames"], pushed.frames[6:10] + 1)
        np.testing.assert_array_equal(file["exposed_again/positions"], pushed.positions[6:10])


def test_the_whole_list_played_again_after_an_extension_is_a_second_exposure(client, own):
    acquisition = client.acquire(external(100), reconstruction=QUICK)
    own_loop(acquisition, stop_after=40)
    acquisition.extend(count=GRID - 40)  # so it lists the 60 that were left out again
    listed = own.array(acquisition.id, "/positions.npy")
    with acquisition.sender(first=0) as sender:
        sender.send(frames_at(listed) + np.uint16(1))
    ended = acquisition.wait()
    assert ended.frames.exposed_again == 100
    assert ended.dose.visited_fraction == (GRID + 100) / GRID
    with downloaded(own, acquisition.id) as file:
        assert (len(file["frames"]), len(file["exposed_again/frames"])) == (GRID, 100)


def test_a_series_comes_in_one_download(replaying, tmp_path):
    with Client(replaying.url) as client:
        acquisition = client.acquire(PLAN, reconstruction=QUICK, repeats=3)
        acquisition.wait()
        lists = [acquisition.positions(number) for number in range(3)]
        with h5py.File(acquisition.download("frames.h5", tmp_path, "all")) as file:
            np.testing.assert_array_equal(file["pass"], np.repeat([0, 1, 2], 560))
            np.testing.assert_array_equal(file["positions"], np.concatenate(lists))
            np.testing.assert_array_equal(file["frames"], frames_at(np.concatenate(lists)))


@pytest.mark.parametrize(
    ("changes", "stop", "words"),
    [
        ({}, {}, "no condition"),
        ({"optics": {}}, {"psnr_db": 20}, "no laadf: needs angles"),
        ({"optics": {"detector_pixel_mrad": 0.5}}, {"psnr_db": 20}, "none of its pixels"),
        ({"readout": {"band": [0, 2]}}, {"psnr_db": 20, "image": "bf"}, "none of its pixels"),
        (external(300, order="progressive"), {"psnr_db": 20}, "from 400 frames"),
    ],
)
def test_a_stop_rule_that_cannot_fire_is_refused(own, changes, stop, words):
    plan = external(600, order="progressive") | changes
    refusal = own.http.post("/v1/acquisitions", json={"plan": plan, "stop": stop})
    assert (refusal.status_code, words in refusal.json()["detail"]) == (422, True), refusal.text


def test_a_stop_rule_that_the_frames_or_settings_defeat_is_named(own):
    plan = external(600, order="progressive") | {"optics": {"semiangle_mrad": 24}}
    with Pushed(own, plan=plan, stop={"psnr_db": 90}) as pushed:
        pushed.send(0, frames=np.ones((50, *SENSOR), np.uint16))
        own.wait(
            pushed.id, lambda status: "stop rule cannot judge laadf" in str(status["warnings"])
        )
        own.http.post(f"/v1/acquisitions/{pushed.id}/cancel")


def test_the_fewest_frames_for_a_stop_rule_do_give_a_verdict(own):
    with Pushed(own, plan=external(420, order="progressive"), stop={"psnr_db": 1}) as pushed:
        pushed.send(0, 400)
        assert own.wait(pushed.id)["ended_by"] == "quality"


@pytest.mark.parametrize("route", ["", "/missing"])
def test_no_frame_is_counted_before_it_is_synced(own, route):
    """A kill leaves the system's cache intact, so this watches the syncs themselves."""
    (synced := own.data_dir.with_name("synced")).write_text("0\n")
    with Pushed(own, count=4) as pushed:
        journal = own.data_dir / "acquisitions" / pushed.id / "passes/0/frames.journal"
        for index in range(4):
            pushed.send(index)
            until(lambda n=index: stored_through(own.get(pushed.id, route).json()) > n)
            assert int(synced.read_text().split()[-1]) == journal.stat().st_size
    synced.unlink()


def stored_through(answer):
    return answer.get("frames", answer)["stored_through"]


def copy_of(service, id, name):
    """An acquisition that the worker has not seen. Return its id and its journal."""
    folder = service.data_dir / "acquisitions"
    shutil.copytree(folder / id, folder / name)
    for record in (folder / name).glob("*.json"):
        record.write_text(record.read_text().replace(id, name))
    return name, folder / name / "passes/0/frames.journal"


def test_a_damaged_journal_disturbs_nobody_else(own):
    with Pushed(own) as old:
        old.send(0, 15)
        own.http.post(f"/v1/acquisitions/{old.id}/cancel")
        own.wait(old.id, lambda status: status["state"] == "cancelled" and status["frames_used"])
    worker = own.child("worker")
    with Pushed(own) as running:
        torn, journal = copy_of(own, old.id, "torn")
        journal.write_bytes(b"\0" * 28 + journal.read_bytes()[28:])
        np.testing.assert_array_equal(own.frames(torn)[1], old.frames[:15])

        ruined, journal = copy_of(own, old.id, "ruined")
        journal.write_bytes(b"\0" * 100)
        running.send(15, acquisition=ruined)
        running.message(type="end", sent=3, acquisition=ruined)
        running.send(0, 16)
        assert own.wait(running.id)["state"] == "complete"
    refusal = own.http.get(f"/v1/acquisitions/{ruined}/missing")
    assert "does not begin as a sparse4d journal" in refusal.json()["detail"]
    assert own.http.delete(f"/v1/acquisitions/{ruined}").status_code == 204
    assert own.child("worker") == worker


def test_a_running_scan_is_served_while_an_old_journal_is_read(own):
    with Pushed(own) as old:
        old.send(0, 15)
        old.end(16)
        own.http.post(f"/v1/acquisitions/{old.id}/cancel")
        own.wait(old.id)
    large, journal = copy_of(own, old.id, "large")
    os.truncate(journal, 8 * 2**20)
    # Reading the pass's list stands for reading its journal: it lasts until the test supplies it.
    content = (listed := journal.with_name("list.npz")).read_bytes()
    listed.unlink()
    os.mkfifo(listed)
    with ThreadPoolExecutor() as threads, Pushed(own) as running:
        answer = threads.submit(own.get, large, "/missing")
        with listed.open("wb") as slow:
            running.send(15, frames=old.frames[15:], acquisition=large)
            running.send(0, 16)
            assert own.wait(running.id)["state"] == "complete"
            assert not answer.done()
            listed.unlink()
            listed.write_bytes(content)
            slow.write(content)
        assert answer.result().json()["ranges"] == [[15, 16]]
    own.wait(large, lambda status: status["frames_used"] == 16)


def test_a_deletion_succeeds_while_the_worker_is_full_of_queries(own):
    ids = []
    for _ in range(2):
        with Pushed(own) as pushed:
            pushed.send(0, 16)
            ids.append(own.wait(pushed.id)["id"])
    blocked, journal = copy_of(own, ids[0], "blocked")
    content = (listed := journal.with_name("list.npz")).read_bytes()
    listed.unlink()
    os.mkfifo(listed)
    path = f"/v1/acquisitions/{blocked}/patterns/1,1.npy"
    with ThreadPoolExecutor(9) as threads:
        answers = [threads.submit(own.http.get, path) for _ in range(9)]
        with listed.open("wb") as slow:
            until(lambda: any(one.done() and one.result().status_code == 429 for one in answers))
            assert own.http.delete(f"/v1/acquisitions/{ids[1]}").status_code == 204
            listed.unlink()
            listed.write_bytes(content)
            slow.write(content)
