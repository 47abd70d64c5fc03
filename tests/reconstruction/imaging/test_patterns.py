"""Patterns that are not one clean disc give the right geometry, or say that they cannot."""

import numpy as np
import pytest

from sparse4d import Optics, Settings, VirtualDetector
from sparse4d.reconstruction import reconstruct
from tests.reconstruction.imaging.scenes import warned

Y, X = np.indices((64, 72)) - np.array([31, 35.5])[:, None, None]
R, CENTRE = np.hypot(Y, X), (31, 35.5)
HEXAGON = [(18 * np.sin(turn), 18 * np.cos(turn)) for turn in np.arange(6) * np.pi / 3 + 0.2]
ARM = (np.abs(Y) < 3) & (X > 0)


def disc(radius, y=0, x=0):
    return np.clip(radius + 0.5 - np.hypot(Y - y, X - x), 0, 1)


def of(mean, dtype="u2", settings=None, **optics):
    """`mean` is one pattern, or one for each position."""
    mean = np.broadcast_to(mean, (6, 8, *R.shape))
    data = np.minimum(np.random.default_rng(0).poisson(mean), np.iinfo(dtype).max).astype(dtype)
    chosen = Settings(method="none", correct=(), **settings or {})
    return reconstruct(data, optics=Optics(rotation_deg=0, **optics), settings=chosen)


def geometry(result):
    found = result.report.calibration
    return found.sources["centre"], found.sources["disc_radius_px"]


@pytest.mark.parametrize(
    ("mean", "radius", "words"),
    [
        (100 * disc(14) + 1, 14, None),
        (100 * disc(14) * (1 + X / 40) + 1, 14, None),
        (60 * disc(9) + 150 * np.exp(-R / 25), 9, None),
        (100 * disc(5) + sum(70 * disc(5, *at) for at in HEXAGON) + 1, 5, None),
        (100 * disc(5) + sum(20 * disc(5, 0, x) for x in (-24, -12, 12, 24)), 5, None),
        (100 * (disc(16) - disc(12) + disc(8) - disc(4)) + 1, 16, "not plain"),
        (100 * (disc(16) - disc(10)) + 1, 16, "not plain"),
        (100 * disc(16) * (1 - disc(6)) * ~ARM + 1, 16, "not plain"),
        (100 * np.clip(14.5 - np.hypot(Y * 1.07, X / 1.07), 0, 1) + 1, 14, "not round"),
        (100 * np.clip(14.5 - np.hypot(Y * 1.25, X / 1.25), 0, 1) + 1, 14.4, "not round"),
    ],
    ids=["plain", "tilted", "halo", "bragg", "row", "bullseye", "ring", "stop", "oval", "long"],
)
def test_an_edge_gives_the_geometry(mean, radius, words):
    result = of(mean)
    found = result.report.calibration
    assert found.centre == pytest.approx(CENTRE, abs=0.3)
    assert found.disc_radius_px == pytest.approx(radius, abs=0.5)
    assert geometry(result) == ("measured", "measured")
    assert [words in text for text in result.report.warnings] == [True] * bool(words)
    assert found.hot_pixels == found.dead_pixels == ()


@pytest.mark.parametrize(
    "mean",
    [
        20 + 200 * np.exp(-R / 12) + 900 * np.exp(-(R**2) / 8),
        1 + 200 * np.exp(-(R**2) / 18),
        1 + sum(h * np.exp(-((Y**2 + (X - x) ** 2) / 3)) for h, x in [(40, -9), (200, 0), (40, 9)]),
    ],
    ids=["saturated", "round", "row"],
)
def test_a_spot_has_a_centre_but_gives_no_angles(mean):
    result = of(mean, "u1", semiangle_mrad=20)
    found = result.report.calibration
    assert found.centre == pytest.approx(CENTRE, abs=0.2)
    assert (geometry(result), found.detector_pixel_mrad) == (("measured", "assumed"), None)
    assert {"bf", "com_x"} <= set(result.images) and found.hot_pixels == ()
    assert result.report.omitted["laadf"] == "needs angles; declare detector_pixel_mrad"
    assert warned(result, "is a spot")


