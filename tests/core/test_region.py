from fractions import Fraction
from itertools import islice, pairwise

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from sparse4d import InputError, Optics, Plan, Scan
from sparse4d._detector import DetectorInfo
from sparse4d._plan import complete_plan, estimate
from sparse4d._region import region_mask
from sparse4d._scan import allowed_mask
from sparse4d._scan_list import extension, passes, scan_list

PATTERNS = ["uds", "blue-noise", "line-hop", "full"]
ORDERS = ["serpentine", "raster", "progressive", "lanes"]
halves = st.integers(-8, 50).map(lambda twice: twice / 2)
polygons = st.lists(st.tuples(halves, halves), min_size=3, max_size=7, unique=True).map(tuple)


def box(top, left, bottom, right):
    return (top, left), (top, right), (bottom, right), (bottom, left)


def holds(polygon, row, column):
    """The winding number in exact arithmetic, one point at a time."""
    corners, winding = [(Fraction(y) - row, Fraction(x) - column) for y, x in polygon], 0
    for (y0, x0), (y1, x1) in pairwise([*corners, corners[0]]):
        cross = x0 * y1 - x1 * y0
        if cross == 0 and y0 * y1 + x0 * x1 <= 0:
            return True
        winding += (y0 <= 0 < y1 and cross > 0) - (y1 <= 0 < y0 and cross < 0)
    return winding != 0


def costed(**scan):
    optics = Optics(probe_current_pa=10, scan_step_nm=0.02)
    detector = DetectorInfo(sensor=(8, 8))
    plan = complete_plan(Plan(scan=Scan(dwell_ms=1, **scan), optics=optics), detector)
    return estimate(plan, detector, scan_list(plan.scan))


@settings(max_examples=30)
@given(polygons, polygons)
def test_the_mask_is_that_of_the_winding_number(region, avoid):
    wanted = [
        [holds(region, row, column) and not holds(avoid, row, column) for column in range(9)]
        for row in range(7)
    ]
    assert region_mask((7, 9), (region,), (avoid,)).tolist() == wanted


def test_corners_are_row_then_column_and_the_edge_is_inside():
    mask = allowed_mask(Scan(shape=(6, 9), region=[box(1, 2, 3, 7)], avoid=[box(3, 7, 9, 9)]))
    wanted = np.zeros((6, 9), bool)
    wanted[1:4, 2:8], wanted[3, 7] = True, False
    np.testing.assert_array_equal(mask, wanted)


@settings(max_examples=30)
@given(polygons, polygons, st.sampled_from(PATTERNS), st.sampled_from(ORDERS), st.floats(0.01, 1))
def test_no_pass_or_extension_leaves_what_is_allowed(region, avoid, pattern, order, ratio):
    assume(4 not in (len(region), len(avoid)))
    places = {"shape": (20, 23), "region": [region, box(2, 3, 9, 12)], "avoid": [avoid]}
    scan = Scan(**places, pattern=pattern, order=order, ratio=ratio)
    allowed = allowed_mask(scan)
    assume(allowed.any())
    count = allowed.sum() if pattern == "full" else max(1, round(ratio * allowed.sum()))
    for listed in islice(passes(scan), 4):
        visited = np.zeros(scan.shape, bool)
        visited[tuple(listed.positions.T)] = True
        assert len(listed) == (visited & allowed).sum() == count
    left = allowed.sum() - count
    if left:
        visited[tuple(extension(scan, visited, left).positions.T)] = True
    np.testing.assert_array_equal(visited, allowed)
    with pytest.raises(InputError, match="only 0 positions"):
        extension(scan, visited, 1)


def test_the_fluence_is_that_within_the_region():
    whole, part = costed(shape=(64, 96)), costed(shape=(64, 96), region=[box(0, 0, 15, 31)])
    assert (part.frames, whole.frames) == (32, 384)
    assert part.fluence_e_nm2 == pytest.approx(whole.fluence_e_nm2)


def test_an_own_list_is_played_as_given_in_every_pass():
    own = [[5, 1], [0, 7], [3, 3]]
    scan = Scan(shape=(6, 8), positions=np.array(own))
    assert [listed.positions.tolist() for listed in islice(passes(scan), 2)] == [own, own]


@pytest.mark.parametrize(
    ("positions", "share"),
    [
        (np.argwhere(np.ones((10, 13))) + np.array([30, 41]), 1),
        (np.argwhere(np.ones((20, 20))) * 2, 1 / 4),
        (np.argwhere(np.ones((32, 40))) * 4, 1 / 16),
        (scan_list(Scan(shape=(128, 160), pattern="uds")).positions, 1 / 16),
    ],
)
def test_the_fluence_of_an_own_list_is_that_of_its_densest_part(positions, share):
    cost = costed(shape=(128, 160), positions=positions)
    assert cost.fluence_e_nm2 / cost.full_scan_fluence_e_nm2 == pytest.approx(share, rel=0.12)


@pytest.mark.parametrize(
    ("scan", "message"),
    [
        ({"positions": [(1, 2), (3, 4), (1, 2)]}, r"entry 2 repeats \(1, 2\) of entry 0"),
        ({"positions": [(1, 2), (8, 0)]}, r"entry 1 .* outside the 8x9 grid"),
        ({"positions": [(1, -1)]}, r"entry 0 .* outside the 8x9 grid"),
        ({"positions": [(1, 2)], "avoid": [box(0, 0, 2, 2)]}, "in an area to avoid"),
        ({"positions": [(5, 2)], "region": [box(0, 0, 2, 2)]}, "outside the region"),
        ({"positions": np.zeros((65_537, 2), int)}, "the limit is 65,536"),
        ({"region": []}, "no polygon"),
        ({"region": box(0, 0, 2, 2)}, "a list of polygons"),
        ({"region": [box(20, 20, 30, 30)]}, "holds no position"),
        ({"avoid": [box(0, 0, 9, 9)]}, "leaves no position"),
        ({"avoid": [[(0, 0), (0, 5), (5, 0), (5, 5)]]}, "sides cross"),
        ({"avoid": [[(0, 0), (5, 5)]]}, "three different corners"),
        ({"avoid": [box(0, 0, 1, 1)] * 1001}, "1,000 polygons"),
    ],
)
def test_a_scan_that_cannot_be_meant_is_refused(scan, message):
    with pytest.raises((InputError, ValidationError), match=message):
        costed(shape=(8, 9), **scan)


def test_the_estimate_tells_of_idle_polygons_and_of_jumps_over_an_avoided_area():
    own = [(0, 0), (0, 8), (7, 8), (0, 1)]  # only the last jump crosses the middle
    avoid = [box(3, 3, 4, 5), box(20, 20, 30, 30)]
    idle, crossing = costed(shape=(8, 9), positions=own, avoid=avoid).warnings
    assert "`avoid`, polygon 2 holds no position" in idle
    assert crossing.startswith("33 % of the jumps")
    assert not costed(shape=(8, 9), positions=own[:3], avoid=avoid[:1]).warnings
