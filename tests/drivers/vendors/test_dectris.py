import cbor2
import numpy as np
import pytest
import zmq

from sparse4d import InputError
from sparse4d.drivers import DetectorError, SilenceError
from sparse4d.drivers._dectris import compression, stream
from sparse4d.drivers._dectris.messages import StreamV1, StreamV2
from sparse4d.drivers._series import BadFrameError
from tests.drivers.vendors.bench import acquire, collect, exposure_for, pattern
from tests.drivers.vendors.dectris_stand_in import (
    as_cbor,
    as_json,
    dectris,
    hdf5_chunk,
    v1_image,
    v2_array,
    v2_image,
)


def decode(version, parts, shape):
    parser = StreamV1() if version == "v1" else StreamV2()
    [image] = filter(None, map(parser.parse, parts))
    return image.number, image.pixels(shape, None)


@pytest.mark.parametrize("dtype", ["<u1", "<u2", "<u4"])
@pytest.mark.parametrize("packing", ["bslz4", "lz4", "none"])
@pytest.mark.parametrize(("version", "image"), [("v1", v1_image), ("v2", v2_image)])
def test_every_encoding_gives_the_pixels_back(version, image, packing, dtype):
    # Several blocks, a short last one, and three pixels that are left over.
    pixels = pattern((1, 2), (97, 131), np.iinfo(dtype).max - 2).astype(dtype)
    pixels[:40] //= 64
    number, decoded = decode(version, image(3, 7, pixels, packing), pixels.shape)
    assert (number, decoded.dtype) == (7, pixels.dtype)
    np.testing.assert_array_equal(decoded, pixels)