def test_a_hot_cluster_is_not_taken_for_a_spot():
    mean = 20 * np.exp(-R / 12) + 100 * np.exp(-(R**2) / 8)
    mean[5:7, 50:52] = 9000
    found = of(mean).report.calibration
    assert (found.centre, len(found.hot_pixels)) == (pytest.approx(CENTRE, abs=0.2), 4)


@pytest.mark.parametrize(
    ("first", "width", "gain", "level"),
    [(21, 4, 0, 0), (28, 6, 0, 0), (27, 2, 1.5, 0), (26, 3, 0, 5)],
)
def test_a_cross_may_be_at_the_discs_edge_or_wide_or_faint_or_not_empty(first, width, gain, level):
    mean = 1000 * disc(10) + 3 * np.exp(-((R / 14) ** 2))
    for gap in (np.s_[first : first + width], np.s_[:, first + 4 : first + 4 + width]):
        mean[gap] = gain * mean[gap] + level
    result = of(mean)
    assert warned(result, f"{width} rows and {width} columns")
    assert result.report.calibration.centre == pytest.approx(CENTRE, abs=0.1)


def test_a_wide_patch_of_hot_pixels_is_not_the_disc():
    mean = 20 * disc(12) + 1
    mean[3:13, 55:65] = 900
    found = of(mean).report.calibration
    assert (found.centre, len(found.hot_pixels)) == (pytest.approx(CENTRE, abs=0.2), 100)


@pytest.mark.parametrize(
    ("mean", "words"),
    [
        (100 * disc(14) * (X < 3) + 1, "assumed"),
        (100 * disc(14) * (X < 9) + 1, "not round or not plain"),
        (100 * disc(10, 0, -5) + 80 * disc(10, 0, 5) + 1, "not round or not plain"),
        (20 * disc(12) + 300 * disc(4.3, -22, 24) + 1, "a dimmer disc shows too"),
        (50 * disc(14) + 200 * disc(4) + 1, "a dimmer disc shows too"),
    ],
    ids=["half", "clipped", "two", "soft blob", "bright core"],
)
def test_a_geometry_that_may_be_wrong_is_only_assumed(mean, words):
    result = of(mean)
    assert "measured" not in geometry(result) and warned(result, words)


@pytest.mark.parametrize(
    "mean",
    [
        200 * np.exp(-R / 10) * (1 - disc(7)) * ~ARM,
        sum(20 * disc(5, *at) for at in HEXAGON) + 180 * disc(5, *HEXAGON[0]) + 1,
        sum(70 * disc(5, *at) for at in HEXAGON) + 1,
        1 + 50 * np.exp(-((R - 18) ** 2) / 18),
    ],
    ids=["halo", "one strong reflection", "bragg", "amorphous"],
)
def test_a_hidden_beam_gives_dark_field_images_only(mean):
    ring = VirtualDetector(name="ring", unit="px", inner=12, outer=24)
    result = of(mean, settings={"virtual_detectors": [ring]})
    assert result.report.calibration.centre == pytest.approx(CENTRE, abs=1)
    assert geometry(result) == ("assumed", "unknown")
    assert "ring" in result.images and {"bf", "com_x", "phase"} <= set(result.report.omitted)
    assert warned(result, "hidden or blocked")


@pytest.mark.parametrize(
    ("mean", "words"),
    [
        (40 * disc(5) + sum(90 * disc(5, *at) for at in HEXAGON) + 1, "Diffracted discs"),
        (90 * disc(6) + 80 * disc(6, 3, 20) + 1, "Several discs"),
        (90 * disc(11) + sum(80 * disc(11, *at) for at in HEXAGON) + 1, "disc"),
    ],
    ids=["weak", "two", "overlapping"],
)
def test_among_bright_discs_the_direct_one_is_not_called_measured(mean, words):
    result = of(mean)
    assert result.report.calibration.centre == pytest.approx(CENTRE, abs=0.5)
    assert geometry(result) != ("measured", "measured") and warned(result, words)


