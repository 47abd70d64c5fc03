"""The example driver, found through its package's entry point."""

import queue
import shutil
import sys
import tomllib
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest

from sparse4d import InputError
from sparse4d.drivers import conformance, open_instrument
from tests.drivers.vendors.bench import StandIn

PLUG_INS = Path(__file__).parents[3] / "examples" / "plug_ins"


def install_example(folder, group, more_points):
    project = tomllib.loads((PLUG_INS / "pyproject.toml").read_text("utf-8"))["project"]
    install(folder, group, project["entry-points"][group] | more_points)
    for module in PLUG_INS.glob("*.py"):
        shutil.copy(module, folder)


def install(folder, group, points):
    """Leave in `folder` what an installer leaves of a package with these entry points."""
    (record := folder / "acme_camera-1.0.dist-info").mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: acme-camera\nVersion: 1.0\n")
    lines = [f"[{group}]", *(f"{name} = {target}" for name, target in points.items())]
    (record / "entry_points.txt").write_text("\n".join(lines))


class Acme(StandIn):
    shape = (6, 9)

    def arm(self, frames, dwell_ms):
        self.armed, self._buffer = True, queue.SimpleQueue()

    def disarm(self):
        if self.armed:
            self.halt()
            self._buffer.put(None)

    def read(self, timeout_s):
        try:
            frame = self._buffer.get(timeout=timeout_s)
        except queue.Empty:
            raise TimeoutError from None
        if isinstance(frame, Exception):
            raise frame
        return frame

    def play(self, exposure):
        self.start_scan(exposure.positions, exposure.dwell_ms / 1e3)

    def send_frame(self, number, counts):
        self._buffer.put(SimpleNamespace(number=number, pixels=counts.astype("<u2")))

    def hang_up(self):
        self._buffer.put(ConnectionError())


@pytest.fixture
def open_rig(tmp_path, monkeypatch):
    broken = {"gone": "acme_gone:DRIVER", "odd": "acme_camera:Options"}
    install_example(tmp_path, "sparse4d.detectors", broken)
    monkeypatch.syspath_prepend(tmp_path)
    cameras = {}
    monkeypatch.setitem(sys.modules, "acme_sdk", SimpleNamespace(Camera=cameras.pop))

    @contextmanager
    def open_rig(fault):
        camera = cameras["A17"] = Acme(fault, Acme.shape)
        camera.connect("acme", {"serial": "A17"})
        yield camera

    yield open_rig
    sys.modules.pop("acme_camera", None)


@pytest.mark.parametrize("check", conformance.CHECKS)
def test_the_documented_driver_conforms(open_rig, check):
    check(open_rig)


@pytest.mark.parametrize(
    ("driver", "words"),
    [
        ("acme", r"serial: Field required \(the acme driver takes serial\)"),
        ("acne", "no driver 'acne'; choose one of acme, dectris"),
        ("gone", r"does not load \(No module named 'acme_gone'\); reinstall"),
        ("odd", "acme_camera:Options must name a sparse4d.drivers.Driver"),
    ],
)
def test_a_driver_that_cannot_be_used_says_why(open_rig, driver, words):
    with pytest.raises(InputError, match=words):
        open_instrument(driver, {})
