"""Drift, lag and an unsteady current, put on by the simulated detector and found in its frames."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage

from sparse4d import Optics, Scan, Settings
from sparse4d._faults import Rehearsal, SimulatedFaults
from sparse4d._measurement import Measurement, VisitingOrder
from sparse4d._readout import recorded_grid
from sparse4d._scan_list import extension, scan_list
from sparse4d.drivers._faulty_scan import FaultyScan
from sparse4d.drivers._specimens import open_built_in
from sparse4d.reconstruction import reconstruct
from sparse4d.reconstruction._microscope.neighbours import Predictor
from sparse4d.reconstruction._pipeline import Live, analyse, as_one_cube
from sparse4d.reconstruction._trust.causes import causes
from sparse4d.reconstruction._trust.modelling import Modelling
from tests.reconstruction.imaging import scenes
from tests.reconstruction.imaging.scenes import psnr_db, warned

SHAPE, CORNER, FACTOR, STEP_NM = (112, 128), (60, 60), 8, 0.0108
INNER = np.s_[12:-12, 12:-12]
QUICK = Settings(method="interpolate", correct=("drift", "lag", "current"))
OFF = Settings(method="interpolate", correct=())
FOUND = "drift_nm", "drift_px", "pass_offset_px", "lag_frames", "current_rms"


@cache
def specimen():
    """The built-in one as every eighth detector pixel sees it, under a long dwell."""
    recording = open_built_in()
    source = recording.source
    patterns = np.ascontiguousarray(source.patterns[::FACTOR, :, ::FACTOR])
    recording.source = replace(source, patterns=patterns, exposure=8)
    return recording


def exposed(positions, offset=(0, 0), seed=0, **faults):
    rehearsal = Rehearsal(SimulatedFaults(**faults))
    scan = FaultyScan(specimen(), positions + np.add(CORNER, offset), rehearsal, seed)
    return scan.frames(slice(0, len(positions)), slice(None))


def measured(positions, frames, starts=(0,)):
    order = VisitingOrder(positions, np.arange(len(positions)), starts)
    return Measurement(frames, positions, SHAPE, recorded_grid((16, 16), FACTOR), order=order)


def plan(order="serpentine", ratio=0.08):
    return Scan(shape=SHAPE, ratio=ratio, order=order)


@cache
def scanned(order="serpentine", ratio=0.08, **faults):
    positions = scan_list(plan(order, ratio)).positions
    return measured(positions, exposed(positions, **faults))


def made(measurement, settings=QUICK, **declared):
    optics = Optics(rotation_deg=0, **declared).over(specimen().optics)
    return analyse(measurement, optics, settings)


@cache
def faultless(order="serpentine"):
    return made(scanned(order))


def likeness_db(result, name="laadf", shift=(0, 0)):
    image = ndimage.shift(result.images[name], shift, mode="nearest")
    image, reference = image[INNER], faultless().images[name][INNER]
    return psnr_db(image * reference.mean() / image.mean(), reference)


def found(result):
    known = result.report.calibration
    return {name: value for name in FOUND if (value := getattr(known, name)) is not None}


@pytest.mark.parametrize("order", ["serpentine", "raster", "progressive", "lanes"])
def test_a_faultless_scan_is_left_alone(order):
    result = faultless(order)
    assert (found(result), result.report.warnings) == ({}, ())
    assert_array_equal(result.images["abf"], made(scanned(order), OFF).images["abf"])
    known = result.report.calibration
    assert known.sources["lag_frames"] == known.sources["current_rms"] == "measured"
    assert ("shears" in known.unchecked.get("drift", "")) == (order != "progressive")


@pytest.mark.parametrize("drift_nm", [(0.06, -0.08), (-0.02, 0.0), (-0.2, -0.15)])
def test_drift_is_measured_and_undone(drift_nm):
    given = scanned("progressive", drift_nm=drift_nm)
    result, shift = made(given), np.divide(drift_nm, 2 * STEP_NM)
    assert found(result).keys() == {"drift_nm", "drift_px"}
    assert found(result)["drift_nm"] == pytest.approx(drift_nm, abs=0.006)
    assert result.report.calibration.sources["drift_nm"] == "measured"
    assert likeness_db(result, shift=shift) > max(
        32, likeness_db(made(given, OFF), shift=shift) + 3
    )
    assert_array_equal(result.images["sampled"], faultless("progressive").images["sampled"])
    assert_array_equal(result.pattern(*given.positions[5]), given.frames[5])
    assert warned(result, "margin") == (drift_nm[0] == -0.2)


def test_a_drift_that_is_not_corrected_is_not_blamed_on_the_dose():
    given = scanned("progressive", drift_nm=(-0.2, -0.15))
    (warning,) = made(given, OFF).report.warnings
    assert "dose will not help" in warning
    assert "add drift and lag to the setting correct" in warning

    by_rows = np.lexsort(given.positions.T[::-1])
    changes = {"frames": given.frames[by_rows], "positions": given.positions[by_rows]}
    result = made(replace(given, order=None, **changes))
    assert found(result) == {}
    assert "sorted" in result.report.calibration.unchecked["drift"]
    assert warned(result, "in the order of their visits")
    assert not warned(result, "too sparse")


@pytest.mark.parametrize("seed", range(4))
def test_frames_too_far_apart_to_predict_each_other_show_no_fault(seed):
    scan = Scan(shape=(256, 256), ratio=0.0046, order="progressive", seed=seed)
    positions = scan_list(scan).positions
    frames = np.random.default_rng(seed).permutation(scanned().frames)[: len(positions)]
    given = replace(measured(positions, frames), scan_shape=scan.shape)
    assert found(made(given)) == {}


def test_row_by_row_a_drift_is_not_guessed():
    assert found(made(scanned(drift_nm=(0.06, -0.08)))) == {}


@pytest.mark.parametrize(
    ("order", "lag_frames", "smears"),
    [("serpentine", 0.4, True), ("lanes", 0.4, False), ("lanes", 1, False), ("raster", 0.3, True)],
)
def test_lag_is_measured_and_smearing_points_to_lanes(order, lag_frames, smears):
    given = replace(scanned(order, lag_frames=lag_frames), order=None)  # as from a file
    result = made(given)
    assert found(result) == {"lag_frames": pytest.approx(lag_frames, rel=0.25)}
    gain_db = 1 if order == "raster" else 3  # there most of the lag is one shift of everything
    assert likeness_db(result) > likeness_db(made(given, OFF)) + gain_db
    assert ["Use the order lanes" in w for w in result.report.warnings] == [True] * smears


def test_the_rotation_is_found_from_the_corrected_positions():
    result = made(scanned("lanes", lag_frames=3))
    known = result.report.calibration
    assert known.lag_frames == pytest.approx(3, rel=0.1)
    assert known.measured["rotation_deg"] == pytest.approx(0, abs=3)
    assert result.report.warnings == ()


@pytest.mark.parametrize(("declared", "disagrees"), [(0.4, False), (0.1, True), (0, True)])
def test_a_declared_lag_wins(declared, disagrees):
    result = made(scanned("lanes", lag_frames=0.4), lag_frames=declared)
    known = result.report.calibration
    assert (known.lag_frames, known.sources["lag_frames"]) == (declared, "declared")
    assert known.measured["lag_frames"] == pytest.approx(0.4, rel=0.2)
    assert warned(result, "The declared lag") == disagrees


@pytest.mark.parametrize(("flicker", "decay"), [(0.03, 0), (0, 0.1), (0.05, 0.2)])
def test_the_current_is_measured_and_divided_out(flicker, decay):
    given = scanned(flicker=flicker, decay=decay)
    result = made(given)
    rms = np.hypot(flicker, -np.log(1 - decay) / 12**0.5)
    assert found(result) == {"current_rms": pytest.approx(rms, rel=0.15)}
    assert likeness_db(result, "bf") > likeness_db(made(given, OFF), "bf") + 6
    assert_array_equal(result.pattern(*given.positions[5]), given.frames[5])


@pytest.mark.parametrize("flicker", [0, 0.05])
@pytest.mark.parametrize("kind", ["hills", "layers"])
def test_a_specimen_that_only_absorbs_keeps_its_contrast(kind, flicker):
    y, x = np.indices((48, 56))
    through = 1 + 0.2 * np.sin(y / 5) * np.cos(x / 6) if kind == "hills" else 1 - 0.3 * (y > 20)
    positions = scan_list(Scan(shape=through.shape, ratio=0.3)).positions
    current = np.random.default_rng(0).normal(1, flicker, len(positions))
    means = (through[tuple(positions.T)] * current)[:, None, None] * scenes.disc()
    result = reconstruct(scenes.counted(means, 300), positions, through.shape, settings=QUICK)
    assert (result.report.calibration.current_rms or 0) == pytest.approx(flicker, rel=0.25)
    image = result.images["bf"] / (300 * scenes.disc().sum())
    assert np.polyfit(through.ravel(), image.ravel(), 1)[0] == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("faults", [{"flicker": 0.05}, {"drift_nm": (0.06, -0.08)}])
def test_the_exported_cube_agrees_with_the_images(faults):
    given = scanned("progressive", **faults)
    result = made(given)
    cube, disc = as_one_cube(result), scenes.disc(radius=30 / FACTOR) > 0
    sums = cube.patterns(given.positions)[:, disc].sum(axis=1)
    assert scenes.correlation(sums, result.images["bf"][tuple(given.positions.T)]) > 0.999
    assert cube.measured.any() == ("flicker" in faults)


def test_the_method_none_moves_and_scales_no_frame():
    given = scanned("progressive", drift_nm=(0.06, -0.08), flicker=0.05)
    result = made(given, Settings(method="none"), lag_frames=0.3)
    assert found(result) == {}
    raw = made(given, Settings(method="none", correct=()))
    assert_array_equal(result.images["abf"], raw.images["abf"])


@pytest.mark.parametrize("electrons", [3, 1e3, 1e6])
def test_vacuum_has_no_faults(electrons):
    positions = scan_list(plan("progressive")).positions
    means = np.tile(scenes.disc() / scenes.disc().sum(), (len(positions), 1, 1))
    assert found(made(measured(positions, scenes.counted(means, electrons)))) == {}


def extended(offset, order="serpentine"):
    first = scanned(order, 0.04)
    visited = np.zeros(SHAPE, bool)
    visited[tuple(first.positions.T)] = True
    more = extension(plan(order), visited, 600).positions
    frames = np.concatenate([first.frames, exposed(more, offset, seed=1)])
    return measured(np.concatenate([first.positions, more]), frames, (0, len(first.frames)))


@pytest.mark.parametrize(
    ("order", "offset"), [("serpentine", (1.5, -2.2)), ("progressive", (-14.3, 9.6))]
)
def test_an_extension_is_registered_to_the_scan_before_it(order, offset):
    result = made(extended(offset, order))
    assert found(result)["drift_px"] == pytest.approx(offset, abs=0.4)
    assert likeness_db(result) > 30
    assert result.report.warnings == ()


def test_an_extension_that_has_not_moved_is_left_alone_and_a_foreign_one_is_named():
    given = extended((0, 0))
    assert found(made(given)) == {}
    given.frames[-600:] = np.random.default_rng(0).permutation(given.frames[-600:])
    assert warned(made(given), "does not match the scan before it")


@pytest.mark.parametrize(("count", "more"), [(500, 1000), (1300, 650)])
def test_an_extension_of_a_crystal_is_not_laid_a_lattice_vector_away(count, more):
    scan, visited = Scan(shape=(256, 256), ratio=count / 256**2), np.zeros((256, 256), bool)
    first = scan_list(scan).positions
    visited[tuple(first.T)] = True
    positions = np.concatenate([first, extension(scan, visited, more).positions])
    given = measured(positions, exposed(positions - CORNER), (0, count))
    assert "drift_px" not in found(made(replace(given, scan_shape=scan.shape)))


def test_a_later_pass_is_registered_to_the_first():
    positions = scan_list(plan(), 1).positions
    later = measured(positions, exposed(positions, (-3.4, 5.1), seed=1))
    result = made(replace(later, first_pass=scanned()))
    assert found(result) == {"pass_offset_px": pytest.approx((-3.4, 5.1), abs=0.2)}
    assert likeness_db(result) > 33


def test_live_images_are_corrected_between_two_estimates():
    given = scanned("progressive", 0.16, drift_nm=(0.1, -0.1), flicker=0.03)
    live = Live(Optics(rotation_deg=0).over(specimen().optics), QUICK)
    for count in (1200, len(given.frames)):
        revision = live.update(measured(given.positions[:count], given.frames[:count]))
    share = 1200 / len(given.frames)
    assert found(revision)["drift_nm"] == pytest.approx((0.1 * share, -0.1 * share), abs=0.006)
    assert likeness_db(revision, shift=np.array([0.1, -0.1]) * share / 2 / STEP_NM) > 32


def test_gaps_too_wide_for_single_atoms_are_called_so_even_in_a_lattice():
    positions = scan_list(Scan(shape=(256, 256), ratio=1 / 128)).positions
    given = replace(measured(positions, exposed(positions - CORNER)), scan_shape=(256, 256))
    result = made(given, Settings(correct=()))
    (warning,) = result.report.warnings
    assert "too sparse" in warning
    assert "2.0 probe widths apart" in warning
    assert "about 3.12 %" in warning and "--method multislice" in warning
    evidence = result._stages.samples, result._stages.verdict
    (fell_back,) = causes(*evidence, Modelling(chosen=True))
    assert "too sparse" in fell_back and "multislice" not in fell_back
    assert not causes(*evidence, Modelling(chosen=True, leads=True))


def test_the_slopes_of_the_misses_agree_with_differences():
    rng = np.random.default_rng(0)
    positions, ways = rng.uniform(0, 30, (100, 2)), rng.normal(size=(100, 2, 1))
    predictor, targets = Predictor(np.sin(positions / 3), length=5, noise=0.05), np.arange(100)
    misses = predictor.misses(positions, targets)
    after, before = (predictor.misses(positions + s * ways[..., 0], targets) for s in (0.01, -0.01))
    same = (np.sort(after.groups) == np.sort(before.groups)).all(axis=1)
    differences = (after.errors - before.errors) / 0.02
    assert same.sum() > 80
    np.testing.assert_allclose(misses.slopes(ways)[same, :, 0], differences[same], atol=2e-3)
