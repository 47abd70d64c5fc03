import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sparse4d import InputError, Optics
from sparse4d.drivers._files import open_recording
from tests.drivers.files.writers import counts, hdf5, read

CUBE = counts(3, 4, 5, 7)


def test_the_only_4d_data_set_is_found_and_several_are_asked_about(tmp_path):
    path = hdf5(tmp_path / "a.h5", stack=CUBE[0], cube=CUBE)
    assert_array_equal(read(path)[0], CUBE)
    hdf5(path, **{"first": CUBE, "more/second": CUBE + 1})
    with pytest.raises(InputError, match=r"--dataset: /first \(3, 4, 5, 7\), /more/second"):
        read(path)
    with pytest.raises(InputError, match="no frames named /third"):
        read(path, dataset="third")
    assert_array_equal(read(path, dataset="more/second")[0], CUBE + 1)


def emd(path, array, axes, first=0):
    with h5py.File(path, "w") as file:
        file["root/cube/data"] = array
        for index, (size, unit) in enumerate(axes, first):
            file.create_dataset(f"root/cube/dim{index}", data=[1, 1 + size]).attrs["units"] = unit
    return path


@pytest.mark.parametrize(
    ("step", "pixel"),
    [
        ((0.25, "Å"), (0.05, "A^-1")),
        ((0.025, np.bytes_(b"[n_m]")), (0.5, np.bytes_(b"[n_m^-1]"))),
        ((25, "pm"), (0.5, "1/nm")),
        ((2.5e-5, "µm"), (1.254, "mrad")),
    ],
)
@pytest.mark.parametrize("first", [0, 1])
def test_emd_axes_calibrate_in_any_unit(tmp_path, step, pixel, first):
    recording = read(emd(tmp_path / "a.emd", CUBE, [step, step, pixel, pixel], first))[1]
    optics = recording.optics_with(Optics(voltage_kv=200))
    assert optics.scan_step_nm == pytest.approx(0.025)
    assert optics.detector_pixel_mrad == pytest.approx(1.254, rel=1e-3)  # 0.5/nm times 2.508 pm


def test_a_stored_pixel_is_several_sensor_pixels_under_a_recorded_factor(tmp_path):
    path = emd(tmp_path / "a.emd", CUBE, [(1, "pixels")] * 2 + [(4, "mrad")] * 2)
    assert read(path, recorded_factor=4)[1].optics == Optics(detector_pixel_mrad=1)


def test_units_tell_when_the_detector_comes_first(tmp_path):
    axes = [(2, "mrad")] * 2 + [(1, "nm")] * 2
    assert_array_equal(read(emd(tmp_path / "a.emd", CUBE.transpose(2, 3, 0, 1), axes))[0], CUBE)


def test_unequal_scan_steps_are_not_passed_off_as_one(tmp_path):
    recording = read(emd(tmp_path / "a.emd", CUBE, [(1, "nm"), (2, "nm"), (1, ""), (1, "")]))[1]
    assert recording.optics.scan_step_nm is None
    assert "not square (1 by 2)" in recording.warnings[0]


def test_frames_that_were_never_written_are_missing_and_not_zero(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", CUBE.shape, CUBE.dtype, chunks=(1, 3, 2, 7))[:2] = CUBE[:2]
    with open_recording(tmp_path / "a.h5") as recording:
        assert_array_equal(recording.measurement().frames[:], CUBE[:2].reshape(8, 5, 7))
        assert "it holds 8 of 12 frames" in recording.warnings[0]
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file.create_dataset("data", (256, 256, 256, 256), "u2")
    with pytest.raises(InputError, match="none was ever written"):
        open_recording(tmp_path / "b.h5")


def test_a_later_format_version_is_refused(tmp_path):
    with h5py.File(hdf5(tmp_path / "a.h5", data=CUBE), "a") as file:
        file.attrs.update(sparse4d_format="frames", format_version=2)
    with pytest.raises(InputError, match="found 2; upgrade sparse4d"):
        open_recording(tmp_path / "a.h5")


@pytest.fixture
def inside(tmp_path):
    """A folder with a file of frames just outside it."""
    hdf5(tmp_path / "outside.h5", data=CUBE, stack=CUBE[0], positions=[[0, 0]] * 4)
    (tmp_path / "inside").mkdir()
    return tmp_path / "inside"


def virtual(path, source, rows=3):
    layout = h5py.VirtualLayout(CUBE.shape, CUBE.dtype)
    layout[:rows] = h5py.VirtualSource(source, "data", CUBE.shape)[:rows]
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("data", layout)
    return path


@pytest.mark.parametrize("dataset", [None, "data", "soft", "group/data"])
def test_external_links_are_not_followed(inside, dataset):
    links = {
        name: h5py.ExternalLink("../outside.h5", to)
        for name, to in [("data", "/data"), ("group", "/")]
    }
    with pytest.raises(InputError, match="found no array"):
        read(hdf5(inside / "a.h5", soft=h5py.SoftLink("/data"), **links), dataset=dataset)


def test_linked_metadata_are_not_followed(inside):
    path = hdf5(
        inside / "a.h5", frames=CUBE[0], positions=h5py.ExternalLink("../outside.h5", "/positions")
    )
    with pytest.raises(InputError, match="not where they belong"):
        read(path)


def test_a_master_file_stays_in_its_folder(inside):
    for name in ("../outside.h5", str(inside.parent / "outside.h5")):
        path = hdf5(
            inside / "a.h5", **{"entry/data/data_000001": h5py.ExternalLink(name, "/stack")}
        )
        with pytest.raises(InputError, match="within its own folder"):
            read(path)


def test_external_storage_is_refused(inside):
    CUBE.tofile(inside.parent / "outside.bin")
    with h5py.File(inside / "a.h5", "w") as file:
        storage = [(str(inside.parent / "outside.bin"), 0, CUBE.nbytes)]
        file.create_dataset("data", CUBE.shape, CUBE.dtype, external=storage)
    with pytest.raises(InputError, match="lie in other files"):
        read(inside / "a.h5")


def test_virtual_data_sets_read_only_whole_and_from_their_own_folder(inside):
    hdf5(inside / "part.h5", data=CUBE)
    assert_array_equal(read(virtual(inside / "a.h5", "part.h5"))[0], CUBE)
    virtual(inside / "relay.h5", "../outside.h5")
    for source, rows, message in [
        ("../outside.h5", 3, "within its own folder"),
        ("relay.h5", 3, "lie in other files"),
        ("gone.h5", 3, "found no such file"),
        ("part.h5", 2, "expected 420 values in /data, found sources for 280"),
    ]:
        with pytest.raises(InputError, match=message):
            read(virtual(inside / "a.h5", source, rows))
