"""MATLAB files of both generations give what MATLAB shows."""

import struct

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from sparse4d import InputError
from sparse4d.drivers._files import open_recording
from tests.drivers.files.writers import counts, matlab_7_3, read

CUBE = counts(3, 4, 5, 7, dtype=np.float32)
DP = CUBE.transpose(2, 3, 0, 1)


@pytest.fixture(params=["6", "7", "7.3", "7.3 chunked"])
def save(request, tmp_path):
    def write(**variables):
        path = tmp_path / "a.mat"
        if not request.param.startswith("7.3"):
            scipy.io.savemat(path, variables, do_compression=request.param == "7")
            return path
        fields = {f"data/{name}": value for name, value in variables.pop("data", {}).items()}
        return matlab_7_3(path, "chunked" in request.param, **variables, **fields)

    return write


def test_frames_and_the_optics_of_fold_slice(save):
    cube, recording = read(save(voltage=80.0, dp=DP, alpha0=21.4, scan_step_nm=0.02))
    assert_array_equal(cube, CUBE)
    optics = recording.optics
    assert (optics.voltage_kv, optics.semiangle_mrad, optics.scan_step_nm) == (80, 21.4, 0.02)
    assert "voltage is read as 80 kV, and alpha0 as a semi-angle of 21.4" in recording.warnings[0]


def test_a_struct_and_a_choice(save):
    path = save(other=DP + 1, data={"voltage_kv": 300, "cbed": DP})
    with pytest.raises(InputError, match=r"--dataset: .*data.cbed \(5, 7, 3, 4\)"):
        read(path)
    cube, recording = read(path, dataset="data.cbed")
    assert_array_equal(cube, CUBE)
    assert (recording.optics.voltage_kv, recording.warnings) == (300, ())


def test_a_stack_with_positions(save):
    path = save(dp=DP[:, :, 0], positions=[[2, 3], [0, 0], [1, 2], [1, 1]], scan_shape=[3, 4])
    with open_recording(path) as recording:
        assert_array_equal(recording.frames_at(np.array([[1, 2]]))[0], CUBE[0, 2])


def test_a_file_cut_short(save):
    path = save(dp=DP)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="cut short"):
        read(path)


@pytest.mark.parametrize("order", "<>")
def test_doubles_that_matlab_packed_into_bytes_stay_doubles(tmp_path, order):
    def element(kind, content):
        return struct.pack(f"{order}II", kind, len(content)) + content + bytes(-len(content) % 8)

    parts = element(6, struct.pack(f"{order}II", 6, 0))
    parts += element(5, struct.pack(f"{order}4i", *DP.shape)) + element(1, b"dp")
    parts += element(2, DP.astype("u1").tobytes("F"))
    header = b"MATLAB 5.0 MAT-file".ljust(124) + struct.pack(f"{order}HH", 0x100, 0x4D49)
    (tmp_path / "a.mat").write_bytes(header + element(14, parts))
    cube = read(tmp_path / "a.mat")[0]
    assert cube.dtype == np.float64
    assert_array_equal(cube, scipy.io.loadmat(tmp_path / "a.mat")["dp"].transpose(2, 3, 0, 1))


def test_frames_that_were_never_written_are_missing(tmp_path):
    with h5py.File(matlab_7_3(tmp_path / "a.mat"), "a") as file:
        file.create_dataset("dp", DP.T.shape, "f4", chunks=(1, 1, 7, 5))[:3] = DP.T[:3]
    with open_recording(tmp_path / "a.mat") as recording:
        assert_array_equal(recording.measurement().frames[:], CUBE[:, :3].reshape(9, 5, 7))
