import base64
import io
import re
import socket
import subprocess
import sys

import numpy as np
import PIL.Image
import pytest
import tifffile

from sparse4d import InputError, Plan, Scan
from sparse4d.client import Client, ServiceError, UnreachableError
from tests.client.helpers import QUICK, SLOW, SMALL, labelled, new_label
from tests.client.relay import Relay
from tests.services import until

EVERYTHING = {"name": "total", "unit": "px", "outer": 1000}


@pytest.fixture(scope="module")
def finished(service):
    with Client(service.url) as client:
        acquisition = client.acquire(
            SMALL, reconstruction={"virtual_detectors": [EVERYTHING]}, label="<b>Y</b> & Si"
        )
        acquisition.wait(60)
        yield acquisition


def test_the_import_loads_nothing_heavy():
    code = "import sys, sparse4d.client; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    heavy = {"numba", "fastapi", "starlette", "scipy", "matplotlib", "h5py", "bluesky", "PIL"}
    assert "httpx" in loaded.split()
    assert not heavy & set(loaded.split())


def test_a_plan_is_costed_and_exposes_nothing(client):
    before = [one.id for one in client.acquisitions()]
    plan = client.plan(Plan(scan=Scan(shape=(24, 32), ratio=0.25, dwell_ms=10)))
    assert (plan.estimate.frames, plan.estimate.seconds) == (192, pytest.approx(1.92))
    assert client.plan({"scan": {"shape": np.array([24, 32])}}).scan.shape == (24, 32)
    assert [one.id for one in client.acquisitions()] == before


def test_following_ends_on_the_final_status(client):
    statuses = list(client.acquire(client.plan(SMALL), reconstruction=QUICK).follow(60))
    stored = [status.frames.stored for status in statuses]
    assert stored == sorted(stored)
    assert (statuses[-1].state, stored[-1]) == ("complete", 192)


def test_an_image_comes_with_its_calibration_and_its_source(client, finished):
    phase = finished.image("phase")
    assert np.asarray(phase).shape == (24, 32)
    assert (phase.unit, phase.source, phase.simulated) == ("rad", "recovered", True)
    simulated = next(one for one in client.detectors() if one.name == "simulated")
    assert phase.pixel_size_nm == simulated.optics.scan_step_nm
    assert set(finished.images()) == set(finished.status.images)


def test_only_recorded_values_are_called_measured(service, finished):
    positions, frames = service.frames(finished.id)
    sums = np.full((24, 32), np.nan)
    sums[tuple(positions.T)] = frames.sum(axis=(1, 2))
    total = finished.image("total", measured=True)
    assert (total.source, finished.image("total").source) == ("measured", "recovered")
    np.testing.assert_allclose(total, sums, rtol=1e-6)
    assert finished.image("dose").source == "derived"
    assert finished.image("phase", measured=True).source == "recovered"
    assert finished.image("uncertainty", measured=True).source == "recovered"


def test_patterns_say_whether_they_were_measured(client, service, finished):
    positions, frames = service.frames(finished.id)
    pattern = finished.pattern(tuple(positions[7]))
    assert pattern.source == "measured"
    np.testing.assert_array_equal(pattern, frames[7])
    unvisited = set(np.ndindex(24, 32)) - set(map(tuple, positions.tolist()))
    assert finished.pattern(min(unvisited)).source == "recovered"
    np.testing.assert_allclose(finished.pattern(), frames.mean(axis=0), rtol=1e-4)


def test_a_download_lands_in_a_folder_and_leaves_no_partial_file(finished, tmp_path):
    path = finished.download("images/abf.tiff", tmp_path)
    np.testing.assert_array_equal(tifffile.imread(path), finished.image("abf"))
    with pytest.raises(ServiceError, match="nonesuch"):
        finished.download("images/nonesuch.tiff", tmp_path)
    assert list(tmp_path.iterdir()) == [tmp_path / "abf.tiff"]


