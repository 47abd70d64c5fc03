"""What a correction is given, and what becomes of its changes."""

from dataclasses import replace

import numpy as np
import pytest

from sparse4d import Optics, Settings
from sparse4d._measurement import Measurement, VisitingOrder
from sparse4d._readout import recorded_grid
from sparse4d.reconstruction._detector.calibrate import calibrate
from sparse4d.reconstruction._microscope import corrections
from sparse4d.reconstruction._numerics.workspace import Workspace
from sparse4d.reconstruction._pipeline import Live, analyse
from tests.service.specimen import OPTICS, SENSOR, SHAPE, frames_at

DECLARED, QUICK = Optics(**OPTICS), Settings(method="interpolate")
SORTED = np.argwhere(np.random.default_rng(0).random(SHAPE) < 0.3)
SHUFFLED = np.random.default_rng(1).permutation(SORTED)


def measured(positions, **more):
    return Measurement(frames_at(positions), positions, SHAPE, recorded_grid(SENSOR), **more)


def samples(measurement):
    return calibrate(measurement, DECLARED, Workspace())[-1]


def test_a_sorted_list_has_no_clock_and_any_other_is_its_own():
    assert samples(measured(SORTED)).order is None
    assert samples(measured(SORTED[np.lexsort(SORTED.T)])).order is None
    assert samples(measured(SHUFFLED)).order.places.tolist() == list(range(len(SHUFFLED)))


def test_the_clock_runs_on_through_lost_and_empty_frames():
    path = SORTED[SORTED[:, 0] >= 20]
    kept = np.delete(np.arange(len(path)), 3)
    given = measured(path[kept], order=VisitingOrder(path, kept), rows_reached=(20, 40))
    given.frames[1] = 0
    found = samples(given)
    assert found.order.places[:4].tolist() == [0, 2, 4, 5]
    assert np.array_equal(found.order.path[found.order.places], found.positions)
    assert np.array_equal(found.positions + np.array([20, 0]), path[found.order.places])


@pytest.fixture
def correction(monkeypatch):
    class Doubled:
        """Says that the probe was three columns further on, and half as bright as it should be."""

        name, alters_frames, significant, estimates = "current", True, True, 0

        @classmethod
        def estimate(cls, samples, optics, work):
            cls.estimates += 1
            return cls()

        def apply(self, samples):
            frames = replace(samples.frames, scale=np.full(len(samples.positions), 2, "f4"))
            return replace(samples, frames=frames, positions=samples.positions + np.array([0, 3]))

        def report(self, draft):
            draft.offer("defocus_nm", 0.01, "measured")

    monkeypatch.setattr(corrections, "CORRECTIONS", (Doubled,))
    return Doubled


def assert_corrected(found, plain):
    inside, expected = found.images["laadf"][:, 9:-3], 2 * plain.images["laadf"][:, 6:-6]
    assert np.std(inside - expected) < 0.1 * expected.std()
    assert inside.mean() == pytest.approx(expected.mean(), rel=0.01)
    np.testing.assert_allclose(found.recorded["laadf"], plain.recorded["laadf"], 1e-5)
    assert np.array_equal(found.images["sampled"], plain.images["sampled"])


def test_a_correction_changes_the_images_if_significant_and_never_the_record(correction):
    given = measured(SHUFFLED)
    found = analyse(given, DECLARED, QUICK)
    correction.significant = False
    plain = analyse(given, DECLARED, QUICK)
    assert_corrected(found, plain)
    assert np.array_equal(found.pattern(*SHUFFLED[0]), given.frames[0])
    assert {each.report.calibration.defocus_nm for each in (found, plain)} == {0.01}
    analyse(given, DECLARED, Settings(method="none"))
    assert correction.estimates == 2


def test_live_images_keep_a_correction_until_the_frames_have_doubled(correction):
    live = Live(DECLARED, QUICK)
    for count in (150, 250, 400, len(SHUFFLED)):
        found = live.update(measured(SHUFFLED[:count]))
    assert correction.estimates == 2
    correction.significant = False
    assert_corrected(found, Live(DECLARED, QUICK).update(measured(SHUFFLED)))
