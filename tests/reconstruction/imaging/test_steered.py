"""A particle beside vacuum, whose samples a steered or confined extension has crowded together."""

from functools import cache

import numpy as np
import pytest

from sparse4d import Scan, Settings
from sparse4d._measurement import Measurement, VisitingOrder
from sparse4d._readout import recorded_grid
from sparse4d._scan_list import extension, scan_list
from sparse4d._steering import STEERING_IMAGES
from sparse4d.reconstruction import reconstruct
from sparse4d.reconstruction._pipeline import Live, analyse
from tests.reconstruction.imaging import scenes
from tests.reconstruction.imaging.scenes import DECLARED, psnr_db

SHAPE, SURVEY, MORE = (64, 80), 240, 480
SCORED = "laadf", "com_y", "com_x"  # the others are limited by the noise of the full scan


def particle(y, x):
    return scenes.lattice(y, x) / (1 + np.exp(np.hypot(y - 28, x - 50) - 15))


@cache
def cube():
    return scenes.counted(scenes.scan(particle, SHAPE), 1e6)


@cache
def truth():
    return reconstruct(cube(), optics=DECLARED, settings=Settings(method="none")).images


def measured(*lists, moved=(0, 0)):
    positions, check = (
        np.concatenate([getattr(one, n) for one in lists]) for n in ("positions", "check")
    )
    true = positions + np.outer(np.arange(len(positions)) >= SURVEY, moved)
    order = VisitingOrder(positions, np.arange(len(positions)), (0, SURVEY)[: len(lists)])
    frames = cube()[tuple((true % SHAPE).T)]
    return Measurement(frames, positions, SHAPE, recorded_grid((28, 32)), check, order=order)


@cache
def lists(kind, seed):
    scan = Scan(shape=SHAPE, ratio=SURVEY / np.prod(SHAPE), seed=seed)
    survey = scan_list(scan)
    seen = Live(DECLARED, Settings()).update(measured(survey))
    images = [seen.images[name] for name in STEERING_IMAGES] if kind == "steered" else None
    within = np.indices(SHAPE)[1] < 24 if kind == "in vacuum" else None
    return survey, extension(scan, seen.measured, MORE, within, images)


@cache
def made(kind, live, seed):
    given = measured(*lists(kind, seed))
    return (
        Live(DECLARED, Settings()).update(given) if live else analyse(given, DECLARED, Settings())
    )


def true_db(result):
    return np.array([psnr_db(result.images[name], truth()[name]) for name in SCORED])


@pytest.mark.parametrize("live", [False, True])
def test_steering_gives_better_images_for_the_same_dose(live):
    steered = made("steered", live, 0)
    gains = true_db(steered) - true_db(made("even", live, 0))
    assert gains.min() > 1 and gains.mean() > 4
    assert not steered.report.warnings and steered.report.calibration.drift_px is None


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("kind", ["steered", "in vacuum"])
def test_the_quality_figure_holds_for_the_whole_field(kind, live):
    results = [made(kind, live, seed) for seed in range(3)]
    misses = [
        [one.report.quality[name].psnr_db for name in SCORED] - true_db(one) for one in results
    ]
    assert abs(np.median(misses)) < 2


def test_crowding_the_vacuum_does_not_spoil_the_particle():
    alone = analyse(measured(lists("in vacuum", 0)[0]), DECLARED, Settings())
    assert (true_db(made("in vacuum", False, 0)) > true_db(alone) - 1.5).all()


def test_a_steered_extension_is_registered_to_its_sparse_survey():
    report = analyse(measured(*lists("steered", 0), moved=(2, -3)), DECLARED, Settings()).report
    assert report.calibration.drift_px == pytest.approx((2, -3), abs=0.4)
    assert not any("does not match" in warning for warning in report.warnings)
