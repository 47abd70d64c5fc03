import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparse4d import InputError, Readout
from sparse4d._counters import Reducer
from sparse4d._detector import Hardware, hardware_grid
from sparse4d._readout import pixel_grid, recorded_grid, reduce_frames

SENSOR = (24, 18)
FRAMES = np.random.default_rng(0).integers(0, 60_000, (2, *SENSOR), np.uint16)

bands = st.none() | st.tuples(st.integers(0, 12), st.integers(6, 12))
readouts = st.builds(Readout, band=bands, factor=st.integers(1, 6)) | st.builds(
    Readout, band=bands, binning=st.integers(1, 6)
)
cameras = st.builds(
    Hardware,
    skip_rows=st.booleans(),
    any_band=st.booleans(),
    bands=st.sampled_from([(), ((0, 12), (6, 12))]),
    binning=st.sampled_from([(), (2,), (2, 4)]),
    band_with_binning=st.booleans(),
)


def plainly(readout):
    first, count = readout.band or (0, SENSOR[0])
    kept, size = FRAMES[:, first : first + count].astype(int), readout.binning
    if size == 1:
        return kept[:, :: readout.factor, :: readout.factor]
    rows, columns = range(0, count - size + 1, size), range(0, SENSOR[1] - size + 1, size)
    return [[[f[r : r + size, c : c + size].sum() for c in columns] for r in rows] for f in kept]


@given(readouts, cameras)
def test_hardware_and_software_together_give_the_readout(readout, hardware):
    delivered, wanted = hardware_grid(readout, SENSOR, hardware), pixel_grid(readout, SENSOR)
    from_camera = reduce_frames(FRAMES, recorded_grid(SENSOR), delivered)
    np.testing.assert_array_equal(reduce_frames(from_camera, delivered, wanted), plainly(readout))


def test_a_bin_with_a_masked_pixel_is_masked():
    frames = np.array([[[1, 2, 3, 255], [1, 2, 3, 4]]], np.uint8)
    binned = reduce_frames(frames, recorded_grid((2, 4)), pixel_grid(Readout(binning=2), (2, 4)))
    assert binned.tolist() == [[[6, 2**32 - 1]]]


def test_frames_of_another_shape_are_named():
    with pytest.raises(InputError, match="frames are 24x18, but the readout gives 18x24"):
        reduce_frames(FRAMES, recorded_grid((18, 24)), recorded_grid((18, 24)))


@pytest.mark.parametrize(
    ("mean", "cut", "declared", "found"),
    [(50, 63, None, 63), (4000, 4095, None, 4095), (50, 255, None, None), (40, 50, 50, 50)],
)
def test_a_full_pixel_is_noticed_before_binning_and_the_sums_stay(mean, cut, declared, found):
    frames = np.minimum(np.random.default_rng(0).poisson(mean, (40, 8, 12)), cut).astype("u2")
    frames[:, 0, 0] = 65535  # a flag, which marks its bin
    reducer = Reducer(recorded_grid((8, 12)), pixel_grid(Readout(binning=4), (8, 12)), declared)
    sums = np.concatenate([reducer(part) for part in np.split(frames, 8)])
    assert reducer.full_at == found
    np.testing.assert_array_equal(sums[:, 1, 2], frames[:, 4:, 8:].sum(axis=(1, 2)))
