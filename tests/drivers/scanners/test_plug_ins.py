"""The example generator; the suite that judges it; and the tables that name one."""

import pickle
import re
import sys
import threading
import tomllib
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest
from pydantic import create_model

from sparse4d import InputError
from sparse4d.drivers import Driver, ScannerInfo
from sparse4d.drivers import scanner_conformance as suite
from sparse4d.drivers._beam import Scanner
from sparse4d.drivers._instrument import equip
from sparse4d.drivers._nidaq.options import NidaqOptions
from sparse4d.drivers._registry import SCANNERS
from sparse4d.service._config_loading import load_config
from sparse4d.service._doctor import _scanner
from tests.drivers.vendors.bench import collect, exposure_for
from tests.drivers.vendors.de_stand_in import direct_electron
from tests.drivers.vendors.dectris_stand_in import dectris
from tests.drivers.vendors.test_third_party import install, install_example

ROOT = Path(__file__).parents[3]
DOCS = (ROOT / "docs" / "scan-generators.md").read_text(encoding="utf-8")
TABLES = re.search(r"```toml\n(.*?)```", DOCS, re.DOTALL)[1]


class Engine:
    model = "Acme 9"

    def __init__(self, fails_after=None):
        self.visited, self.blanked, self._fails_after = [], True, fails_after
        self._aborted, self._player = threading.Event(), None

    def upload(self, positions, shape, dwell_ms):
        self.list, self._dwell_s = positions.tolist(), dwell_ms / 1e3

    def run(self):
        self.blanked, self._aborted = False, threading.Event()
        self._player = threading.Thread(target=self._play, daemon=True)
        self._player.start()

    def _play(self):
        fails_after, self._fails_after = self._fails_after, None
        for count, position in enumerate(self.list):
            if count == fails_after:
                self.on_error("it ran dry")
            if count == fails_after or self._aborted.wait(self._dwell_s):
                return
            self.visited.append(position)

    def abort(self):
        self._aborted.set()
        if self._player:
            self._player.join()

    def blank(self):
        self.blanked = True


@pytest.fixture
def rig_of(tmp_path, monkeypatch):
    install_example(tmp_path, "sparse4d.scan_generators", {"odd": "acme_scan:Options"})
    monkeypatch.syspath_prepend(tmp_path)
    engines = {"A17": Engine()}
    monkeypatch.setitem(sys.modules, "acme_sdk", SimpleNamespace(Engine=engines.get))

    def rig_of(kind):
        @contextmanager
        def open_rig(fails_after):
            engine = engines["A17"] = kind(fails_after)
            driver, options = SCANNERS.read("acme", {"serial": "A17"})
            seen = {"visited": engine.visited.copy, "is_blanked": lambda: engine.blanked}
            yield SimpleNamespace(driver=driver, options=options, play=lambda _: None, **seen)

        return open_rig

    yield rig_of
    sys.modules.pop("acme_scan", None)


@pytest.mark.parametrize("check", suite.CHECKS)
def test_the_documented_generator_conforms(rig_of, check):
    check(rig_of(Engine))


def _then(method, more):
    return lambda self, *given: (method(self, *given), more(self))[0]


@pytest.mark.parametrize(
    ("flaw", "check", "words"),
    [
        ({"upload": _then(Engine.upload, Engine.run)}, 0, "the beam is on after"),
        ({"upload": _then(Engine.upload, lambda self: self.list.reverse())}, 1, "the beam went to"),
        ({"blank": lambda self: None}, 2, "the beam is on after a stop"),
        ({"abort": lambda self: None}, 2, "the scan goes on after a stop"),
        ({"model": property(lambda self: self.abort() or "")}, 4, "ended another's scan"),
        ({"on_error": property(lambda _: str, lambda *_: None)}, 6, "report_failure"),
    ],
)
def test_the_suite_finds_a_flaw(rig_of, monkeypatch, flaw, check, words):
    if check in (4, 6):  # these are found by waiting in vain
        monkeypatch.setattr(suite, "_PATIENCE_S", 1.5)
    with pytest.raises(AssertionError, match=words):
        suite.CHECKS[check](rig_of(type("Flawed", (Engine,), flaw)))


def load(folder, text):
    (folder / "a.toml").write_text(text)
    return load_config(folder / "a.toml")


