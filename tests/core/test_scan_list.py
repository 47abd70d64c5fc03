from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from sparse4d import InputError, Scan
from sparse4d._scan_list import PassLists, extension, passes, scan_list

scans = st.builds(
    Scan,
    shape=st.tuples(st.integers(1, 40), st.integers(1, 40)),
    ratio=st.floats(0.001, 1),
    pattern=st.sampled_from(["uds", "blue-noise", "line-hop", "full"]),
    order=st.sampled_from(["serpentine", "raster", "progressive", "lanes"]),
    seed=st.integers(0, 2**63 - 1),
)


def mask_of(positions, shape):
    mask = np.zeros(shape, bool)
    mask[tuple(positions.T)] = True
    return mask


def widest_gap(positions, shape):
    return ndimage.distance_transform_edt(~mask_of(positions, shape)).max()


@given(scans)
def test_a_list_has_its_count_of_distinct_positions_and_is_reproducible(scan):
    positions, grid = scan_list(scan).positions, scan.shape[0] * scan.shape[1]
    count = grid if scan.pattern == "full" else max(1, round(scan.ratio * grid))
    assert len(positions) == mask_of(positions, scan.shape).sum() == count
    assert positions.min() >= 0
    np.testing.assert_array_equal(positions, scan_list(scan).positions)


@given(scans)
def test_the_order_does_not_change_which_positions_are_visited(scan):
    raster = scan_list(scan.model_copy(update={"order": "raster"})).positions
    assert set(map(tuple, raster)) == set(map(tuple, scan_list(scan).positions))


def test_raster_and_serpentine():
    def order(name):
        return scan_list(Scan(shape=(2, 3), pattern="full", order=name)).positions.tolist()

    assert order("raster") == [[0, 0], [0, 1], [0, 2], [1, 0], [1, 1], [1, 2]]
    assert order("serpentine") == [[0, 0], [0, 1], [0, 2], [1, 2], [1, 1], [1, 0]]


def test_seeds_differ():
    one, other = (scan_list(Scan(shape=(32, 48), seed=seed)).positions for seed in (1, 2))
    assert (mask_of(one, (32, 48)) & mask_of(other, (32, 48))).sum() < len(one) / 4


def test_blue_noise_leaves_smaller_holes_than_uniform_draws():
    gaps = {
        pattern: widest_gap(scan_list(Scan(shape=(96, 128), pattern=pattern)).positions, (96, 128))
        for pattern in ("uds", "blue-noise")
    }
    assert gaps["blue-noise"] < 0.75 * gaps["uds"]


def test_every_prefix_of_the_progressive_order_covers_the_field_and_has_checks():
    shape = (96, 128)
    listed = scan_list(Scan(shape=shape, ratio=0.25, order="progressive"))
    for count in (50, 200, 800, 3000):
        assert widest_gap(listed.positions[:count], shape) < 1.4 * np.sqrt(96 * 128 / count)
        assert listed.check[:count].sum() == pytest.approx(0.08 * count, abs=1)


@pytest.mark.parametrize("pattern", ["blue-noise", "uds"])
@pytest.mark.parametrize("ratio", [1 / 64, 1 / 16, 1 / 2, 1])
def test_in_lanes_a_jump_is_about_one_gap(pattern, ratio):
    scan = Scan(shape=(128, 96), ratio=ratio, pattern=pattern, order="lanes")
    jumps_in_gaps = np.hypot(*np.diff(scan_list(scan).positions, axis=0).T) * ratio**0.5
    assert jumps_in_gaps.mean() == pytest.approx(1, abs=0.15)
    assert jumps_in_gaps.max() < (4 if pattern == "blue-noise" else 6)


def test_line_hop_never_jumps_far():
    positions = scan_list(Scan(shape=(128, 96), pattern="line-hop")).positions
    steps = np.abs(np.diff(positions, axis=0))
    assert steps[:, 1].max() == 1
    assert np.percentile(steps[:, 0], 98) <= 4


@given(scans)
def test_passes_are_fresh_until_the_grid_is_used_up(scan):
    count = len(scan_list(scan))
    fresh = min(scan.shape[0] * scan.shape[1] // count, 5)
    lists = list(islice(passes(scan), fresh + 1))
    together = np.concatenate([listed.positions for listed in lists[:fresh]])
    assert mask_of(together, scan.shape).sum() == fresh * count
    any_order = PassLists(scan)
    for number in (fresh, 0, 1):
        np.testing.assert_array_equal(any_order[number].positions, lists[number].positions)


@given(scans, st.floats(0, 1))
def test_an_extension_never_returns_to_a_position(scan, share):
    visited = mask_of(scan_list(scan).positions, scan.shape)
    left = int((~visited).sum())
    with pytest.raises(InputError, match=f"only {left} positions"):
        extension(scan, visited, left + 1)
    if count := round(share * left):
        more = mask_of(extension(scan, visited, count).positions, scan.shape)
        assert (more & ~visited).sum() == count