@pytest.mark.parametrize(("count", "block"), [(5, 0), (8, 0), (100, 16), (4096, 0), (4099, 512)])
def test_blocks_of_any_size_agree_with_the_hdf5_filters(count, block):
    values = (np.arange(count) // 9 * 257).astype("<u2")
    shuffled, plain = (hdf5_chunk(values, algorithm, block) for algorithm in ("bslz4", "lz4"))
    assert compression.inflate_bslz4(shuffled, values.nbytes, 2) == values.tobytes()
    assert compression.inflate_framed_lz4(plain, values.nbytes) == values.tobytes()


def test_the_named_channel_is_kept():
    low, high = np.full((2, 8), 9, "<u2"), np.full((2, 8), 4, "<u2")
    data = {"threshold_1": v2_array(low), "threshold_2": v2_array(high)}
    message = as_cbor(type="image", series_id=1, image_id=0, data=data)
    assert StreamV2().parse(message).pixels((2, 8), None).max() == 9
    assert StreamV2("threshold_2").parse(message).pixels((2, 8), None).max() == 4
    with pytest.raises(BadFrameError, match="choose one of threshold_1, threshold_2"):
        StreamV2("difference").parse(message)


def test_a_frame_that_claims_to_be_huge_is_refused_unread():
    array = cbor2.CBORTag(40, [[2**30, 2**30], cbor2.CBORTag(70, b"")])
    message = as_cbor(type="image", series_id=1, image_id=0, data={"threshold_1": array})
    with pytest.raises(BadFrameError, match="1073741824x1073741824 frames, but the plan needs 2x8"):
        decode("v2", [message], (2, 8))


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_masked_and_saturated_pixels_are_marked_and_not_counted(version):
    with dectris(stream=version) as camera:
        camera.cutoff = 5000
        camera.defects = {(0, 1): 65535, (2, 3): 65534, (4, 5): 5001, (6, 7): 5000}
        exposure = exposure_for(camera.instrument)
        expected = camera.expected(exposure)
        expected[:, [0, 2, 4, 6], [1, 3, 5, 7]] = [65535, 65535, 65535, 5000]
        np.testing.assert_array_equal(acquire(camera, exposure), expected)
        assert camera.config["pixel_mask_applied"]
        assert not camera.config["mask_to_zero"]


@pytest.mark.parametrize(
    ("trigger", "images", "triggers"), [("exts", 1, 4), ("exte", 1, 4), ("ints", 4, 1)]
)
def test_the_detector_is_set_up_for_the_list(trigger, images, triggers):
    settings = {"threshold_energy": 9000.0}
    with dectris(trigger=trigger, settings=settings, config={"threshold_energy": 1.0}) as camera:
        described = camera.instrument.describe()
        assert camera.writes == []
        assert described.hand_over == (trigger != "ints")
        assert (described.sensor, described.hardware.binning) == ((48, 48), (2,))
        assert described.hardware.row_ms == pytest.approx(0.002)
        acquire(camera, exposure_for(camera.instrument, dwell_ms=2))
        config = camera.config
        assert (config["nimages"], config["ntrigger"]) == (images, triggers)
        assert (config["format"], config["threshold_energy"]) == ("cbor", 9000)
        assert 1.99e-3 < config["count_time"] <= config["frame_time"] <= 2e-3
        assert ("trigger" in camera.writes) == (trigger == "ints")


@pytest.mark.parametrize(("rows_for", "size"), [(lambda n: 2 * n + 2, 9), (lambda n: n, 20)])
def test_a_band_is_read_as_the_smallest_centred_one_that_holds_it(rows_for, size):
    with dectris(roi_bit_depth=8) as camera:
        camera.rows_for = rows_for
        exposure = exposure_for(camera.instrument, band=(14, 12))
        frames = acquire(camera, exposure)
        np.testing.assert_array_equal(frames[1], pattern(exposure.positions[1], (48, 48))[14:34])
        assert (camera.config["roi_y_size"], camera.config["roi_bit_depth"]) == (size, 8)


def test_an_old_detector_falls_back_to_stream_v1():
    with dectris() as camera:
        camera.get = lambda key, get=camera.get: None if key == "format" else get(key)
        exposure = exposure_for(camera.instrument)
        np.testing.assert_array_equal(acquire(camera, exposure), camera.expected(exposure))
        assert camera.config["format"] == "legacy"


@pytest.mark.parametrize(("state", "remedy"), [("error", "initialize"), ("ready", "disarm")])
def test_a_detector_left_in_a_bad_state_is_put_right_first(state, remedy):
    with dectris() as camera:
        camera.state = state
        assert len(acquire(camera, exposure_for(camera.instrument))) == 4
        assert camera.writes[0] == remedy


def test_a_whole_stale_series_in_the_queue_is_skipped():
    with dectris(stream="v1") as camera:
        stale, arm = np.ones((48, 48), "<u2"), camera._arm

        def arm_behind_a_backlog():
            camera.send([as_json(htype="dheader-1.0", series=39, header_detail="none")])
            camera.send(v1_image(39, 0, stale))
            camera.send([as_json(htype="dseries_end-1.0", series=39)])
            arm()
            camera.send(v1_image(39, 1, stale))

        camera._arm = arm_behind_a_backlog
        exposure = exposure_for(camera.instrument)
        np.testing.assert_array_equal(acquire(camera, exposure), camera.expected(exposure))


def test_a_readout_slower_than_the_estimate_is_refused_before_arming():
    with dectris() as camera:
        camera.overhead_s = 4e-3
        with pytest.raises(InputError, match=r"raise the dwell to at least 4\.012 ms"):
            acquire(camera, exposure_for(camera.instrument, dwell_ms=1, band=(21, 6)))
        assert "arm" not in camera.writes


@pytest.mark.parametrize("key", ["ntrigger", "arm", "trigger"])
def test_a_refusal_is_passed_on_and_leaves_the_detector_idle(key):
    with dectris(trigger="ints" if key == "trigger" else "exts") as camera:
        camera.refused = {key}
        with pytest.raises(DetectorError, match=f"refused .*{key}.*not today"):
            acquire(camera, exposure_for(camera.instrument))
        assert not camera.is_active()


def test_a_hand_over_that_nobody_takes_up_disarms():
    with dectris() as camera:
        with pytest.raises(SilenceError, match="check that the scan was started"):
            collect(camera.instrument, exposure_for(camera.instrument, armed_s=0.1))
        assert camera.writes[-2:] == ["arm", "disarm"]


def test_a_burst_is_taken_off_the_socket_in_order_up_to_a_limit_in_bytes(monkeypatch):
    monkeypatch.setattr(stream, "QUEUE_BYTES", 10 * (1000 + stream.PART_OVERHEAD_BYTES))
    with (
        zmq.Context() as context,
        context.socket(zmq.PUSH) as push,
        context.socket(zmq.PULL) as pull,
    ):
        push.bind("inproc://burst")
        pull.connect("inproc://burst")
        for number in range(12):
            push.send(bytes([number]) * 1000)
        backlog = stream._Backlog(pull)
        assert backlog.pop()[0] == 0
        assert pull.recv(zmq.NOBLOCK)[0] == 10
        assert [backlog.pop()[0] for _ in range(10)] == [*range(1, 10), 11]
