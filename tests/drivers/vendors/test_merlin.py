import numpy as np
import pytest

from sparse4d import InputError
from sparse4d.drivers import DetectorError, SilenceError
from sparse4d.drivers._merlin import protocol
from tests.drivers.vendors.bench import acquire, closed_port, exposure_for, pattern
from tests.drivers.vendors.merlin_stand_in import frame_body, merlin, message


def test_a_request_counts_the_comma_before_its_body():
    assert protocol.encode("CMD,STARTACQUISITION") == b"MPX,0000000021,CMD,STARTACQUISITION"


@pytest.mark.parametrize(
    ("depth", "dtype", "saturation"),
    [(1, "|u1", None), (6, "|u1", 63), (12, "<u2", 4095), (24, "<u4", 2**24 - 1)],
)
def test_every_counter_depth(depth, dtype, saturation):
    with merlin(counter_depth=depth) as camera:
        described = camera.instrument.describe()
        assert all(request.startswith("GET,") for request in camera.requests)
        assert (described.dtype, described.saturation_counts) == (dtype, saturation)
        exposure = exposure_for(camera.instrument, dwell_ms=described.dwell_ms)
        frames = acquire(camera, exposure)
        assert (frames.dtype.str, camera.depth) == (dtype, depth)
        np.testing.assert_array_equal(frames, camera.expected(exposure))
        assert camera.settings["CONTINUOUSRW"] == ("0" if depth == 24 else "1")


@pytest.mark.parametrize(("continuous", "count_ms"), [(True, 5), (False, 5 - 0.8192)])
def test_a_position_lasts_as_long_as_the_plan_says(continuous, count_ms):
    with merlin(continuous=continuous, settings={"threshold0": 40.0}) as camera:
        acquire(camera, exposure_for(camera.instrument, dwell_ms=5))
        settings = {name: float(value) for name, value in camera.settings.items()}
        assert (settings["ACQUISITIONTIME"], settings["ACQUISITIONPERIOD"]) == (count_ms, 5)
        assert (settings["NUMFRAMESTOACQUIRE"], settings["NUMFRAMESPERTRIGGER"]) == (4, 1)
        assert (settings["TRIGGERSTART"], settings["THRESHOLD0"]) == (1, 40)


@pytest.mark.parametrize(
    ("options", "count_ms"),
    [({"trigger_margin": 0.02}, 4.9), ({"settings": {"TriggerStop": 1}}, 2.5)],
)
def test_a_clock_that_runs_fast_loses_no_trigger(options, count_ms):
    with merlin(**options) as camera:
        camera.clock_gap = 0.99
        exposure = exposure_for(camera.instrument, dwell_ms=5)
        np.testing.assert_array_equal(acquire(camera, exposure), camera.expected(exposure))
        assert float(camera.settings["ACQUISITIONTIME"]) == count_ms


def test_without_a_margin_a_fast_clock_ends_with_advice_to_set_one():
    with merlin() as camera:
        camera.clock_gap = 0.99
        with pytest.raises(SilenceError, match=r"missed triggers .* `trigger_margin`"):
            acquire(camera, exposure_for(camera.instrument, 2, silence_s=0.1))


@pytest.mark.parametrize(("trigger", "frame_ms"), [("rising", 1.024), ("internal", 0.8192)])
def test_the_shortest_frame_includes_the_margin(trigger, frame_ms):
    with merlin(trigger=trigger, trigger_margin=0.2) as camera:
        assert 256 * camera.instrument.describe().hardware.row_ms == pytest.approx(frame_ms)


@pytest.mark.parametrize("obeys", [True, False])
def test_reduced_rows_are_the_bottom_of_the_frame(obeys, caplog):
    with merlin(trigger="internal") as camera:
        camera.obeys_rows = obeys
        exposure = exposure_for(camera.instrument, band=(200, 40))
        frames = acquire(camera, exposure)
        np.testing.assert_array_equal(frames[2], pattern((2, 14), (256, 256), 4096)[192:])
        assert ("ignored ROIROWS" in caplog.text) != obeys