def test_results_display_themselves_in_a_notebook(finished):
    html = finished._repr_html_()
    assert "&lt;b&gt;Y&lt;/b&gt; &amp; Si" in html
    assert "phase: recovered, simulated" in html
    image = finished.image("laadf", measured=True)
    encoded = re.search(r"base64,([^\"]+)", image._repr_html_())[1]
    grey, opacity = np.asarray(PIL.Image.open(io.BytesIO(base64.b64decode(encoded)))).T
    known = np.isfinite(image.data)
    np.testing.assert_array_equal(opacity.T > 0, known)
    assert np.corrcoef(grey.T[known], image.data[known])[0, 1] > 0.999


def test_a_new_virtual_detector_needs_no_exposure(client, service):
    acquisition = client.acquire(SMALL, reconstruction=QUICK)
    acquisition.wait(60)
    acquisition.reconstruct(virtual_detectors=[EVERYTHING], timeout_s=60)
    positions, frames = service.frames(acquisition.id)
    total = acquisition.image("total").data[tuple(positions.T)]
    np.testing.assert_allclose(total, frames.sum(axis=(1, 2)), rtol=1e-4)
    acquisition.delete()
    with pytest.raises(ServiceError) as gone:
        acquisition.refresh()
    assert gone.value.status == 404


def test_a_series_gives_a_stack(client):
    acquisition = client.acquire(SMALL, reconstruction=QUICK, repeats=2)
    acquisition.wait(60)
    stack = acquisition.stack("sampled")
    assert stack.shape == (2, 24, 32)
    np.testing.assert_array_equal(stack[0], acquisition.image("sampled", 0))
    assert stack[1][tuple(acquisition.positions(1).T)].all()
    assert (stack[0] != stack[1]).any()


def test_a_refusal_carries_the_services_own_message(client, service):
    plan = {"scan": {"ratio": 7}}
    with pytest.raises(ServiceError) as refusal:
        client.acquire(plan)
    problem = service.http.post("/v1/acquisitions", json={"plan": plan}).json()
    assert (str(refusal.value), refusal.value.status) == (problem["detail"], 422)
    assert list(refusal.value.fields) == ["plan.scan.ratio"]


def test_an_interruption_stops_the_beam(client):
    with (
        pytest.raises(KeyboardInterrupt),
        client.acquire(SLOW, reconstruction=QUICK) as acquisition,
    ):
        with pytest.raises(TimeoutError):
            acquisition.wait(0.1)
        raise KeyboardInterrupt
    assert acquisition.wait(60).state == "cancelled"


def test_lost_answers_never_start_a_second_exposure(client):
    label = new_label()
    with Relay(client.url) as relay, Client(relay.url) as distant:
        relay.lose_answers_to = [b"POST"] * 2
        acquisition = distant.acquire(SMALL, reconstruction=QUICK, label=label)
        acquisition.wait(60)
        assert relay.heard.count(b"POST /v1/acquisitions ") == 3
        relay.lose_answers_to = [b"POST"] * 2
        acquisition.extend(count=10)
        assert acquisition.wait(60).frames.stored == 202
        assert len(acquisition.positions()) == 10
    assert [one.id for one in labelled(client, label)] == [acquisition.id]


def test_a_key_of_ones_own_holds_over_several_calls(client):
    key = new_label()
    first = client.acquire(SLOW, reconstruction=QUICK, idempotency_key=key)
    assert client.acquire(SLOW, reconstruction=QUICK, idempotency_key=key).id == first.id
    with pytest.raises(ServiceError) as busy:
        client.acquire(SLOW)
    assert busy.value.status == 409


def test_following_survives_a_broken_connection(client):
    with Relay(client.url) as relay, Client(relay.url) as distant:
        acquisition = distant.acquire(SLOW, reconstruction=QUICK)
        statuses = acquisition.follow(60)
        next(statuses)
        relay.cut()
        until(lambda: next(statuses) and relay.heard.count(b"/events") > 1)
        client.acquisition(acquisition.id).cancel()
        assert list(statuses)[-1].state == "cancelled"


def test_an_absent_service_is_named():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(UnreachableError, match=f"{url}.*sparse4d serve"):
            Client(url, retry_s=0).detectors()


@pytest.mark.parametrize("url", ["ftp://127.0.0.1", "http://", "http://me:secret@127.0.0.1"])
def test_an_unusable_address_is_refused_without_repeating_it(url):
    with pytest.raises(InputError, match="give one like") as refusal:
        Client(url)
    assert "secret" not in str(refusal.value)
