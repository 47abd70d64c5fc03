import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from sparse4d import InputError
from sparse4d.drivers import DetectorError
from sparse4d.drivers._direct_electron.client import Client
from tests.drivers.vendors.bench import acquire, exposure_for
from tests.drivers.vendors.de_stand_in import BUFFER, PAUSES, direct_electron


def test_describing_only_reads():
    with direct_electron() as camera:
        described = camera.instrument.describe()
        assert not {Client.SET_PROPERTY, Client.START_ACQUISITION} & set(camera.commands)
        assert (described.sensor, described.hand_over) == ((32, 48), False)
        assert described.hardware.row_ms == pytest.approx(1 / 32)


def test_the_list_is_played_once_on_the_plans_grid_whatever_the_settings_say(capsys):
    with direct_electron(settings={"Scan - Repeats": 5, "Camera Name": "Renamed"}) as camera:
        exposure = exposure_for(camera.instrument, 7, band=(8, 12), binning=2)
        frames = acquire(camera, exposure)
        assert frames.shape == (7, 6, 24)
        np.testing.assert_array_equal(frames, camera.expected(exposure))
        np.testing.assert_array_equal(camera.positions, exposure.positions)
        wanted = {
            "Camera Name": "Renamed",
            "Scan - Size Y": 12,
            "Scan - Size X": 20,
            "Scan - Repeats": 1,
            "Scan - Trigger Source": "Camera (Before Frame)",
            "Scan - Camera Frames Per Point": 1,
            "Scan - Blank Beam When Not Scanning": "On",
            "Image Processing - Flip Vertically": "Off",
            "Exposure Mode": "Normal",
            "Frames Per Second": 200,
        }
        assert {name: camera.properties[name] for name in wanted} == wanted
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("attribute", "value", "error", "words"),
    [
        ("read_only", True, DetectorError, "read-only access"),
        ("place", "Retracted", DetectorError, "retracted and would record nothing"),
        ("refused", {Client.SET_SCAN_XY_ARRAY}, DetectorError, "refused the scan list"),
        ("row_quantum", 4, InputError, r"turns the band \[6, 8\] into \[4, 8\]"),
    ],
)
def test_the_beam_stays_off_unless_all_is_in_order(attribute, value, error, words):
    with direct_electron() as camera:
        setattr(camera, attribute, value)
        with pytest.raises(error, match=words):
            acquire(camera, exposure_for(camera.instrument, band=(6, 8)))
        assert Client.START_ACQUISITION not in camera.commands
        assert camera.instrument.exposed == 0


@pytest.mark.parametrize(
    ("command", "words"),
    [(Client.START_ACQUISITION, "refused to start"), (Client.GET_MOVIE_BUFFER, "refused to send")],
)
def test_a_refusal_that_deapi_hides_is_raised_and_stops_the_scan(command, words):
    with direct_electron() as camera:
        camera.refused = {command}
        with pytest.raises(DetectorError, match=words):
            acquire(camera, exposure_for(camera.instrument, 5000))
        assert not camera.is_active()


def test_delays_left_by_earlier_use_are_cleared():
    with direct_electron() as camera:
        camera.properties |= dict.fromkeys(PAUSES, 50_000)
        acquire(camera, exposure_for(camera.instrument))
        assert camera.unrecorded == 4  # the one buffer that precedes every scan


def test_unrecorded_points_are_refused_unless_the_settings_ask_for_them(caplog):
    with direct_electron() as camera:
        camera.properties[PAUSES[1]], camera.locked = 5000, {PAUSES[1]}
        with pytest.raises(DetectorError, match=r"16 unrecorded points .* 0\.08 s of beam"):
            acquire(camera, exposure_for(camera.instrument))
        assert Client.START_ACQUISITION not in camera.commands
    with direct_electron(settings={PAUSES[1]: 5000}) as camera:
        assert len(acquire(camera, exposure_for(camera.instrument))) == 4
        assert "16 unrecorded points" in caplog.text


def test_a_buffer_holds_a_tenth_of_a_second_and_grows_again_for_a_fast_run():
    with direct_electron() as camera:
        camera.properties[BUFFER] = 32
        for count, dwell_ms, frames in [(4, 40, 2), (40, 1, 32), (5, 1, 5)]:
            acquire(camera, exposure_for(camera.instrument, count, dwell_ms=dwell_ms))
            assert camera.properties[BUFFER] == frames


def test_a_buffer_that_stays_long_is_not_taken_for_silence():
    with direct_electron() as camera:
        camera.properties[BUFFER], camera.locked = 100, {BUFFER}
        run = camera.instrument.run(exposure_for(camera.instrument, dwell_ms=2, silence_s=20))
        with closing(run):
            next(run)
            series, _ = camera.instrument._detector._run
            # One buffer of unrecorded points, one of frames, and the dwell.
            patience_s = [series._patience_s(stopping) for stopping in (False, True)]
            assert patience_s == pytest.approx([20.402, 1.402])


def test_importing_deapi_leaves_logging_alone():
    code = (
        "import logging, sparse4d.drivers._direct_electron.client;"
        "print(logging.root.handlers, logging.root.level)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[] 30"
