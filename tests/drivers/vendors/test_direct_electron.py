import subprocess
import sys

import numpy as np
import pytest

from sparse4d import InputError
from sparse4d.drivers import DetectorError
from sparse4d.drivers._direct_electron.client import Client
from tests.drivers.vendors.bench import acquire, exposure_for
from tests.drivers.vendors.de_stand_in import direct_electron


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
        ("answers_stop", False, DetectorError, "does not confirm a stop"),
        ("refused", {Client.SET_SCAN_XY_ARRAY}, DetectorError, "refused the scan list"),
        ("row_quantum", 4, InputError, r"turns the band \[6, 8\] into \[4, 8\]"),
    ],
)
def test_the_beam_stays_off_unless_all_is_in_order(attribute, value, error, words):
    with direct_electron(timeout_s=0.5 if attribute == "answers_stop" else 30) as camera:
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


def test_importing_deapi_leaves_logging_alone():
    code = (
        "import logging, sparse4d.drivers._direct_electron.client;"
        "print(logging.root.handlers, logging.root.level)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[] 30"
