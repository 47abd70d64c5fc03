from functools import partial
from pathlib import Path

import numpy as np
import pytest

from sparse4d.drivers import open_instrument
from sparse4d.drivers._registry import BUILT_IN
from sparse4d.service._config_loading import load_config
from tests.drivers.vendors.bench import HOST, acquire, exposure_for
from tests.drivers.vendors.de_stand_in import direct_electron
from tests.drivers.vendors.dectris_stand_in import dectris
from tests.drivers.vendors.merlin_stand_in import merlin

ROOT = Path(__file__).parents[3]
VENDORS = sorted(BUILT_IN.keys() - {"simulated"})
COUNT_RATE = "countrate_correction_applied"
EXAMPLES = {
    "dectris": (partial(dectris, config={COUNT_RATE: False}), "arina", "config", COUNT_RATE, True),
    "merlin": (merlin, "merlin", "settings", "THRESHOLD0", "40"),
    "direct-electron": (direct_electron, "celeritas", "properties", "Autosave Movie", "Off"),
}


@pytest.mark.parametrize("driver", VENDORS)
def test_the_example_runs_its_camera_once_it_has_the_address(driver, monkeypatch):
    rig, name, state, setting, value = EXAMPLES[driver]
    with rig() as camera:
        for key, address in camera.table.items():
            monkeypatch.setenv(f"SPARSE4D_DETECTORS__{name}__{key}".upper(), str(address))
        config = load_config(ROOT / "examples" / "config" / f"{driver}.toml")
        detector = config.detectors[name]
        assert (detector.options["host"], config.optics.voltage_kv) == (HOST, 200)
        camera.instrument = open_instrument(detector.driver, detector.options)
        exposure = exposure_for(camera.instrument, dwell_ms=detector.dwell_ms)
        np.testing.assert_array_equal(acquire(camera, exposure), camera.expected(exposure))
        assert getattr(camera, state)[setting] == value
