"""Each vendor's format, on files made here."""

import sys

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sparse4d import InputError
from sparse4d.drivers._files import FileOptions, open_recording
from tests.drivers.files import writers
from tests.drivers.files.writers import counts, read

CUBE = counts(3, 4, 5, 7)
STACK = CUBE.reshape(12, 5, 7)
PLANNED = {"Frames in Acquisition (Number)": 12}
RASTER = {"Scan - Enable": "Enable", "Scan - Size X": 4, "Scan - Size Y": 3}


def cut(path, spare_bytes):
    path.write_bytes(path.read_bytes()[:-spare_bytes])


@pytest.mark.parametrize(
    ("how", "warning"),
    [
        (PLANNED | {"ScanX": 4, "ScanY": 3}, ""),
        (PLANNED | {"Frames per Trigger (Number)": 4}, "inferred from the frames per trigger"),
        ({"pause_every": 4}, "inferred from the pauses"),
    ],
)
def test_merlin_scan_shapes(tmp_path, how, warning):
    cube, recording = read(writers.mib(tmp_path / "a.mib", STACK, **how))
    assert_array_equal(cube, CUBE)
    assert (recording.dwell_ms, len(recording.warnings)) == (1, bool(warning))
    assert warning in "".join(recording.warnings)


def test_merlin_rows_are_chosen_after_the_flip(tmp_path):
    with open_recording(writers.mib(tmp_path / "a.mib", STACK, pause_every=4)) as recording:
        assert_array_equal(
            recording.frames_at(np.array([[1, 2]]), slice(0, 4, 3))[0], CUBE[1, 2, :4:3]
        )


def test_merlin_without_a_scan_shape_asks_for_one(tmp_path):
    path = writers.mib(tmp_path / "a.mib", STACK, numbers=range(999_995, 1_000_007))
    with pytest.raises(InputError, match="give --scan"):
        read(path)
    assert_array_equal(read(path, scan=(3, 4))[0], CUBE)


def test_lost_merlin_frames_do_not_shift_the_rest(tmp_path):
    kept = [1, 2, 3, 4, 6, 7, 8, 9, 10]
    path = writers.mib(tmp_path / "a.mib", STACK[kept], kept, ScanX=4, ScanY=3, **PLANNED)
    with open_recording(path) as recording:
        assert (recording.positions @ (4, 1)).tolist() == kept
        assert_array_equal(recording.measurement().frames[:], STACK[kept])
        assert "it holds 9 of 12 frames" in recording.warnings[0]


def test_merlin_cut_within_a_frame(tmp_path):
    cut(writers.mib(tmp_path / "a.mib", STACK, **PLANNED), 454 + 227)
    with pytest.raises(InputError, match="expected 5,448 bytes for 12 frames, found 4,767"):
        read(tmp_path / "a.mib")


@pytest.mark.parametrize("order", "<>")
def test_direct_electron_raster(tmp_path, order):
    info = RASTER | {f"Specimen Pixel Size {axis} (nanometers)": 0.02 for axis in "XY"}
    cube, recording = read(writers.mrc(tmp_path / "a_movie.mrc", STACK, order, info))
    assert_array_equal(cube, CUBE)
    assert recording.optics.scan_step_nm == 0.02


def test_direct_electron_scan_list_keeps_unvisited_positions_missing(tmp_path):
    path = writers.mrc(
        tmp_path / "a_movie.mrc", STACK[:2], info=RASTER | {"Scan - Type": "XY Array"}
    )
    with pytest.raises(InputError, match=r"scan_coordinates.csv"):
        open_recording(path)
    (tmp_path / "a_scan_coordinates.csv").write_text("3,1\n0,0\n")
    with open_recording(path) as recording:
        assert (recording.scan_shape, recording.positions.tolist()) == ((3, 4), [[1, 3], [0, 0]])


def test_direct_electron_random_scan_is_never_read_as_a_raster(tmp_path):
    area = {"Scan - ROI Enable": "On", "Scan - ROI Size X": 4, "Scan - ROI Size Y": 3}
    info = RASTER | area | {"Scan - ROI Type": "Random"}
    path = writers.mrc(tmp_path / "a_movie.mrc", STACK, info=info)
    with pytest.raises(InputError, match="type is random"):
        open_recording(path)
    (tmp_path / "a_info.txt").unlink()
    listed = "".join(f"{x},{y}\n" for y, x in np.argwhere(np.ones((3, 4)))[::-1])
    (tmp_path / "a_scan_coordinates.csv").write_text(listed)
    assert_array_equal(read(path, scan=(3, 4))[0], CUBE[::-1, ::-1])


