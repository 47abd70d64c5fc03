"""Vendors' own files, against what RosettaSciIO reads from them."""

from importlib import import_module

import pytest
from numpy.testing import assert_array_equal

from sparse4d import InputError
from tests.drivers.files.writers import read

SQUARE = {"scan": (3, 3)}, {"navigation_shape": (3, 3)}
PLAIN = {}, {}
HOT_PIXEL = "003_merlin_test_roi_sig256x64_nav4x2_hot_pixel_52x_39y"
RECORDINGS = {
    "merlin/001_4x2_6bit.mib": ("quantumdetector", (2, 4, 256, 256), *PLAIN),
    "merlin/002_4x2_6bit_roi128.mib": ("quantumdetector", (2, 4, 128, 256), *PLAIN),
    f"merlin/{HOT_PIXEL}.mib": ("quantumdetector", (2, 4, 64, 256), *PLAIN),
    "merlin/Single_9_Frame_CounterDepth_12_Rows_256.mib": (
        "quantumdetector",
        (3, 3, 256, 256),
        *SQUARE,
    ),
    "merlin/Quad_9_Frame_CounterDepth_6_Rows_256.mib": (
        "quantumdetector",
        (3, 3, 512, 512),
        *SQUARE,
    ),
    "arina/test_00_master.h5": ("arina", (4, 4, 192, 192), *PLAIN),
    "de_mrc/ROI_Random_Scan_movie.mrc": ("mrc", (29, 12, 16, 16), *PLAIN),
    "de_mrc/20241021_00405_movie.mrc": ("mrc", (4, 8, 4, 8), *PLAIN),
    "empad/map4x4.xml": ("empad", (4, 4, 128, 128), *PLAIN),
    "emd/py4DSTEM_size2x3x4x5.h5": ("emd", (2, 3, 4, 5), *PLAIN),
    "astar/test1.blo": ("blockfile", (3, 2, 144, 144), *PLAIN),
}


def rosetta(reader, path, **options):
    return import_module(f"rsciio.{reader}").file_reader(str(path), **options)[0]["data"]


@pytest.mark.parametrize("name", RECORDINGS)
def test_shape_and_values(test_data, name):
    reader, shape, ours, theirs = RECORDINGS[name]
    path = test_data / "vendor" / name
    if "Random" in name:
        theirs = {
            "metadata_file": str(path).replace("movie.mrc", "info.txt"),
            "scan_file": str(path).replace("movie.mrc", "scan_coordinates.csv"),
        }
    cube = read(path, **ours)[0]
    assert cube.shape == shape
    assert_array_equal(cube, rosetta(reader, path, **theirs))


@pytest.mark.parametrize("depth", [0, 1])
def test_prismatic_depths(test_data, depth):
    path = test_data / "vendor/emd/Si100_4D.emd"
    name = f"4DSTEM_simulation/data/datacubes/CBED_array_depth000{depth}/datacube"
    cube, recording = read(path, dataset=name)
    assert (cube.shape, recording.optics.scan_step_nm) == ((11, 11, 8, 8), 0.5)
    assert_array_equal(cube, rosetta("emd", path)[depth])


@pytest.mark.parametrize(
    ("name", "step_nm", "voltage_kv"),
    [
        ("arina/test_00_master.h5", 0.13915, 300),
        ("empad/map4x4.xml", 1141.59, 300),
        ("emd/py4DSTEM_size2x3x4x5.h5", 0.126797, None),
        ("astar/test1.blo", 12.8, 200),
    ],
)
def test_calibration(test_data, name, step_nm, voltage_kv):
    optics = read(test_data / "vendor" / name)[1].optics
    assert (optics.scan_step_nm, optics.voltage_kv) == (
        pytest.approx(step_nm, rel=1e-4),
        voltage_kv,
    )


def test_merlin_raw_mode_is_refused_by_name(test_data):
    with pytest.raises(InputError, match="RAW mode"):
        read(test_data / "vendor/merlin/Single_9_Frame_CounterDepth_1_Rows_256RAW.mib")
