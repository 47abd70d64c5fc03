"""cube.emd and frames.h5: what they hold, and that they open again without a flag."""

import json
import shutil
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sparse4d import InputError, Optics, __version__
from sparse4d.drivers._files import open_recording
from sparse4d.service._outputs import cube as cube_module
from sparse4d.service._outputs.cube import write_cube
from sparse4d.service._outputs.frames import PassFrames, write_frames
from tests.service.outputs.results import CUBE, KNOWN, POSITIONS, PROVENANCE, result


@pytest.mark.parametrize(("frames_at_once", "most"), [(1, 1), (3, 3), (9, 8), (100, 12)])
def test_a_cube_is_written_in_pieces(tmp_path, monkeypatch, frames_at_once, most):
    monkeypatch.setattr(cube_module, "PIECE_BYTES", frames_at_once * CUBE[0, 0].nbytes)
    recovered, asked, progress = result(), [], []
    recovered.patterns = lambda positions: asked.append(len(positions)) or CUBE[*positions.T]
    write_cube(tmp_path / "cube.emd", recovered, PROVENANCE, progress.append)
    with h5py.File(tmp_path / "cube.emd") as file:
        assert_array_equal(file["/root/datacube/data"], CUBE)
    assert (max(asked), sum(asked), progress[-1]) == (most, 12, 1)


def test_a_cube_marks_what_was_measured_and_records_its_making(tmp_path):
    write_cube(tmp_path / "cube.emd", result(), PROVENANCE)
    with h5py.File(tmp_path / "cube.emd") as file:
        assert np.argwhere(file["sparse4d/measured"]).tolist() == sorted(POSITIONS.tolist())
        record = json.loads(file["sparse4d/report"][()])
    assert (record["provenance"], record["version"]) == (PROVENANCE, __version__)
    assert record["calibration"]["centre"] == [7, 5]


@pytest.mark.parametrize("aberrations", [{}, {"12": (3, 25), "30": (-1e4, 0)}])
def test_declared_aberrations_come_back_from_a_file(tmp_path, aberrations):
    optics = Optics(aberrations=aberrations)
    write_frames(tmp_path / "frames.h5", [PassFrames(0, result().measurement)], optics, PROVENANCE)
    with open_recording(tmp_path / "frames.h5") as recording:
        assert recording.optics == optics


def test_a_cube_read_again_is_not_taken_for_a_measurement(tmp_path):
    cube = CUBE.copy()
    cube[2, :2] = np.nan  # as in rows that a scan never reached
    write_cube(tmp_path / "cube.emd", result(cube), PROVENANCE)
    with open_recording(tmp_path / "cube.emd") as recording:
        assert_array_equal(
            recording.frames_at(recording.positions), cube[np.isfinite(cube[..., 0, 0])]
        )
        assert recording.optics == result().optics
        assert recording.grid == result().measurement.grid
        assert recording.simulated
        assert "6 of this file's 12 patterns were recovered" in recording.warnings[0]


@pytest.mark.parametrize(
    ("known", "units", "steps"),
    [
        ({}, ["pixels"] * 4, [1, 1, 1, 1]),
        (
            {"detector_pixel_mrad": 0.4, "scan_step_nm": 2},
            ["A", "A", "mrad", "mrad"],
            [20, 20, 0.8, 0.8],
        ),
    ],
)
def test_a_cube_claims_only_the_calibration_that_is_known(tmp_path, known, units, steps):
    write_cube(tmp_path / "cube.emd", result(known=known), {})
    with h5py.File(tmp_path / "cube.emd") as file:
        dims = [file[f"root/datacube/dim{axis}"] for axis in range(4)]
        assert [dim.attrs["units"] for dim in dims] == units
        assert [dim[1] - dim[0] for dim in dims] == pytest.approx(steps)
        assert "qx0" not in file["root/metadatabundle/calibration"]


def test_an_interrupted_cube_leaves_the_earlier_one(tmp_path):
    def interrupt(_):
        raise KeyboardInterrupt

    (tmp_path / "cube.emd").write_text("earlier")
    with pytest.raises(KeyboardInterrupt):
        write_cube(tmp_path / "cube.emd", result(), {}, interrupt)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_cube_that_the_disk_cannot_hold_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(InputError, match="takes 1,680 bytes, but the disk has 1,000"):
        write_cube(tmp_path / "cube.emd", result(), {})


def test_frames_come_back_with_all_that_a_reconstruction_needs(tmp_path):
    extras = {
        "check": np.array([False, True, False, False]),
        "dark": np.full((16, 14), 2, np.float32),
        "gain": np.full((16, 14), 1.5, np.float32),
        "exposed": np.vstack([POSITIONS, [[2, 0]]]),
        "rows_reached": (0, 3),
    }
    given = result(**extras)
    write_frames(
        tmp_path / "frames.h5", [PassFrames(0, given.measurement)], given.optics, PROVENANCE
    )
    with h5py.File(tmp_path / "frames.h5") as file:
        assert_array_equal(file["frames"], given.measurement.frames, strict=True)
        assert_array_equal(file["positions"], POSITIONS)
    with open_recording(tmp_path / "frames.h5") as recording:
        again = recording.measurement()
        assert_array_equal(again.frames[:], given.measurement.frames)
    for name in (*extras, "positions", "scan_shape", "grid", "dwell_ms"):
        assert_array_equal(getattr(again, name), getattr(given.measurement, name))
    assert recording.optics.model_dump(exclude_none=True) == KNOWN
    assert (recording.provenance["plan"], recording.warnings) == (PROVENANCE["plan"], ())
