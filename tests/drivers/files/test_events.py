"""stempy's lists of counted electrons."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sparse4d import InputError
from sparse4d.drivers._files import open_recording
from tests.drivers.files.writers import events, read

CUBE = np.random.default_rng(0).poisson(0.5, (2, 4, 5, 7))
STRUCK = [np.repeat(np.arange(35), frame.ravel()) for frame in CUBE.reshape(8, 35)]
HALVES = [half for struck in STRUCK for half in (struck[::2], struck[1::2])]


@pytest.mark.parametrize(
    ("lists", "positions", "version"),
    [
        (STRUCK, None, None),
        (HALVES[::2] + HALVES[1::2], [*range(8)] * 2, 2),
        (HALVES, None, 3),
    ],
)
def test_each_version_gives_the_counts(tmp_path, lists, positions, version):
    path = events(tmp_path / "a.h5", lists, (5, 7), (2, 4), positions, version)
    assert_array_equal(read(path)[0], CUBE)
    with open_recording(path) as recording:
        some = np.array([[1, 3], [0, 1], [1, 3]])
        assert_array_equal(recording.frames_at(some, slice(1, 5, 2)), CUBE[*some.T][:, 1::2])


def test_a_position_without_a_list_is_not_measured(tmp_path):
    kept = [0, 1, 2, 4, 5, 7]
    path = events(tmp_path / "a.h5", [STRUCK[n] for n in kept], (5, 7), (2, 4), kept, 2)
    with open_recording(path) as recording:
        assert (recording.positions @ (4, 1)).tolist() == kept
        assert_array_equal(recording.measurement().frames[:], CUBE.reshape(8, 5, 7)[kept])


def test_a_column_of_flyback_is_pointed_out(tmp_path):
    path = events(tmp_path / "a.h5", STRUCK[:6], (5, 7), (2, 3))
    assert "--flyback-frames 1" in read(path)[1].warnings[0]
    cube, recording = read(path, flyback_frames=1)
    assert_array_equal(cube, CUBE.reshape(8, 5, 7)[:6].reshape(2, 3, 5, 7)[:, :2])
    assert recording.warnings == ()


def test_an_event_outside_the_frame_is_refused(tmp_path):
    with pytest.raises(InputError, match="within the 5x7 frame, found one at pixel 35"):
        read(events(tmp_path / "a.h5", [[3], [35]], (5, 7), (1, 2)))
