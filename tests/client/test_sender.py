import threading
from unittest import mock

import numpy as np
import pytest

from sparse4d import InputError
from sparse4d.client import FrameSender, FramesNotStoredError
from sparse4d.client._delivery import Delivery
from tests.client.relay import Relay
from tests.services import until

PLAN = {"detector": "external", "sensor": (12, 16), "scan": {"shape": (20, 30), "ratio": 0.5}}
FRAMES = np.random.default_rng(0).integers(0, 1000, (300, 12, 16), np.uint16)


def arm(client, repeats=None, **plan):
    return client.acquire(PLAN | plan, reconstruction={"method": "none"}, repeats=repeats)


def assert_holds(service, acquisition, positions, frames, pass_number=0):
    held = zip(*service.frames(acquisition.id, **{"pass": pass_number}), strict=True)
    expected = zip(positions, frames, strict=True)
    assert {tuple(at): f.tolist() for at, f in held} == {
        tuple(at): f.tolist() for at, f in expected
    }


class Diverted(FrameSender):
    """Reaches the stream through a relay."""

    def __init__(self, relay, *arguments, **options):
        class ToRelay(Delivery):
            def _stream_address(self):
                return relay.url

        with mock.patch("sparse4d.client._sender.Delivery", ToRelay):
            super().__init__(*arguments, **options)


def test_single_frames_from_one_reused_buffer_are_batched_and_stored(client, service):
    acquisition, buffer = arm(client), np.empty((12, 16), np.uint16)
    with Relay(acquisition.status.stream) as relay:
        with Diverted(relay, client, acquisition.status) as sender:
            for frame in FRAMES:
                buffer[:] = frame
                sender.send(buffer)
        assert acquisition.refresh().frames.stored == 300
        assert 1 <= relay.heard.count(b'"type": "frames"') < 100
    assert acquisition.wait(60).state == "complete"
    assert_holds(service, acquisition, acquisition.positions(), FRAMES)


def test_whole_sensor_frames_are_cut_down_in_any_order_and_byte_order(client, service):
    acquisition = arm(client, readout={"factor": 2})
    with acquisition.sender() as sender:
        sender.send(FRAMES[100:].astype(">u2"), first=100)
        sender.send(FRAMES[:100, ::2, ::2], first=0)
    assert acquisition.wait(60).state == "complete"
    assert_holds(service, acquisition, acquisition.positions(), FRAMES[:, ::2, ::2])


def test_a_full_buffer_holds_the_caller_back_until_the_stream_returns(client, service):
    acquisition, taken = arm(client), []

    def feed():
        for start in range(0, 300, 10):
            sender.send(FRAMES[290 - start : 300 - start], first=290 - start)
            taken.append(start)

    with Relay(acquisition.status.stream) as relay:
        relay.down = True
        with Diverted(relay, client, acquisition.status, buffer_bytes=40_000) as sender:
            feeder = threading.Thread(target=feed, daemon=True)
            feeder.start()
            feeder.join(0.7)
            assert feeder.is_alive()
            assert len(taken) * FRAMES[:10].nbytes < 50_000
            relay.down = False
            feeder.join(60)
    assert acquisition.wait(60).state == "complete"
    assert_holds(service, acquisition, acquisition.positions(), FRAMES)


def test_frames_that_the_network_swallowed_are_sent_again(client, service):
    acquisition = arm(client)
    with (
        Relay(acquisition.status.stream) as relay,
        Diverted(relay, client, acquisition.status) as sender,
    ):
        sender.send(FRAMES[:100])
        until(lambda: acquisition.refresh().frames.stored == 100)
        relay.swallowing = True
        sender.send(FRAMES[100:200])
        until(lambda: FRAMES[199].tobytes() in relay.heard)
        relay.cut()
        relay.swallowing = False
        sender.send(FRAMES[200:])
    assert relay.heard.count(FRAMES[199].tobytes()) > 1
    assert acquisition.wait(60).state == "complete"
    assert_holds(service, acquisition, acquisition.positions(), FRAMES)


def test_frames_that_cannot_be_delivered_are_handed_back_and_can_be_sent_later(client, service):
    acquisition = arm(client)
    with Relay(acquisition.status.stream) as relay:
        relay.down = True
        sender = Diverted(relay, client, acquisition.status)
        sender.send(FRAMES)
        sender.timeout_s = 0.5
        with pytest.raises(FramesNotStoredError, match="300 frames") as failure:
            sender.finish()
    with acquisition.sender() as sender:
        for first, frames in failure.value.unconfirmed:
            sender.send(frames, first)
    acquisition.wait(60)
    assert_holds(service, acquisition, acquisition.positions(), FRAMES)


def test_a_cancel_reaches_the_loop_and_frames_already_exposed_are_kept(client):
    acquisition, stopped = arm(client), threading.Event()
    with acquisition.sender(on_stop=stopped.set) as sender:
        sender.send(FRAMES[:20])
        assert not sender.should_stop
        acquisition.cancel()
        assert stopped.wait(30) and sender.should_stop
        sender.send(FRAMES[20:25])
    status = acquisition.wait(60)
    assert (status.state, status.frames.stored) == ("cancelled", 25)


def test_a_loop_that_ends_early_is_warned_about(client):
    acquisition = arm(client)
    with acquisition.sender() as sender:
        sender.send(FRAMES[:20])
    with pytest.warns(UserWarning, match="20 of 300"):
        assert acquisition.wait(60).state == "incomplete"


def test_each_pass_of_a_series_has_its_own_sender(client, service):
    acquisition = arm(client, repeats=2)
    for number in (0, 1):
        with acquisition.sender(number) as sender:
            sender.send(FRAMES + number)
    assert acquisition.wait(60).frames.stored == 600
    assert_holds(service, acquisition, acquisition.positions(1), FRAMES + 1, pass_number=1)


def test_an_extension_continues_the_list(client, service):
    acquisition = arm(client)
    with acquisition.sender() as sender:
        sender.send(FRAMES)
    acquisition.wait(60)
    visited = acquisition.positions()
    acquisition.extend(count=30)
    with acquisition.sender() as sender:
        sender.send(FRAMES[:30] + 1)
    assert acquisition.wait(60).state == "complete"
    positions = np.concatenate([visited, acquisition.positions()])
    assert_holds(service, acquisition, positions, np.concatenate([FRAMES, FRAMES[:30] + 1]))


def test_what_is_no_frame_is_refused_and_spoils_nothing(client):
    acquisition = arm(client)
    with acquisition.sender() as sender:
        with pytest.raises(InputError, match="12x16"):
            sender.send(FRAMES[0].T)
        with pytest.raises(InputError, match="complex"):
            sender.send(FRAMES[0] * 1j)
        with pytest.raises(InputError, match="300"):
            sender.send(FRAMES[:2], first=299)
        sender.send(FRAMES)
    with pytest.raises(InputError, match="finished"):
        sender.send(FRAMES[0])
    assert acquisition.wait(60).state == "complete"
