"""The lens that the frames show, and the rotation with it."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from sparse4d import Optics, Readout, Settings
from sparse4d._measurement import Measurement
from sparse4d._readout import recorded_grid
from sparse4d.drivers import open_instrument
from sparse4d.reconstruction import reconstruct
from sparse4d.reconstruction._microscope.lens import gather
from sparse4d.reconstruction._pipeline.live import Live
from tests.drivers.simulated.runs import frames_of
from tests.reconstruction.imaging import scenes
from tests.reconstruction.imaging.scenes import DECLARED, OPTICS, correlation, lattice, warned

SHAPE = 44, 48
QUICK = Settings(method="interpolate")
UNTUNED = {"defocus_nm": 4, "aberrations": (("12", (2, 25)), ("21", (150, -70)))}


def frames(specimen=lattice, ratio=0.4, electrons=1e5, **instrument):
    data, *where = scenes.sparse(scenes.scan(specimen, SHAPE, **instrument), ratio)
    return scenes.counted(data, electrons), *where


@cache
def untuned():
    return reconstruct(*frames(**UNTUNED), optics=DECLARED, settings=QUICK)


def assert_lens(known, defocus_nm, aberrations):
    assert known.defocus_nm == pytest.approx(defocus_nm, abs=0.5)
    assert known.aberrations.keys() == dict(aberrations).keys()
    for term, (size_nm, angle_deg) in aberrations:
        assert known.aberrations[term][0] == pytest.approx(size_nm, rel=0.2)
        assert known.aberrations[term][1] == pytest.approx(angle_deg, abs=5)


def test_the_lens_is_measured_and_gives_the_specimen_back():
    result, truth = untuned(), scenes.truth(lattice, SHAPE)
    known = result.report.calibration
    assert_lens(known, **UNTUNED)
    assert known.sources["defocus_nm"] == known.sources["aberrations"] == "measured"
    assert warned(result, "not tuned: defocus")
    assert not warned(result, "declared rotation")
    off = Settings(method="interpolate", correct=[])
    ignored = reconstruct(*frames(**UNTUNED), optics=DECLARED, settings=off)
    assert (ignored.report.calibration.defocus_nm, ignored.report.calibration.aberrations) == (
        0,
        {},
    )
    assert correlation(result.images["phase"], truth) > 0.85
    assert correlation(ignored.images["phase"], truth) < 0.6


@pytest.mark.parametrize(
    ("defocus_nm", "aberrations", "rotation_deg", "flip"),
    [
        (-5, (), 130, False),
        (0, (("12", (4, -60)),), -40, False),  # the centre of mass takes this for a flip
        (-2, (("12", (3, 70)), ("23", (150, 20))), 75, True),
        (-4, (("30", (12_000, 0)),), -160, True),
    ],
)
def test_the_rotation_is_found_with_the_lens(defocus_nm, aberrations, rotation_deg, flip):
    turn = {"rotation_deg": rotation_deg, "flip": flip}
    given = frames(defocus_nm=defocus_nm, aberrations=aberrations, **turn)
    result = reconstruct(*given, optics=OPTICS, settings=QUICK)
    known = result.report.calibration
    assert_lens(known, defocus_nm, aberrations)
    assert (known.rotation_deg, known.flip) == (pytest.approx(rotation_deg, abs=2), flip)
    assert known.sources["rotation_deg"] == "measured"
    for right in (turn, {"flip": flip}):
        declared = reconstruct(*given, optics=Optics(**right).over(OPTICS), settings=QUICK)
        assert not warned(declared, "declared")


def test_a_wrong_rotation_is_still_disputed_under_a_lens():
    optics = Optics(rotation_deg=180).over(DECLARED)
    result = reconstruct(*frames(**UNTUNED), optics=optics, settings=QUICK)
    assert warned(result, "The declared rotation, 180.0° without flip, is used")
    assert result.report.calibration.measured["rotation_deg"] == pytest.approx(0, abs=2)


@pytest.mark.parametrize(
    ("true", "declared", "disputed"),
    [
        (UNTUNED, {"defocus_nm": 4.3, "aberrations": dict(UNTUNED["aberrations"])}, False),
        (UNTUNED, {"defocus_nm": 4}, False),
        (UNTUNED, {"defocus_nm": -4}, True),
        (UNTUNED, {"defocus_nm": 4, "aberrations": {}}, True),
        ({}, {"defocus_nm": 5}, True),
        ({}, {"defocus_nm": 0, "aberrations": {}}, False),
    ],
)
def test_a_declared_lens_wins_and_is_disputed_only_if_wrong(true, declared, disputed):
    result = reconstruct(*frames(**true), optics=Optics(**declared).over(DECLARED), settings=QUICK)
    known = result.report.calibration
    for name, value in declared.items():
        assert (getattr(known, name), known.sources[name]) == (value, "declared")
    assert known.measured["defocus_nm"] == pytest.approx(true.get("defocus_nm", 0), abs=0.5)
    assert warned(result, "The declared lens") == disputed
    assert not warned(result, "not tuned")


def assert_no_lens(result):
    known = result.report.calibration
    assert (known.defocus_nm, known.aberrations) == (0, {})
    assert known.sources["defocus_nm"] == known.sources["aberrations"] == "assumed"
    assert not warned(result, "tuned")


@pytest.mark.parametrize("electrons", [30, 1e5])
@pytest.mark.parametrize("specimen", [lattice, scenes.vacuum])
def test_no_lens_is_invented(specimen, electrons):
    given = frames(specimen, electrons=electrons)
    result = reconstruct(*given, optics=DECLARED, settings=QUICK)
    assert_no_lens(result)
    if specimen is scenes.vacuum:
        assert "no phase contrast" in result.report.calibration.unchecked["lens"]


def test_frames_at_the_wrong_positions_show_no_lens():
    counts, positions, shape = frames(**UNTUNED)
    assert_no_lens(reconstruct(counts, positions[::-1], shape, optics=DECLARED, settings=QUICK))


@pytest.mark.parametrize("step_nm", [0.3, 2])
def test_measured_nanobeam_diffraction_shows_no_lens(step_nm):
    if "SPARSE4D_TEST_DATA" not in os.environ:
        pytest.skip("SPARSE4D_TEST_DATA is unset")
    cube = np.load(Path(os.environ["SPARSE4D_TEST_DATA"], "4d/mgo_sped_105x105x72x72.npz"))["data"]
    optics = Optics(voltage_kv=200, semiangle_mrad=1, scan_step_nm=step_nm, disc_radius_px=3)
    assert_no_lens(reconstruct(*scenes.sparse(cube, 0.1), optics=optics, settings=QUICK))


def test_of_many_frames_those_that_show_the_specimen_are_taken(monkeypatch):
    monkeypatch.setattr(gather, "MOST_FRAMES", 600)
    monkeypatch.setattr(gather, "NARROWEST_WINDOW", 0)
    empty, specimen = scenes.scan(scenes.vacuum, SHAPE), scenes.scan(lattice, SHAPE, **UNTUNED)
    data, *where = scenes.sparse(np.concatenate([empty, empty, specimen]), 0.4)
    result = reconstruct(scenes.counted(data, 1e5), *where, optics=DECLARED, settings=QUICK)
    assert_lens(result.report.calibration, **UNTUNED)


@pytest.mark.parametrize("order", ["all over", "a strip"])
def test_a_live_revision_reports_the_simulated_lens_from_300_frames(order):
    faults = {"defocus_nm": -6, "aberrations": {"12": (3, 25)}}
    instrument = open_instrument("simulated", {"paced": False, "seed": 1, "faults": faults})
    cells = np.argwhere(np.ones((256 if order == "all over" else 19, 256)))
    positions = np.random.default_rng(0).permutation(cells)[:300].astype(np.int32)
    counts = frames_of(instrument, positions, Readout(factor=4))[:, :, ::4]
    measurement = Measurement(counts, positions, (256, 256), recorded_grid((32, 32), 4))
    known = Live(instrument.describe().optics, Settings()).update(measurement).report.calibration
    assert known.defocus_nm == pytest.approx(-6, abs=1)
    assert known.aberrations["12"] == (pytest.approx(3, abs=0.7), pytest.approx(25, abs=8))