def test_the_doctor_asks_a_plug_in_and_says_that_nobody_uses_it(rig_of, tmp_path):
    config = load(tmp_path, "[scanners.A]\ndriver = 'acme'\nserial = 'A17'")
    assert _scanner(config, "A") == (
        "Acme 9. The generator is the clock. It settles for 0.02 ms. "
        'No detector uses it: write scanner = "A" in one\'s table.'
    )


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('scanner = "ni"', 'scanner = "in"', r"add \[scanners.in\], or choose one of ni"),
        ('"nidaq"', '"nidac"', "scanners.ni: there is no driver 'nidac'; choose one of acme, nid"),
        ('"nidaq"', '"odd"', "must name a sparse4d.drivers.ScannerDriver"),
        ("x_volts = [3, -3]", "", "scanners.ni: x_volts: Field required"),
        ("blanker_line = 1", "blanker_line = true", "blanker_line takes a number"),
        ('"merlin"', '"external"', "detectors.merlin never moves a beam"),
        ('merlin]\ndriver = "merlin"', "simulated]", "detectors.simulated never moves a beam"),
        ("[scanners.ni]", "[scanner.ni]", r"write scanners as a table, \[scanners.NAME\]"),
        ("[scanners.ni]", "[scanners]", r"give each table a name, as in \[scanners.NAME\]"),
        ("host =", "hots =", r"write host under \[microscope\]"),
        ('"temscript"', '"jeol"', "microscope.driver: Input should be 'temscript'"),
        ('host = "192.0.2.20"', "port = true", "microscope.port takes a number"),
    ],
)
def test_a_wrong_table_says_why(rig_of, tmp_path, old, new, words):
    with pytest.raises(InputError, match=words):
        load(tmp_path, TABLES.replace(old, new))


def test_a_remote_drivers_generator_need_not_be_installed_here(tmp_path):
    remote = "[detectors.a]\ndriver = 'x'\nremote = true\nscanner = 's'\n"
    for table in ("", "[scanners.s]\ndriver = 'elsewhere'"):
        assert load(tmp_path, remote + table).detectors["a"].scanner == "s"


def test_a_camera_driver_keeps_an_option_of_its_own_that_is_called_scanner(tmp_path, monkeypatch):
    driver = Driver(create_model("Options", scanner=str), None)
    monkeypatch.setitem(sys.modules, "acme_old", SimpleNamespace(DRIVER=driver))
    install(tmp_path, "sparse4d.detectors", {"old": "acme_old:DRIVER"})
    monkeypatch.syspath_prepend(tmp_path)
    old = load(tmp_path, "[detectors.a]\ndriver = 'old'\nscanner = 'COM 3'").detectors["a"]
    assert (old.scanner, old.options) == (None, {"scanner": "COM 3"})


@pytest.mark.parametrize(
    ("open_camera", "clock"),
    [
        (dectris, "generator"),
        (partial(dectris, trigger="ints"), "camera"),
        (direct_electron, "camera"),
    ],
)
def test_a_generator_pairs_with_each_vendors_camera(open_camera, clock):
    calls = []

    def load(exposure):
        calls.append("load")
        camera.positions = pickle.loads(pickle.dumps(exposure)).positions

    def start():
        calls.append(f"start after {camera.sent} frames")
        camera.play(exposure)

    with open_camera() as camera:
        generator = SimpleNamespace(load=load, start=start, stop=partial(calls.append, "stop"))
        equip(camera.instrument, Scanner(generator, lambda: ScannerInfo(clock=clock)), None)
        exposure = exposure_for(camera.instrument)
        frames = collect(camera.instrument, exposure)
        assert (frames == camera.expected(exposure)).all() and not camera.is_active()
    assert calls[:4] == ["stop", "load", "start after 0 frames", "stop"]


def test_a_scanners_name_keeps_its_case_and_takes_variables(tmp_path, monkeypatch):
    monkeypatch.setenv("SPARSE4D_SCANNERS__NI_CARD__SETTLE_US", "7")
    text = TABLES.replace('"ni"', '"NI-Card"').replace("scanners.ni", "Scanners.NI-Card")
    assert NidaqOptions(**load(tmp_path, text).scanners["NI-Card"].options).settle_us == 7


def test_the_example_shows_every_option_with_its_default():
    path = ROOT / "examples" / "config" / "nidaq.toml"
    given = NidaqOptions(**load_config(path).scanners["ni"].options)
    table = path.read_text().partition("[scanners.ni]")[2].partition("\n[microscope]")[0]
    shown = tomllib.loads(re.sub(r"(?m)^# (\w+ = )", r"\1", table))
    assert shown.keys() == {"driver", *NidaqOptions.model_fields}
    for name in shown.keys() - {"driver", "clock", "host", *given.model_fields_set}:
        assert shown[name] == (list(given.park) if name == "park_volts" else getattr(given, name))
