"""What was written against commit 2893d40, or saved with it, still works. See `programs.py`."""

import json
import shutil
from pathlib import Path

import numpy as np
from typer.testing import CliRunner

from sparse4d import Optics, Settings
from sparse4d._measurement import Measurement
from sparse4d._readout import recorded_grid
from sparse4d.reconstruction._pipeline import analyse
from sparse4d.service._cli.main import application
from sparse4d.service._sweep import report
from tests.service.released import programs
from tests.service.released.surface import surface
from tests.service.sweep.sweeps import saved_points, scores

SAVED = Path(__file__).with_name("saved")


def run(arguments):
    done = CliRunner().invoke(application(), list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output


def test_no_name_argument_flag_or_route_has_gone():
    released = SAVED.with_name("surface.txt").read_text().splitlines()
    assert len(released) > 500 and not set(released) - set(surface())


def test_a_program_on_the_library_gets_the_same_images_or_better():
    result = programs.with_the_library()
    with np.load(SAVED / "images.npz") as released:
        assert set(released) <= set(result.images)
        for name in ("phase", "laadf", "com_y", "com_x"):
            assert np.std(result.images[name] - released[name]) < 0.05 * np.ptp(released[name])


def test_a_program_on_the_client(replaying):
    programs.with_the_client(replaying.url)


def test_a_saved_recovery_gives_the_images_that_it_gave():
    visited = programs.VISITED
    grid, positions = recorded_grid(programs.SENSOR), np.argwhere(visited)
    measurement = Measurement(programs.cube()[visited], positions, programs.SHAPE, grid)
    optics = Optics(**programs.OPTICS, centre=(4, 5), rotation_deg=0)
    with np.load(SAVED / "state.npz") as state, np.load(SAVED / "images.npz") as released:
        result = analyse(measurement, optics, Settings(correct=()), state=state)
        np.testing.assert_array_equal(result.learned()["dictionary"], state["dictionary"])
        for name in ("laadf", "abf", "com_y", "com_x"):
            error = np.abs(result.images[name] - released[name]).max()
            assert error < 1e-3 * np.ptp(released[name])


def test_the_command_writes_a_model_and_a_report_that_old_readers_can_read(tmp_path):
    programs.write_input(tmp_path)
    run(programs.commands(tmp_path)[0])
    with np.load(SAVED / "model.npz") as released, np.load(tmp_path / "out/model.npz") as model:
        for name, array in released.items():
            assert (model[name].ndim, model[name].dtype.kind) == (array.ndim, array.dtype.kind)
    old, new = (json.loads((at / "report.json").read_text()) for at in (SAVED, tmp_path / "out"))
    assert old.keys() <= new.keys() and old["calibration"].keys() <= new["calibration"].keys()
    assert old["units"].items() <= new["units"].items()


def test_an_old_sweep_resumes_without_new_work_and_says_that_it_is_old(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "_figures", lambda *_: ())
    programs.write_input(tmp_path)
    out = shutil.copytree(SAVED / "sweep", tmp_path / "sweep")
    points = saved_points(out)
    run(programs.commands(tmp_path)[1])
    assert saved_points(out) == points and scores(out) == scores(SAVED / "sweep")
    assert "an earlier version of sparse4d" in (out / "report.html").read_text("utf-8")