def test_vendor_settings_survive_an_editor_and_a_locale(tmp_path):
    info = RASTER | {"Scan - Dwell Time (microseconds)": "1464,2"}
    path = writers.mrc(tmp_path / "a_movie.mrc", STACK, info=info)
    notes = tmp_path / "a_info.txt"
    text = notes.read_text().upper()
    notes.write_text(text, "utf-16")
    cube, recording = read(path)
    assert_array_equal(cube, CUBE)
    assert recording.dwell_ms == pytest.approx(1.4642)
    notes.write_text(text.replace("1464,2", "1,464"))
    with pytest.raises(InputError, match=r"Dwell Time .* in a_info.txt, found '1,464'"):
        read(path)


def test_arina_frames_run_on_across_data_files(tmp_path):
    path = writers.arina(tmp_path, STACK, per_file=5)
    assert_array_equal(read(path, scan=(3, 4))[0], CUBE)
    (tmp_path / "scan_data_000002.h5").unlink()
    with pytest.raises(InputError, match=r"expected 'scan_data_000002.h5' beside it"):
        read(path, scan=(3, 4))


def test_an_arina_frame_that_was_never_written_is_not_measured(tmp_path):
    path = writers.arina(tmp_path, STACK, per_file=6)
    with h5py.File(tmp_path / "scan_data_000002.h5", "w") as file:
        part = file.create_dataset("entry/data/data", STACK[6:].shape, "u2", chunks=STACK[:1].shape)
        part[:2], part[3:] = STACK[6:8], STACK[9:]
    with open_recording(path, FileOptions(scan=(3, 4))) as recording:
        assert [2, 0] not in recording.positions.tolist()
        assert_array_equal(recording.measurement().frames[:], np.delete(STACK, 8, axis=0))


def test_arina_with_lost_frames_is_not_read_as_a_smaller_square(tmp_path):
    with pytest.raises(InputError, match="expected 16 frames, found 9"):
        read(writers.arina(tmp_path, STACK[:9], per_file=9, triggers=16))


def test_empad(tmp_path):
    original = counts(2, 3, 128, 128)
    cube, recording = read(writers.empad(tmp_path, original))
    assert_array_equal(cube, original)
    assert recording.dwell_ms == 2
    cut(tmp_path / "scan.raw", 70_000)
    with pytest.raises(InputError, match=r"expected [\d,]+ bytes for 6 frames, found 329,360"):
        read(tmp_path / "scan.xml")


def test_empad_cannot_name_a_file_elsewhere(tmp_path):
    (tmp_path / "inside").mkdir()
    writers.empad(tmp_path, counts(2, 3, 128, 128))
    with pytest.raises(InputError, match=r"outside|own folder"):
        read(writers.empad(tmp_path / "inside", counts(2, 3, 128, 128), "../scan.raw"))


def test_blockfile(tmp_path):
    original = counts(2, 3, 6, 6, dtype=np.uint8)
    cube, recording = read(writers.blockfile(tmp_path / "a.blo", original))
    assert_array_equal(cube, original)
    assert (recording.optics.scan_step_nm, recording.optics.voltage_kv) == (2.5, 200)
    cut(tmp_path / "a.blo", 20)
    with pytest.raises(InputError, match="expected 4,354 bytes for 6 frames, found 4,334"):
        read(tmp_path / "a.blo")


@pytest.mark.parametrize("axes", [(0, 1, 2, 3), (2, 3, 0, 1)])
def test_gatan(tmp_path, axes):
    scales = [(0.5, "nm"), (0.5, "nm"), (0.4, "1/nm"), (0.4, "1/nm")]
    cube, recording = read(
        writers.dm4(tmp_path / "a.dm4", CUBE.transpose(axes), [scales[a] for a in axes])
    )
    assert_array_equal(cube, CUBE)
    assert recording.optics.scan_step_nm == 0.5
    assert recording.optics.detector_pixel_mrad == pytest.approx(0.4 * 2.508, rel=1e-3)


def test_hyperspy(tmp_path):
    import h5py

    with h5py.File(tmp_path / "a.hspy", "w") as file:
        signal = file.create_group("Experiments/scan")
        signal.create_dataset("data", data=CUBE, chunks=(2, 2, 5, 7), compression="gzip")
        for axis, (scale, units) in enumerate([(0.3, "Å")] * 2 + [(1.5, "mrad")] * 2):
            signal.create_group(f"axis-{axis}").attrs.update(scale=scale, units=units)
    cube, recording = read(tmp_path / "a.hspy")
    assert_array_equal(cube, CUBE)
    assert (recording.optics.scan_step_nm, recording.optics.detector_pixel_mrad) == (0.03, 1.5)


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "rsciio.blockfile", None)
    with pytest.raises(InputError, match=r"pip install .*\[formats\]"):
        read(writers.blockfile(tmp_path / "a.blo", counts(2, 3, 6, 6, dtype=np.uint8)))
