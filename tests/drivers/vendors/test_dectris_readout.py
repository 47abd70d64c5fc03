"""Binning, the frame time, the start message, the stream's own link, and dropped frames."""

import sys
from dataclasses import replace

import numpy as np
import pytest

from sparse4d import Plan, Readout, Scan
from sparse4d._plan import estimate
from sparse4d.drivers import DetectorError, SilenceError, open_instrument
from tests.drivers.vendors.bench import acquire, collect, exposure_for, pattern, read_out
from tests.drivers.vendors.dectris_stand_in import dectris

BY_ROI, BY_MODE = {"roi_mode": "merge2x2"}, {"binning_mode": "2x2"}


def frame_us(described, **readout):
    scan = Scan(shape=(4, 5), ratio=0.5, dwell_ms=1e-3)
    costed = estimate(Plan(scan=scan, readout=Readout(**readout), sensor=(48, 48)), described)
    return 1e6 * costed.seconds / costed.frames


@pytest.mark.parametrize("left_binned", [BY_ROI, BY_MODE])
def test_either_key_bins_in_a_quarter_of_the_time_and_is_undone(left_binned):
    with dectris(config=left_binned) as camera:
        described = camera.instrument.describe()
        assert (described.sensor, described.hardware.binning) == ((48, 48), (2,))
        assert [frame_us(described), frame_us(described, binning=2)] == pytest.approx([96, 24])
        for binning, dwell_ms, side in [(1, 0.096, 48), (2, 0.024, 24), (1, 0.096, 48)]:
            exposure = exposure_for(camera.instrument, dwell_ms=dwell_ms, binning=binning)
            frames = acquire(camera, exposure)
            assert frames.shape == (4, side, side)
            np.testing.assert_array_equal(frames, camera.expected(exposure))


def test_a_narrow_band_does_not_make_the_whole_sensor_look_slow():
    with dectris() as camera:
        camera.overhead_s = 104e-6
        acquire(camera, exposure_for(camera.instrument, band=(21, 6)))
        assert frame_us(camera.instrument.describe()) == pytest.approx(200)


@pytest.mark.parametrize(
    ("mode", "options"),
    [
        ("disabled", {"settings": BY_MODE}),
        ("2x2", {"settings": BY_MODE}),
        ("2x2", {"sensor": (24, 24)}),
    ],
)
def test_binning_that_the_options_fix_makes_a_smaller_sensor(mode, options):
    with dectris(config={"binning_mode": mode}, **options) as camera:
        described = camera.instrument.describe()
        assert (described.sensor, described.hardware.binning) == ((24, 24), ())
        frames = acquire(camera, exposure_for(camera.instrument))
        np.testing.assert_array_equal(frames[0], read_out(pattern((0, 0), (48, 48)), 0, 48, 2))


def test_a_setting_that_changes_the_shape_is_named_before_arming():
    with dectris(settings=BY_ROI) as camera:
        with pytest.raises(DetectorError, match=r"24x24 pixels.*take roi_mode out of `settings`"):
            acquire(camera, exposure_for(camera.instrument))
        assert "arm" not in camera.writes


@pytest.mark.parametrize(
    ("options", "announces", "words"),
    [
        ({"stream": "v1"}, {"x_pixels_in_detector": 24}, "48x24 frames, but the plan needs 48x48"),
        ({}, {"image_size_y": 24}, "24x48 frames, but the plan needs 48x48"),
        ({}, {"number_of_images": 3}, "3 frames, but the list has 4"),
        ({"channel": "difference"}, {}, "no channel difference; choose one of threshold_1"),
    ],
)
def test_a_start_message_that_disagrees_keeps_the_beam_off(options, announces, words):
    with dectris(**options) as camera:
        camera.announces = announces
        with pytest.raises(DetectorError, match=words):
            acquire(camera, exposure_for(camera.instrument))
        assert (camera.sent, camera.instrument.exposed, camera.is_active()) == (0, 0, False)


@pytest.mark.skipif(sys.platform == "darwin", reason="macOS has only one loopback address")
def test_the_stream_may_have_an_address_of_its_own():
    with dectris(stream_host="127.0.0.2") as camera:
        exposure = exposure_for(camera.instrument)
        np.testing.assert_array_equal(acquire(camera, exposure), camera.expected(exposure))
        without = {
            key: camera.table[key] for key in camera.table.keys() - {"stream_host", "driver"}
        }
        with pytest.raises(DetectorError, match="cannot reach the detector's stream"):
            open_instrument("dectris", without).describe()


@pytest.mark.parametrize(
    ("triggers", "words"),
    [
        (6, "took every frame but dropped 3, so the others lie at their right positions"),
        (5, "counts 2 dropped frames, .* missed triggers and later frames lie at wrong positions"),
    ],
)
def test_dropped_frames_are_told_from_missed_triggers(triggers, words):
    with dectris() as camera:
        camera.drops = {1, 4, 5}
        exposure = exposure_for(camera.instrument, 6, silence_s=0.5)

        def play():
            camera.play(replace(exposure, positions=exposure.positions[:triggers]))
            camera._scan.join()

        with pytest.raises(SilenceError, match=words):
            list(camera.instrument.run(exposure, play))


def test_a_disarm_that_was_refused_at_a_cancel_is_tried_again():
    with dectris() as camera:

        def cancel():
            camera.refused = {"disarm"}
            camera.instrument._detector.stop()
            camera.refused = set()

        collect(camera.instrument, exposure_for(camera.instrument, silence_s=0.1), cancel)
        assert (camera.writes.count("disarm"), camera.is_active()) == (2, False)
