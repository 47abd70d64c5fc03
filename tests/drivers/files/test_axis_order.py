"""Which two axes are the detector's: by units, by tags, by the data, or with a warning."""

import numpy as np
import pytest
import scipy.io
import zarr
from numpy.testing import assert_array_equal

from tests.drivers.files import writers
from tests.drivers.files.writers import disc, read, scan_of_discs

CRYSTAL = scan_of_discs(1 + 0.3 * np.random.default_rng(1).random((10, 12)))
PARTICLE = scan_of_discs(1 + 25 * disc((16, 18), (7, 9), 4))
LENGTHS = [(2.0, "nm")] * 4
SAVERS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, array: np.save(path, np.asfortranarray(array)),
    "a.h5": lambda path, array: writers.hdf5(path, data=array),
    "a.dm4": lambda path, array: writers.dm4(path, array, LENGTHS),
    "a.zarr": lambda path, array: zarr.create_array(path, data=array, chunks=array.shape),
    "5.mat": lambda path, array: scipy.io.savemat(path, {"dp": array}),
    "7.mat": lambda path, array: writers.matlab_7_3(path, dp=array),
}


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("name", SAVERS)
def test_the_data_tell_and_an_unusual_order_is_announced(tmp_path, name, first):
    SAVERS[name](tmp_path / name, CRYSTAL.transpose(2, 3, 0, 1) if first else CRYSTAL)
    cube, recording = read(tmp_path / name)
    assert_array_equal(cube, CRYSTAL)
    assert bool(recording.warnings) == (first != name.endswith(".mat"))
    assert all("only they show a diffraction pattern" in text for text in recording.warnings)


@pytest.mark.parametrize("first", [False, True])
def test_a_flagged_gap_does_not_hide_the_pattern(tmp_path, first):
    cube = CRYSTAL.astype("u4")
    cube[:, :, 4:7] = cube[..., 15:17] = 2**32 - 1
    np.save(tmp_path / "a.npy", cube.transpose(2, 3, 0, 1) if first else cube)
    found, recording = read(tmp_path / "a.npy")
    assert_array_equal(found, cube)
    assert bool(recording.warnings) == first


@pytest.mark.parametrize("first", [False, True])
def test_a_particle_that_outshines_the_disc_leaves_a_doubt(tmp_path, first):
    particle, off_centre = 1 + 900 * disc((16, 18), (7, 9), 4), 1 + 20 * disc((20, 24), (5, 6), 3)
    cube = particle[..., None, None] * off_centre
    np.save(tmp_path / "a.npy", cube.transpose(2, 3, 0, 1) if first else cube)
    assert "both pairs show a disc" in read(tmp_path / "a.npy")[1].warnings[0]


@pytest.mark.parametrize("radius", [2, 5, 9])
def test_a_plain_stack_raises_no_doubt(tmp_path, radius):
    cube = scan_of_discs(np.ones((10, 12)), radius=radius)
    np.save(tmp_path / "a.npy", cube.reshape(-1, 20, 24))
    found, recording = read(tmp_path / "a.npy", scan=(10, 12))
    assert_array_equal(found, cube)
    assert recording.warnings == ()


def test_a_stack_with_the_detector_first(tmp_path):
    np.save(tmp_path / "a.npy", CRYSTAL.reshape(-1, 20, 24).transpose(1, 2, 0).copy())
    assert_array_equal(read(tmp_path / "a.npy", scan=(10, 12))[0], CRYSTAL)


@pytest.mark.parametrize(
    ("array", "reason"), [(PARTICLE, "both pairs"), (writers.counts(9, 9, 9, 9), "neither pair")]
)
def test_what_stays_ambiguous_is_said_and_a_flag_settles_it(tmp_path, array, reason):
    np.save(tmp_path / "a.npy", array)
    cube, recording = read(tmp_path / "a.npy")
    assert_array_equal(cube, array)
    assert reason in recording.warnings[0] and "--detector-first" in recording.warnings[0]
    assert read(tmp_path / "a.npy", detector_last=True)[1].warnings == ()


@pytest.mark.parametrize("swapped", [0, 1, "true"])
def test_gatan_tags_settle_what_the_data_cannot(tmp_path, swapped):
    stored = PARTICLE if swapped else PARTICLE.transpose(2, 3, 0, 1)
    tags = {"Meta Data": {"Format": "Diffraction image", "Data Order Swapped": swapped}}
    cube, recording = read(writers.dm4(tmp_path / "a.dm4", stored, LENGTHS, tags))
    assert_array_equal(cube, PARTICLE)
    assert recording.warnings == ()


def test_a_tag_that_the_data_refute_is_not_followed(tmp_path):
    tags = {"Meta Data": {"Data Order Swapped": 0}}
    cube, recording = read(writers.dm4(tmp_path / "a.dm4", CRYSTAL, LENGTHS, tags))
    assert_array_equal(cube, CRYSTAL)
    assert "--detector-first" in recording.warnings[0]
