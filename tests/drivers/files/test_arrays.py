"""NumPy, raw and plain HDF5 files, and where their frames go."""

import tracemalloc

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pydantic import ValidationError

from sparse4d import InputError, Optics
from sparse4d.drivers._files import FileOptions, open_recording
from tests.drivers.files.writers import counts, hdf5, read

CUBE = counts(3, 4, 5, 7)
STACK = CUBE.reshape(12, 5, 7)
SAVERS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, array: np.save(path, np.asfortranarray(array)),
    "a.npz": lambda path, array: np.savez(path, note=np.array({"a": 1}), data=array),
    "packed.npz": lambda path, array: np.savez_compressed(path, data=array),
    "a.h5": lambda path, array: hdf5(path, **{"deep/down/data": array, "image": np.ones((3, 4))}),
    "hdf5.unknown": lambda path, array: hdf5(path, data=array),
}


@pytest.mark.parametrize("dtype", ["<u2", ">u2", ">f4", "u1", "<i8"])
@pytest.mark.parametrize("name", SAVERS)
def test_every_container_gives_the_frames_in_native_order(tmp_path, name, dtype):
    SAVERS[name](tmp_path / name, CUBE.astype(dtype))
    with open_recording(tmp_path / name) as recording:
        measurement = recording.measurement()
        assert measurement.frames.shape == STACK.shape
        assert measurement.frames[:].dtype == np.dtype(dtype).newbyteorder("=")
        assert_array_equal(measurement.frames[2:11], STACK[2:11])
        assert_array_equal(measurement.positions, np.argwhere(np.ones((3, 4))))
        some = np.array([[2, 3], [0, 3], [1, 0], [1, 1], [0, 3]])
        assert_array_equal(recording.frames_at(some, slice(1, 5, 3)), CUBE[*some.T][:, 1::3])


@pytest.mark.parametrize("name", SAVERS)
def test_detector_axes_may_come_first(tmp_path, name):
    SAVERS[name](tmp_path / name, CUBE.transpose(2, 3, 0, 1))
    assert_array_equal(read(tmp_path / name, detector_first=True)[0], CUBE)


@pytest.mark.parametrize("name", SAVERS)
def test_a_file_cut_short_is_refused_by_name(tmp_path, name):
    path = tmp_path / name
    SAVERS[name](path, CUBE)
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(InputError, match=rf"{name}: expected .* found"):
        read(path)


