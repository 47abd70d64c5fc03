"""Files that users of LiberTEM, py4DSTEM, pyxem and RosettaSciIO could not open, or misread."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sparse4d import InputError, Optics
from sparse4d._measurement import Measurement
from sparse4d._readout import recorded_grid
from sparse4d.drivers._files import open_recording
from sparse4d.service._outputs.frames import PassFrames, write_frames
from tests.drivers.files import writers
from tests.drivers.files.writers import counts, read

CUBE = counts(3, 4, 5, 7)
STACK = CUBE.reshape(12, 5, 7)
EMPAD = counts(2, 3, 128, 128)


def test_a_gatan_stack_with_the_scan_in_its_tags(tmp_path):
    tags = {"4D STEM Tags": {"Scan shape X": 4, "Scan shape Y": 3}}
    assert_array_equal(read(writers.dm4(tmp_path / "a.dm4", STACK, [(1.0, "")] * 3, tags))[0], CUBE)


def test_an_empads_raw_file_with_and_without_its_description(tmp_path):
    described = writers.empad(tmp_path, EMPAD, "scan_x3_y2.raw")
    path = (tmp_path / "scan.raw").rename(tmp_path / "scan_x3_y2.raw")
    assert read(path)[1].dwell_ms == 2
    described.unlink()
    assert_array_equal(read(path)[0], EMPAD)


def test_an_array_that_kept_an_empads_footer(tmp_path):
    kept = np.pad(EMPAD.astype("f4"), [(0, 0), (0, 0), (0, 2), (0, 0)], constant_values=1e30)
    np.save(tmp_path / "a.npy", kept)
    cube, recording = read(tmp_path / "a.npy")
    assert_array_equal(cube, EMPAD)
    assert "EMPAD's footer" in recording.warnings[0]


@pytest.mark.parametrize("name", ["scan.hdr", "scan2.mib"])
def test_a_merlin_recording_in_many_files_can_be_joined_as_advised(tmp_path, name):
    parts = [
        writers.mib(tmp_path / f"scan{n + 1}.mib", STACK[n : n + 1], [n]).read_bytes()
        for n in range(12)
    ]
    (tmp_path / "scan.hdr").write_text("ScanX:\t4\nScanY:\t3\n")
    with pytest.raises(InputError, match=r"join them .* into scan.mib"):
        read(tmp_path / name)
    (tmp_path / "scan.mib").write_bytes(b"".join(parts))
    assert_array_equal(read(tmp_path / "scan.hdr")[0], CUBE)


def test_an_arinas_scan_file_leads_to_its_frames_and_its_mask(tmp_path):
    with h5py.File(writers.arina(tmp_path, STACK, per_file=5), "a") as master:
        master["entry/instrument/detector/detectorSpecific/pixel_mask"] = 2 * np.eye(
            5, 7, dtype="u4"
        )
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_group("STEM Metadata").attrs.update(NumPixelsX=4, NumPixelsY=3)
    cube, recording = read(tmp_path / "scan.h5")
    assert_array_equal(cube, CUBE)
    assert_array_equal(recording.measurement().gain, 1 - np.eye(5, 7))


def test_a_dm5_file_gives_its_frames(tmp_path):
    images = {"ImageList/[0]/ImageData/Data": CUBE[0, 0], "ImageList/[1]/ImageData/Data": CUBE}
    assert_array_equal(read(writers.hdf5(tmp_path / "a.dm5", **images))[0], CUBE)


@pytest.mark.parametrize("labelled", [CUBE.shape, CUBE.shape[::-1]])
def test_a_dm5_file_gives_its_calibration(tmp_path, labelled):
    with h5py.File(tmp_path / "a.dm5", "w") as file:
        image = file.create_group("ImageList/[1]")
        image["ImageData/Data"] = CUBE.reshape(labelled)
        fastest_first = [(0.4, b"1/nm")] * 2 + [(2e-5, b"\xb5m")] * 2
        for axis, (scale, units) in enumerate(fastest_first):
            tags = image.create_group(f"ImageData/Calibrations/Dimension/[{axis}]").attrs
            tags.update(Scale=np.float32(scale), Units=np.bytes_(units))
            image.require_group("ImageData/Dimensions").attrs[f"[{axis}]"] = CUBE.shape[3 - axis]
        image.create_group("ImageTags/Microscope Info").attrs["Voltage"] = 2e5
        image.create_group("ImageTags/SI/Acquisition").attrs["Pixel time (s)"] = 0.002
    cube, recording = read(tmp_path / "a.dm5")
    assert_array_equal(cube, CUBE)
    optics = recording.optics
    found = optics.voltage_kv, optics.scan_step_nm, optics.detector_pixel_mrad, recording.dwell_ms
    assert found == pytest.approx((200, 0.02, 0.4 * 2.5079, 2), 1e-4)


def test_our_own_file_of_a_whole_series_gives_the_pass_that_is_asked_for(tmp_path):
    def one(number):
        positions = np.array([(0, n) for n in range(4)], np.int32)
        check = np.arange(4) == number
        measured = Measurement(CUBE[number], positions, (1, 4), recorded_grid((5, 7)), check)
        return PassFrames(number, measured, [(positions[:1], CUBE[number, :1] + 1)])

    write_frames(tmp_path / "a.h5", [one(n) for n in range(3)], Optics(), {}, numbered=True)
    with pytest.raises(InputError, match="passes 0 to 2; choose one with --pass"):
        open_recording(tmp_path / "a.h5")
    with open_recording(tmp_path / "a.h5", pass_number=1) as recording:
        assert_array_equal(recording.measurement().frames[:], CUBE[1])
        assert recording.measurement().check.tolist() == [False, True, False, False]
