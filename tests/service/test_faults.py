"""A drifting stage on the simulated detector, through the service."""

import numpy as np
import pytest

from sparse4d import Settings
from sparse4d.client import Client
from sparse4d.drivers._files import FileOptions, open_recording
from sparse4d.reconstruction._pipeline import analyse

DRIFT_PX = (3, -4)
PLAN = {
    "scan": {"shape": (80, 96), "ratio": 0.08, "dwell_ms": 0.5},
    "faults": {"drift_nm": [0.0108 * steps for steps in DRIFT_PX]},
}
QUICK = Settings(method="interpolate", correct=["drift"])


@pytest.fixture
def client(service):
    with Client(service.url) as client:
        yield client


def test_an_extension_is_registered_in_the_service_and_again_from_its_file(client, tmp_path):
    acquisition = client.acquire(PLAN, reconstruction=QUICK)
    assert "progressive" in acquisition.wait(120).calibration.unchecked["drift"]
    acquisition.extend(count=acquisition.status.frames.stored)
    found = acquisition.wait(120).calibration
    assert found.drift_px == pytest.approx(DRIFT_PX, abs=0.6)

    with open_recording(acquisition.download("frames.h5", tmp_path), FileOptions()) as recording:
        again = analyse(recording.measurement(), recording.optics, QUICK)
    assert again.report.calibration.drift_px == found.drift_px


def test_the_passes_of_a_series_are_registered_to_the_first(client):
    acquisition = client.acquire(PLAN, reconstruction=QUICK, repeats=2)
    assert acquisition.wait(120).calibration.pass_offset_px == pytest.approx(DRIFT_PX, abs=0.6)
    first, second = acquisition.stack("laadf")[:, 8:-8, 8:-8]
    assert np.corrcoef(first.ravel(), second.ravel())[0, 1] > 0.97
