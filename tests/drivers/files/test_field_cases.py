"""Faults that users of other 4D-STEM software have met."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sparse4d import InputError
from sparse4d.service._cli.main import application
from tests.drivers.files import writers
from tests.drivers.files.writers import counts, read


def test_ambiguous_raw_shape(tmp_path):
    cube = counts(4, 8, 10, 8)
    cube.tofile(tmp_path / "a.raw")
    assert_array_equal(
        read(tmp_path / "a.raw", scan=(4, 8), frame_shape=(10, 8), dtype="uint16")[0], cube
    )
    with pytest.raises(InputError, match="give --frame-shape"):
        read(tmp_path / "a.raw", dtype="uint16")
    with pytest.raises(InputError, match="give --scan"):
        read(tmp_path / "a.raw", frame_shape=(10, 8), dtype="uint16")


def test_flyback_frames(tmp_path):
    recorded = counts(4, 5, 3, 6)
    np.save(tmp_path / "a.npy", recorded.reshape(20, 3, 6))
    assert_array_equal(read(tmp_path / "a.npy", scan=(4, 4), flyback_frames=1)[0], recorded[:, :4])
    with pytest.raises(InputError, match=r"expected 16 frames .* found 20; .* --flyback-frames 1"):
        read(tmp_path / "a.npy", scan=(4, 4))


def test_flyback_frames_from_the_command_line(tmp_path):
    recorded = counts(4, 5, 3, 6)
    (tmp_path / "a.raw").write_bytes(recorded.astype(">u2").tobytes())
    flags = "--scan 4x4 --frame-shape 3x6 --dtype >uint16 --flyback-frames 1 --method none"
    command = ["reconstruct", str(tmp_path / "a.raw"), "--save-cube", "--out", str(tmp_path)]
    application()([*command, *flags.split()], standalone_mode=False)
    assert_array_equal(read(tmp_path / "cube.emd")[0], recorded[:, :4])


def test_truncated_file(tmp_path):
    cube = counts(4, 4, 5, 8)
    (tmp_path / "a.raw").write_bytes(cube.tobytes()[:840])
    with pytest.raises(
        InputError, match=r"expected 1,280 bytes .* found 840 bytes \(10.5 frames\)"
    ):
        read(tmp_path / "a.raw", scan=(4, 4), frame_shape=(5, 8), dtype="uint16")
    np.save(tmp_path / "a.npy", cube)
    (tmp_path / "a.npy").write_bytes((tmp_path / "a.npy").read_bytes()[: 128 + 840])
    with pytest.raises(InputError, match=r"expected 1,408 bytes .* found 968 \(10.5 frames\)"):
        read(tmp_path / "a.npy")


def test_truncated_hdf5_file(tmp_path):
    path = writers.hdf5(tmp_path / "a.h5", data=counts(4, 4, 5, 8))
    whole = path.read_bytes()
    path.write_bytes(whole[:-440])
    with pytest.raises(InputError, match=f"expected {len(whole):,} .* found {len(whole) - 440:,}"):
        read(path)


def test_no_format_flips_a_frame(tmp_path):
    stack = np.zeros((4, 5, 7), np.uint16)
    stack[:, 1, 4] = 9
    np.save(tmp_path / "a.npy", stack)
    for path in (
        tmp_path / "a.npy",
        writers.hdf5(tmp_path / "a.h5", data=stack),
        writers.mrc(tmp_path / "a.mrc", stack),
        writers.arina(tmp_path, stack, per_file=4),
    ):
        assert np.argwhere(read(path, scan=(2, 2))[0][1, 1]).tolist() == [[1, 4]]
