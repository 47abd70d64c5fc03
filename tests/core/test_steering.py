import numpy as np
import pytest
from scipy.spatial import KDTree

from sparse4d import Scan
from sparse4d._density import densest_share
from sparse4d._scan import allowed_mask
from sparse4d._scan_list import extension, scan_list
from sparse4d._steering import CEILING, FLOOR

SHAPE = (120, 160)
ROWS, COLUMNS = np.indices(SHAPE)
LATTICE = np.cos(ROWS / 1.3) + np.cos(COLUMNS / 1.1)


def disc(radius):
    return np.hypot(ROWS - 40, COLUMNS - 110) < radius


def marked(positions):
    marks = np.zeros(SHAPE, bool)
    marks[tuple(positions.T)] = True
    return marks


def steered(images, count=800, within=None, **fields):
    scan = Scan(shape=SHAPE, **{"ratio": 0.02} | fields)
    survey = marked(scan_list(scan).positions)
    return survey, extension(scan, survey, count, within, images)


@pytest.mark.parametrize("order", ["serpentine", "raster", "lanes", "progressive"])
def test_positions_gather_on_a_particle_and_none_repeats(order):
    survey, more = steered([LATTICE * disc(25)], order=order)
    added = marked(more.positions)
    assert added.sum() == 800 and not (added & survey).any()
    assert added[disc(25)].mean() > 3 * added.mean()
    assert 0.2 < marked(more.positions[more.check])[disc(25)].sum() / more.check.sum() < 0.6


@pytest.mark.parametrize("radius", [3, 10, 25, 50])
@pytest.mark.parametrize("count", [200, 2000])
def test_the_density_stays_between_floor_and_ceiling(radius, count):
    survey, more = steered([LATTICE * disc(radius)], count)
    added = marked(more.positions)
    assert added[~disc(radius + 25)].mean() > 0.8 * FLOOR * added.mean()
    promised = survey.mean() + CEILING * added.mean()
    assert densest_share(survey | added, np.ones(SHAPE, bool)) <= promised


def test_a_crystal_is_covered_about_as_evenly_as_without_steering():
    def widest_gaps(images):
        survey, more = steered(images)
        everywhere = np.argwhere(np.ones(SHAPE))
        tree = KDTree(np.argwhere(survey | marked(more.positions)))
        return np.quantile(tree.query(everywhere)[0], 0.99)

    assert widest_gaps([LATTICE]) < 1.1 * widest_gaps(None)


@pytest.mark.parametrize("image", [np.zeros(SHAPE), np.full(SHAPE, np.nan), np.full(SHAPE, 1e9)])
def test_an_image_that_shows_nothing_gives_an_even_spread(image):
    added = marked(steered([image.astype(np.float32)])[1].positions)
    quarters = added.reshape(2, 60, 2, 80).sum(axis=(1, 3))
    assert quarters.sum() == 800 and np.ptp(quarters) < 40


def test_the_frames_own_values_are_enough_to_steer_by():
    survey, _ = steered(None)
    added = marked(steered([np.where(survey, LATTICE * disc(25), np.nan)])[1].positions)
    assert added[disc(25)].mean() > 2.5 * added.mean()


@pytest.mark.parametrize("pattern", ["blue-noise", "uds"])
def test_steering_keeps_out_of_what_is_forbidden_to_the_last_position(pattern):
    places = {
        "region": [[(10, 60), (10, 150), (100, 150)]],
        "avoid": [[(30, 100), (30, 120), (50, 120), (50, 100)]],
    }
    allowed = allowed_mask(Scan(shape=SHAPE, **places)) & (ROWS < 60)
    survey, more = steered([LATTICE * disc(25)], 300, ROWS < 60, pattern=pattern, **places)
    assert allowed[tuple(more.positions.T)].all()
    left = allowed & ~survey
    _, rest = steered([LATTICE * disc(25)], left.sum(), ROWS < 60, pattern=pattern, **places)
    np.testing.assert_array_equal(marked(rest.positions), left)