@pytest.mark.parametrize(
    "suffix", ["npy", "npz", "h5", "emd", "hspy", "mib", "mrc", "xml", "blo", "dm4", "docx"]
)
def test_a_foreign_file_is_refused_in_one_line(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    path.write_text("<html>Please sign in\n" * 99)
    with pytest.raises(InputError, match=rf"^a.{suffix}: expected .*, found [^\n]*$"):
        open_recording(path)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones((4, 5)), r"found an array of shape \(4, 5\)"),
        (np.ones((0, 4, 5)), "found an array of shape"),
        (np.ones((2, 2, 2, 2), complex), "found complex128"),
        (np.array([[[{}]]]), "pickled"),
        (np.ones((1, 1, 1, 5000), "u1"), "found 1x5000"),
        (STACK, "12 frames but not where they belong; give --scan"),
    ],
)
def test_arrays_that_are_no_scan(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        open_recording(tmp_path / "a.npy")


def test_absent_and_empty_files(tmp_path):
    (tmp_path / "empty.h5").touch()
    for name, message in {"a.h5": "does not exist", "": "not a file", "empty.h5": "empty"}.items():
        with pytest.raises(InputError, match=message):
            open_recording(tmp_path / name)


def test_a_file_that_shrinks_while_open_gives_no_invented_frames(tmp_path):
    np.save(tmp_path / "a.npy", counts(4, 4, 64, 64))
    with open_recording(tmp_path / "a.npy") as recording, (tmp_path / "a.npy").open("r+b") as file:
        file.truncate(20_000)
        with pytest.raises(InputError, match="ends before frame 2"):
            recording.measurement().frames[:]


def test_a_large_file_is_read_only_where_asked(tmp_path):
    shape = (64, 64, 128, 128)
    mapped = np.lib.format.open_memmap(tmp_path / "a.npy", "w+", np.uint16, shape)
    mapped[63, 60, 4, 5] = 9
    mapped.flush()
    tracemalloc.start()
    with open_recording(tmp_path / "a.npy") as recording:
        frame = recording.frames_at(np.array([[63, 60]]), slice(0, None, 4))[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.argwhere(frame).tolist() == [[1, 5]]
    assert peak < mapped.nbytes / 50


@pytest.mark.parametrize("last_gap", [b"", b"gap"])
def test_raw_frames_with_a_header_and_gaps(tmp_path, last_gap):
    frames = b"gap".join(frame.astype(">u2").tobytes() for frame in STACK)
    (tmp_path / "a.cam").write_bytes(b"header" + frames + last_gap)
    layout = {"frame_shape": (5, 7), "dtype": ">UINT16", "offset_bytes": 6, "frame_gap_bytes": 3}
    assert_array_equal(read(tmp_path / "a.cam", scan=(3, 4), **layout)[0], CUBE)


@pytest.mark.parametrize("dtype", ["float", "int", "u8", "object", "complex64"])
def test_pixel_types_of_unclear_width_are_refused(dtype):
    with pytest.raises(ValidationError, match="such as uint8"):
        FileOptions(dtype=dtype)


def test_raw_flags_never_override_a_files_own_header(tmp_path):
    np.save(tmp_path / "a.npy", CUBE)
    with pytest.raises(InputError, match="describes its own frames"):
        read(tmp_path / "a.npy", dtype=">uint16")


def test_frames_before_the_scan_and_flyback_in_a_4d_file_are_dropped(tmp_path):
    np.save(tmp_path / "stack.npy", np.concatenate([STACK[:2] * 0, STACK]))
    assert_array_equal(read(tmp_path / "stack.npy", scan=(3, 4), skip_frames=2)[0], CUBE)
    np.save(tmp_path / "cube.npy", CUBE)
    assert_array_equal(read(tmp_path / "cube.npy", flyback_frames=1)[0], CUBE[:, :3])


def test_another_scan_shape_than_the_files_is_used_with_a_warning(tmp_path):
    np.save(tmp_path / "a.npy", CUBE)
    cube, recording = read(tmp_path / "a.npy", scan=(4, 3))
    assert_array_equal(cube, STACK.reshape(4, 3, 5, 7))
    assert recording.warnings == ("The file's scan is 3x4, but it is read as 4x3.",)


@pytest.fixture
def sparse(tmp_path):
    np.save(tmp_path / "a.npy", STACK[:3])
    (tmp_path / "p.csv").write_text("x,y\n3,0\n1,2\n0,1\n")
    return lambda **more: open_recording(
        tmp_path / "a.npy", FileOptions(positions=tmp_path / "p.csv", **more)
    )


def test_a_stack_goes_to_its_listed_positions(sparse):
    with sparse(scan=(5, 6), recorded_factor=4) as recording:
        assert (recording.scan_shape, recording.grid.sensor) == ((5, 6), (20, 28))
        assert_array_equal(recording.frames_at(np.array([[2, 1]]))[0], STACK[1])
        assert recording.warnings == ()
        assert recording.provenance["file_options"]["positions"] == "p.csv"
        with pytest.raises(InputError, match="no frame at some"):
            recording.frames_at(np.array([[0, 0]]))
        with pytest.raises(InputError, match=r"each of the 30 positions, and a.npy has 3"):
            recording.require_complete("a sweep")


def test_a_scan_shape_taken_from_the_positions_is_reported(sparse):
    with sparse() as recording:
        assert "3x4 is taken from the positions" in recording.warnings[0]


def test_positions_must_fit_the_scan_and_the_frames(sparse):
    with pytest.raises(InputError, match="row 2 and column 3, outside the 4x3 scan"):
        sparse(scan=(4, 3))
    with pytest.raises(InputError, match="expected 3 frames, one for each position, found 2"):
        sparse(skip_frames=1)


def test_positions_pick_from_a_4d_file(sparse, tmp_path):
    np.save(tmp_path / "a.npy", CUBE)
    with sparse() as recording:
        assert_array_equal(recording.measurement().frames[:], CUBE[[0, 2, 1], [3, 1, 0]])


def test_optics_come_from_the_flags_and_then_from_the_file(tmp_path):
    with h5py.File(hdf5(tmp_path / "a.h5", data=CUBE), "a") as file:
        file.attrs.update(voltage_kv=80, scan_step_nm=[0.02], semiangle_mrad="wide")
        file["data"].attrs.update(voltage_kv=np.float32(100), centre=(2, 3.5), flip=True)
    recording = read(tmp_path / "a.h5")[1]
    assert recording.optics == Optics(voltage_kv=100, scan_step_nm=0.02, centre=(2, 3.5), flip=True)
    assert recording.optics_with(Optics(voltage_kv=300)).voltage_kv == 300
    assert recording.warnings == ("The file's semiangle_mrad (wide) is not usable and is ignored.",)


def test_an_archive_can_hold_positions_and_optics(tmp_path):
    np.savez(
        tmp_path / "a.npz",
        frames=STACK[:2],
        positions=[[1, 2], [0, 4]],
        scan_shape=(6, 8),
        voltage_kv=60,
    )
    with open_recording(tmp_path / "a.npz") as recording:
        assert recording.positions.tolist() == [[1, 2], [0, 4]]
        assert (recording.scan_shape, recording.optics.voltage_kv) == ((6, 8), 60)
