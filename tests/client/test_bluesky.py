import threading
import time

import numpy as np
import pytest

from sparse4d.client import BlueskyDevice, ServiceError
from tests.client.helpers import QUICK, SLOW, SMALL, labelled, new_label
from tests.services import until

bluesky = pytest.importorskip("bluesky", reason="needs the bluesky extra")
from bluesky import plans, protocols  # noqa: E402
from bluesky.utils import FailedStatus, RunEngineInterrupted  # noqa: E402

PLANS = {"count": lambda d: plans.count([d]), "fly": lambda d: plans.fly([d])}


class Motor:
    name, parent, position = "tilt", None, 0.0
    done = success = True

    def set(self, position):
        self.position = position
        return self  # a move is over at once, so the motor is its own status

    def add_callback(self, callback):
        callback(self)

    def exception(self, timeout=0):
        return None

    def read(self):
        return {"tilt": {"value": self.position, "timestamp": time.time()}}

    def describe(self):
        return {"tilt": {"source": "test", "dtype": "number", "shape": []}}


@pytest.fixture
def engine():
    engine = bluesky.RunEngine(context_managers=[])
    engine.documents = []
    engine.subscribe(lambda name, document: engine.documents.append((name, document)))
    return engine


def documents(engine, kind):
    return [document for name, document in engine.documents if name == kind]


def once_exposing(device, act):
    def wait_and_act():
        until(lambda: device.acquisition and device.acquisition.status.frames.stored)
        act()

    threading.Thread(target=wait_and_act, daemon=True).start()


def test_it_has_the_protocols_of_a_detector_and_a_flyer(client):
    device = BlueskyDevice(client, SMALL)
    for name in ("Readable", "Triggerable", "Stageable", "Flyable", "EventCollectable"):
        assert isinstance(device, getattr(protocols, name)), name


def test_count_records_the_images_of_one_acquisition(client, engine):
    device = BlueskyDevice(client, SMALL, images=["phase", "com_field"], reconstruction=QUICK)
    engine(plans.count([device]))
    [event], [descriptor] = documents(engine, "event"), documents(engine, "descriptor")
    data = event["data"]
    assert (data["sparse4d_frames"], data["sparse4d_simulated"]) == (192, True)
    for name in ("phase", "com_field"):
        image, key = client.acquisition(data["sparse4d_id"]).image(name), f"sparse4d_image_{name}"
        np.testing.assert_array_equal(data[key], image)
        assert descriptor["data_keys"][key]["shape"] == list(image.data.shape)


def test_a_scan_exposes_once_at_each_point(client, engine):
    label = new_label()
    device = BlueskyDevice(client, SMALL, reconstruction=QUICK, label=label)
    engine(plans.scan([device], Motor(), 0, 2, 3))
    data = [event["data"] for event in documents(engine, "event")]
    assert [each["tilt"] for each in data] == [0, 1, 2]
    assert [each["sparse4d_id"] for each in data] == [a.id for a in labelled(client, label)][::-1]


def test_it_flies(client, engine):
    device = BlueskyDevice(client, SMALL, name="stem", reconstruction=QUICK)
    engine(plans.fly([device]))
    [page] = documents(engine, "event_page")
    assert page["data"]["stem_id"] == [device.acquisition.id]
    np.testing.assert_array_equal(
        page["data"]["stem_image_phase"], [device.acquisition.image("phase")]
    )


@pytest.mark.parametrize("plan", PLANS)
def test_aborting_the_plan_cancels_the_acquisition(client, engine, plan):
    device = BlueskyDevice(client, SLOW, reconstruction=QUICK)
    once_exposing(device, engine.request_pause)
    with pytest.raises(RunEngineInterrupted):
        engine(PLANS[plan](device))
    engine.abort()
    status = client.acquisition(device.acquisition.id).wait(30)
    assert status.state == "cancelled"
    assert status.frames.stored < 192


@pytest.mark.parametrize("plan", PLANS)
def test_pausing_and_resuming_does_not_expose_twice(client, engine, plan):
    label, scan = new_label(), SMALL["scan"] | {"dwell_ms": 8}
    device = BlueskyDevice(client, {"scan": scan}, reconstruction=QUICK, label=label)
    once_exposing(device, engine.request_pause)
    with pytest.raises(RunEngineInterrupted):
        engine(PLANS[plan](device))
    engine.resume()
    [event] = documents(engine, "event") + documents(engine, "event_page")
    assert np.ravel(event["data"]["sparse4d_frames"]).tolist() == [192]
    assert len(labelled(client, label)) == 1


def test_the_operators_stop_ends_the_plan(client, engine):
    label = new_label()
    device = BlueskyDevice(client, SLOW, reconstruction=QUICK, label=label)
    once_exposing(device, lambda: client.acquisition(device.acquisition.id).cancel())
    with pytest.raises(FailedStatus, match="cancelled"):
        engine(plans.count([device], num=3))
    assert len(labelled(client, label)) == 1


def test_a_bad_plan_is_refused_before_any_run(client):
    with pytest.raises(ServiceError, match="ratio"):
        BlueskyDevice(client, {"scan": {"ratio": 2}})


def test_each_trigger_exposes_although_one_key_was_given(client, engine):
    options = {"images": [], "reconstruction": QUICK, "idempotency_key": new_label()}
    for _ in range(2):  # the same program again, as after a crash
        engine(plans.count([BlueskyDevice(client, SMALL, name="stem", **options)], 2))
    ids = [event["data"]["stem_id"] for event in documents(engine, "event")]
    assert ids[0] != ids[1] and ids[:2] == ids[2:]