def test_a_disc_in_the_corners_is_named():
    assert warned(of(np.fft.ifftshift(100 * disc(12) + 1)), "fftshift")


@pytest.mark.parametrize("shift", [0.05, 0.5, 3])
def test_a_field_that_moves_the_whole_disc_is_not_understated(shift):
    signs = np.where(np.arange(8) // 2 % 2, 1, -1)
    mean = np.array([1000 * disc(14, 0, shift * sign) for sign in signs])
    result = of(mean)
    assert (result.images["com_x"] * signs).mean() == pytest.approx(shift, rel=0.02, abs=0.005)
    assert result.report.calibration.disc_radius_px == pytest.approx(14, abs=0.2)
    assert result.report.calibration.sources["com_radius_px"] == "measured"
    assert len(result.report.warnings) == 1 and warned(result, "The whole disc moves")
    assert warned(of(mean, settings={"com_radius_px": 14}), "give --com-radius-px")
    assert warned(of(mean, semiangle_mrad=25), "give --com-radius-px")


def test_such_a_field_is_noticed_at_two_electrons_a_pixel():
    signs = np.where(np.arange(8) // 2 % 2, 1, -1)
    result = of(np.array([2 * disc(14, 0, 0.5 * sign) for sign in signs]))
    assert (result.images["com_x"] * signs).mean() == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize(("semiangle", "fits"), [(2, False), (20, True), (30, True), (45, False)])
def test_detectors_in_multiples_of_the_disc(semiangle, fits):
    own = VirtualDetector(name="own", unit="disc", inner=0.5, outer=1)
    pixels = VirtualDetector(name="pixels", unit="px", inner=6, outer=12)
    settings = {"virtual_detectors": [own, pixels]}
    result = of(100 * disc(12) + 3, settings=settings, semiangle_mrad=semiangle, disc_radius_px=12)
    np.testing.assert_array_equal(result.images["own"], result.images["pixels"])
    assert warned(result, "--virtual-detector abf_disc:0.5-1disc") == (not fits)
    if not fits:
        np.testing.assert_array_equal(result.images["abf_disc"], result.images["pixels"])
        dark_field = 3 * ((R >= 14.4) & (R < 24)).sum()
        assert result.images["laadf_disc"].mean() == pytest.approx(dark_field, rel=0.01)
    assert ("dpc_disc" in result.images) == (not fits)


def test_a_users_detector_keeps_the_name_of_a_fitting_one():
    own = VirtualDetector(name="abf_disc", unit="px", outer=3)
    result = of(100 * disc(12), settings={"virtual_detectors": [own]}, semiangle_mrad=5)
    assert result.images["abf_disc"].mean() == pytest.approx(100 * (R < 3).sum(), rel=0.01)


@pytest.mark.parametrize(("level", "width"), [(0.6, 64), (300, 13)])
def test_a_small_disc_is_no_fault_when_dim_or_in_a_narrow_frame(level, width):
    mean = level * (disc(3) + 0.02 * np.exp(-((R / 4.5) ** 2)))[:, 36 - width // 2 :][:, :width]
    data = np.random.default_rng(0).poisson(mean, (10, 20, *mean.shape))
    settings = Settings(method="none", correct=())
    assert reconstruct(data, optics=Optics(rotation_deg=0), settings=settings).report.warnings == ()


def test_the_full_tip_of_a_spot_is_saturated_and_not_hot():
    found = of(5 + 400 * np.exp(-(R**2) / 1.5), "u1").report.calibration
    assert (found.hot_pixels, {(31, 35), (31, 36)} - {*found.saturated_pixels}) == ((), set())