def test_a_quad_offers_no_band():
    with merlin(sensor=(514, 514)) as camera:
        assert camera.instrument.describe().hardware.bands == ()
        exposure = exposure_for(camera.instrument, 2, band=(0, 64))
        np.testing.assert_array_equal(acquire(camera, exposure), camera.expected(exposure))


def test_what_waits_on_the_data_socket_is_not_taken_for_this_run():
    with merlin() as camera:
        exposure = exposure_for(camera.instrument)
        stale = message(frame_body(0, np.ones((256, 256))))
        camera.backlog = b"noise" + message(b"HDR,End") + stale + stale[:5000]
        np.testing.assert_array_equal(acquire(camera, exposure), camera.expected(exposure))


@pytest.mark.parametrize(
    ("setting", "dwell_ms", "error", "words"),
    [
        ({"ENABLECOUNTER1": 2}, 5, DetectorError, "several frames for each position"),
        ({"COLOURMODE": 1}, 5, DetectorError, "several frames for each position"),
        ({"COUNTERDEPTH": 24}, 1, InputError, "blind for the 1.64 ms"),
        ({}, 1, InputError, "raise the dwell to at least 3 ms"),
    ],
)
def test_a_run_that_would_waste_dose_is_refused_unarmed(setting, dwell_ms, error, words):
    with merlin(camera_settings=setting) as camera:
        camera.shortest_period_ms = 3
        with pytest.raises(error, match=words):
            acquire(camera, exposure_for(camera.instrument, dwell_ms=dwell_ms))
        assert "CMD,STARTACQUISITION" not in camera.requests


def test_describing_leaves_the_data_port_to_an_acquisition_in_progress():
    with closed_port() as port, merlin(data_port=port) as camera:
        camera.settings["DETECTORSTATUS"] = 1
        assert camera.instrument.describe().sensor == (256, 256)
        camera.settings["DETECTORSTATUS"] = 0
        with pytest.raises(DetectorError, match="cannot reach Merlin's data port"):
            camera.instrument.describe()


def test_a_refusal_is_passed_on():
    with merlin() as camera:
        camera.refused = {"TRIGGERSTART"}
        with pytest.raises(DetectorError, match="SET,TRIGGERSTART,1: the value is out of range"):
            acquire(camera, exposure_for(camera.instrument))


@pytest.mark.parametrize(
    ("name", "count", "shape"),
    [
        ("001_4x2_6bit", 8, (256, 256)),
        ("002_4x2_6bit_roi128", 8, (128, 256)),
        ("003_merlin_test_roi_sig256x64_nav4x2_hot_pixel_52x_39y", 8, (64, 256)),
        ("Single_9_Frame_CounterDepth_12_Rows_256", 9, (256, 256)),
        ("Quad_9_Frame_CounterDepth_6_Rows_256", 9, (512, 512)),
    ],
)
def test_real_frames_read_as_rosettasciio_reads_them(test_data, name, count, shape):
    from rsciio.quantumdetector import file_reader

    path = test_data / "vendor" / "merlin" / f"{name}.mib"
    assert protocol.announced_frames(path.with_suffix(".hdr").read_bytes()) == count
    bodies = np.fromfile(path, np.uint8).reshape(count, -1)
    numbers, frames = zip(*(protocol.parse_frame(body.tobytes()) for body in bodies), strict=True)
    assert numbers == tuple(range(count))
    theirs = file_reader(str(path), navigation_shape=(count, 1))[0]["data"].reshape(count, *shape)
    np.testing.assert_array_equal(np.array(frames), theirs)


def test_raw_mode_is_refused_by_name(test_data):
    path = test_data / "vendor" / "merlin" / "Single_9_Frame_CounterDepth_1_Rows_256RAW.mib"
    with pytest.raises(DetectorError, match="R64 pixels; turn its RAW mode off"):
        protocol.parse_frame(path.read_bytes()[: path.stat().st_size // 9])
