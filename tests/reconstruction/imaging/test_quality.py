from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from sparse4d import Scan, Settings, VirtualDetector
from sparse4d._measurement import Measurement
from sparse4d._readout import recorded_grid
from sparse4d._scan_list import scan_list
from sparse4d.reconstruction import reconstruct
from sparse4d.reconstruction._pipeline import Live, analyse
from tests.reconstruction.imaging import scenes
from tests.reconstruction.imaging.scenes import DECLARED, correlation, lattice, psnr_db, warned

SHAPE = 64, 72
SCORED = "laadf", "abf", "bf", "dpc", "com_y", "com_x"
QUICK = Settings(method="interpolate")


@cache
def cube():
    return scenes.counted(scenes.scan(lattice, SHAPE), 3e5)


@cache
def truth():
    return reconstruct(cube(), optics=DECLARED, settings=Settings(method="none")).images


def planned(ratio, **scan):
    listed = scan_list(Scan(shape=SHAPE, ratio=ratio, **scan))
    frames = cube()[tuple(listed.positions.T)]
    return Measurement(frames, listed.positions, SHAPE, recorded_grid((28, 32)), listed.check)


def first(measurement, count, **changes):
    cut = {name: getattr(measurement, name)[:count] for name in ("frames", "positions", "check")}
    return replace(measurement, **cut, **changes)


def misses_db(result):
    quality = result.report.quality
    return [quality[n].psnr_db - psnr_db(result.images[n], truth()[n]) for n in SCORED]


@pytest.mark.parametrize("method", ["joint", "interpolate"])
@pytest.mark.parametrize("pattern", ["uds", "blue-noise"])
def test_the_quality_figure_is_within_3_db(method, pattern):
    result = analyse(planned(0.25, pattern=pattern), DECLARED, Settings(method=method))
    assert np.abs(misses_db(result)).max() < 3
    assert not result.report.warnings


def test_a_spread_list_without_check_positions_is_not_judged_far_too_harshly():
    given = planned(0.12)
    own = ~given.check
    given = replace(given, frames=given.frames[own], positions=given.positions[own], check=None)
    assert -5 < np.median(misses_db(analyse(given, DECLARED, QUICK))) < 1


def test_check_positions_are_used_for_the_images_too():
    given = planned(0.25)
    result = analyse(given, DECLARED, QUICK)
    checks = tuple(given.positions[given.check].T)
    np.testing.assert_allclose(result.images["abf"][checks], truth()["abf"][checks], rtol=1e-6)
    assert result.report.frames_used == len(given.positions)


def test_the_uncertainty_says_where_and_how_large_the_errors_are():
    result = analyse(planned(0.1, pattern="uds"), DECLARED, QUICK)
    errors = [(result.images[n] - truth()[n]) / np.ptp(truth()[n]) for n in SCORED]
    actual, expected = np.mean(np.square(errors), axis=0), result.images["uncertainty"] ** 2
    doubtful = expected > np.percentile(expected, 80)
    assert actual[doubtful].mean() > 3 * actual[~doubtful].mean()
    assert 0.5 < expected.mean() / actual.mean() < 2


@pytest.mark.parametrize("method", ["joint", "interpolate"])
def test_too_sparse_a_scan_gets_a_warning_with_a_ratio_that_does(method):
    settings = Settings(method=method)
    (warning,) = analyse(planned(0.015), DECLARED, settings).report.warnings
    assert "too sparse" in warning
    ratio = float(warning.split("about ")[1].split()[0]) / 100
    better = analyse(planned(ratio), DECLARED, settings)
    assert ratio <= 0.25
    assert not better.report.warnings
    assert correlation(better.images["laadf"], truth()["laadf"]) > 0.97


def test_a_handful_of_frames_gets_no_figure_and_a_warning():
    result = analyse(planned(0.003), DECLARED, QUICK)
    assert not result.report.quality
    assert "too few" in result.report.omitted["uncertainty"]
    assert warned(result, "too few frames")


@pytest.mark.parametrize("order", ["serpentine", "progressive"])
def test_live_revisions_end_at_the_interpolated_images(order):
    given, live = planned(0.25, order=order), Live(DECLARED, Settings())
    for count in (1, 2, 40, 300, 620, 700, 900, 900, 1000, len(given.positions)):
        revision = live.update(first(given, count))
        assert revision.report.frames_used == revision.measured.sum() == count
    expected = analyse(given, DECLARED, QUICK)
    assert revision.report.images == expected.report.images
    assert revision.report.method == "interpolate"
    for name in (*SCORED, "icom"):
        assert psnr_db(revision.images[name], expected.images[name]) > 45
    assert correlation(revision.images["phase"], expected.images["phase"]) > 0.99
    assert np.abs(misses_db(revision)).max() < 3


@pytest.mark.parametrize("stated", [True, False])
def test_rows_that_the_scan_has_not_reached_have_no_estimate(stated):
    given = first(planned(0.25), 500)
    stop = given.positions[:, 0].max() + 1
    given = replace(given, rows_reached=(0, stop) if stated else None)
    final = analyse(given, DECLARED, QUICK)
    for result in (final, Live(DECLARED, Settings()).update(given)):
        for name in set(result.images) - {"dose", "sampled"}:
            assert np.isfinite(result.images[name][:stop]).all()
            assert np.isnan(result.images[name][stop:]).all()
        assert correlation(result.images["phase"][:stop], truth()["phase"][:stop]) > 0.9
    reached, beyond = final.patterns([(stop - 1, 3), (stop, 3)])
    assert reached.sum() == pytest.approx(3e5, rel=0.05)
    assert np.isnan(beyond).all()


@pytest.mark.parametrize("image", ["laadf", "phase"])
def test_a_scan_stops_when_the_final_image_will_be_good_enough(image):
    given, live = planned(0.5, order="progressive"), Live(DECLARED, Settings())
    for count in range(100, len(given.positions), 50):
        shown_db = live.update(first(given, count)).report.quality[image].psnr_db
        if live.reached(image, 30):
            break
    final = analyse(first(given, count), DECLARED, Settings())
    assert psnr_db(final.images[image], truth()[image]) >= 29
    assert count <= 500
    assert shown_db < 30  # interpolation alone would have gone on
    assert not live.reached(image, 90)
    assert not live.reached("amplitude", 1)


def test_a_new_virtual_detector_equals_one_that_was_there_from_the_start():
    given = planned(0.12)
    old, ring = VirtualDetector(name="old", outer=9), VirtualDetector(name="r", inner=10, outer=22)
    unread = VirtualDetector(name="far", inner=900, outer=999)
    before = analyse(given, DECLARED, Settings(virtual_detectors=[old]))
    after = before.with_virtual_detectors([ring, unread])
    np.testing.assert_allclose(after.images["r"], before.images["abf"], rtol=1e-4)
    np.testing.assert_array_equal(after.recorded["r"], truth()["abf"][after.measured])
    assert after.report.quality["r"].psnr_db == pytest.approx(
        before.report.quality["abf"].psnr_db, abs=2
    )
    assert after.report.images == (*before.report.images[:-1], "r")
    assert "old" in before.images and "old" not in after.report.units | after.report.quality
    assert "were read" in after.report.omitted["far"]

    restored = analyse(given, DECLARED, after.settings, state=before.state())
    for name, image in after.images.items():
        np.testing.assert_allclose(restored.images[name], image, 1e-4, 1e-4)


@pytest.mark.parametrize("electrons", [30, 300, 3000])
def test_noise_is_not_mistaken_for_sparse_sampling(electrons):
    given = planned(0.25)
    frames = scenes.counted(given.frames / 3e5, electrons)
    warnings = analyse(replace(given, frames=frames), DECLARED, QUICK).report.warnings
    assert [warning[:17] for warning in warnings] == ["Noise is stronger"] * (electrons == 30)


def test_live_images_of_few_counts_are_smoothed():
    given = planned(0.25, pattern="uds")
    given = replace(given, frames=scenes.counted(given.frames / 3e5, 200))
    live, exact = Live(DECLARED, Settings()).update(given), analyse(given, DECLARED, QUICK)
    scores = [psnr_db(result.images["com_x"], truth()["com_x"]) for result in (live, exact)]
    assert scores[0] > scores[1] + 3
    assert not warned(live, "too sparse")
    np.testing.assert_allclose(
        live.recorded["com_x"], exact.images["com_x"][live.measured], atol=1e-4
    )
