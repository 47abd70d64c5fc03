"""Whole reconstructions of small scans, against the specimen that they were made from."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

from sparse4d import InputError, Optics, Readout, VirtualDetector
from sparse4d.reconstruction._methods.multislice import fitting
from sparse4d.reconstruction._pipeline import analyse
from tests.reconstruction.imaging.scenes import sparse, warned
from tests.reconstruction.multislice.scenes import (
    ATOMS,
    SENSOR,
    SHAPE,
    TRUE_PHASE,
    VACANT,
    columns,
    exposed,
    fitted,
    optics,
    scan,
    score_db,
)

IMAGES = "laadf", "abf", "com_y", "com_x", "phase"


@cache
def plain():
    return fitted(exposed(scan()))


def gains_db(result, given, data, declared=None):
    """Return how much nearer than `joint`'s each image is to that of a noise-free full scan."""
    truth = fitted([data], declared, "none", {"correct": (), "descan": "off"}).images
    joint = fitted(given, declared, "joint").images
    return [score_db(result.images[n], truth[n]) - score_db(joint[n], truth[n]) for n in IMAGES]


def test_every_image_is_better_than_joints_and_is_tagged():
    result = plain()
    assert min(gains_db(result, exposed(scan()), scan())) > 2
    assert {*IMAGES, "projected_phase"} <= set(result.report.model_based)
    assert not result.report.warnings and "better than joint" in result.report.fit.reason


def test_the_projected_phase_is_in_radians_and_knows_its_quality():
    image, quality = plain().images["projected_phase"], plain().report.quality["projected_phase"]
    assert score_db(image, TRUE_PHASE) > 31
    assert np.polyfit(TRUE_PHASE.ravel(), image.ravel(), 1)[0] == pytest.approx(1, abs=0.15)
    assert quality.psnr_db == pytest.approx(score_db(image, TRUE_PHASE), abs=3)
    assert 0.07 < quality.resolution_nm < 0.12


def test_a_vacancy_stays_empty_and_every_other_column_is_there():
    def heights(atoms, image):
        return ndimage.map_coordinates(image - np.median(image), atoms[:, :2].T)

    image = plain().images["projected_phase"]
    inner = ATOMS[((ATOMS[:, :2] > 5) & (ATOMS[:, :2] < np.subtract(SHAPE, 6))).all(axis=1)]
    assert len(inner) > 15
    assert heights(inner, image) == pytest.approx(heights(inner, TRUE_PHASE), rel=0.3)
    assert abs(heights(columns()[[VACANT]], image)) < 0.1


def test_patterns_give_the_images_and_keep_what_was_measured():
    result, (frames, positions, _) = plain(), exposed(scan())
    assert np.array_equal(result.patterns(positions[:5]), frames[:5])
    spot = VirtualDetector(name="spot", unit="px", outer=1.2, offset=(3, -2))
    image = result.with_virtual_detectors([spot]).images["spot"]
    between = np.argwhere(~result.measured)[::37]
    read = result.patterns(between)[:, [22, 23, 23, 23, 24], [20, 19, 20, 21, 20]].sum(axis=1)
    assert read == pytest.approx(image[tuple(between.T)], rel=1e-3)


def test_the_slices_add_up_and_the_probe_is_normalised():
    parts, image = plain().learned(), plain().images["projected_phase"]
    assert parts["slices"].sum(axis=0).mean() == pytest.approx(image.mean(), rel=0.05)
    assert len(parts["slices"]) * parts["slice_nm"] == pytest.approx(2.5, abs=0.7)
    intensity = (abs(parts["probe"]) ** 2).sum(axis=0)
    assert intensity.sum() == pytest.approx(1)
    assert np.unravel_index(intensity.argmax(), intensity.shape) == (len(intensity) // 2,) * 2


def test_a_saved_state_reopens_without_a_fit(tmp_path, monkeypatch):
    first = plain()
    np.savez(tmp_path / "state.npz", **first.state())
    monkeypatch.delattr(fitting, "Descent")
    state = dict(np.load(tmp_path / "state.npz"))
    again = analyse(first.measurement, first.optics, first.settings, device="cpu", state=state)
    for name, image in first.images.items():
        np.testing.assert_allclose(again.images[name], image, rtol=1e-4, atol=1e-5)
    assert again.report.fit == first.report.fit and again.report.quality == first.report.quality
    assert np.array_equal(again.learned()["slices"], first.learned()["slices"])


def test_any_centre_rotation_and_flip_with_skipped_and_masked_pixels(hurried):
    turn = {"rotation_deg": 125, "flip": True, "centre": (18.3, 23.6)}
    frames, *where = exposed(scan(**turn))
    frames[:, 16, 22], frames[:, 20, 26] = 60000, 0
    masked = {"bad_pixels": ((16, 22), (20, 26))}
    given = frames[:, ::2, ::2], *where
    result = fitted(given, optics(**turn), settings=masked, readout=Readout(factor=2))
    assert score_db(result.images["projected_phase"], TRUE_PHASE) > 28


def test_a_band_of_rows(hurried):
    frames, *where = exposed(scan())
    result = fitted((frames[:, 10:24], *where), readout=Readout(band=(10, 14)), sensor=SENSOR)
    assert score_db(result.images["projected_phase"], TRUE_PHASE) > 28


def test_an_undeclared_defocus_is_found_and_leaves_the_phase_in_binned_frames(hurried):
    frames, *where = exposed(scan(defocus_nm=-8))
    given = frames.reshape(-1, 20, 2, 22, 2).sum(axis=(2, 4)), *where
    result = fitted(given, readout=Readout(binning=2))
    assert result.report.fit.defocus_nm == pytest.approx(-8, abs=0.5)
    assert not result.report.fit.aberrations
    assert score_db(result.images["projected_phase"], TRUE_PHASE) > 30
    assert score_db(result.images["phase"], plain().images["phase"]) > 28


def test_a_thick_crystal_gets_its_thickness_without_a_hint(hurried):
    result = fitted(exposed(scan(thickness_nm=10, strength=4)))
    assert result.report.fit.thickness_nm == pytest.approx(10, rel=0.2)
    assert score_db(result.images["projected_phase"], TRUE_PHASE) > 29


def test_a_wrong_step_is_noticed_and_costs_nothing(hurried, monkeypatch):
    monkeypatch.setattr(fitting, "THICKNESSES_NM", ())
    given, declared = exposed(scan()), optics(scan_step_nm=0.04)
    result = fitted(given, declared)
    assert result.report.fit.model_share == 0 and "worse than joint" in result.report.fit.reason
    assert warned(result, "Check the voltage, the scan step")
    assert gains_db(result, given, scan(), declared) == pytest.approx([0] * len(IMAGES), abs=0.01)
    assert result.report.model_based == ("projected_phase",)


def test_a_rotation_that_is_half_a_turn_off_is_named(hurried, monkeypatch):
    monkeypatch.setattr(fitting, "THICKNESSES_NM", ())
    assert warned(fitted(exposed(scan()), optics(rotation_deg=180)), "180° off")


def test_pure_noise_gives_no_lattice_and_says_so(hurried):
    def strongest_wave(image):
        power = abs(np.fft.rfft2(image - image.mean())) ** 2
        return power[:, 3:].max() / power.sum()

    result = fitted(exposed(scan(strength=0)))
    image = result.images["projected_phase"]
    assert image.std() < 0.03 * TRUE_PHASE.std()
    assert strongest_wave(image) < 0.25 * strongest_wave(TRUE_PHASE)
    assert result.report.quality["projected_phase"].resolution_nm is None
    assert warned(result, "agree on no detail")


def test_a_low_dose_is_no_worse_than_joint(hurried):
    given = exposed(scan(), electrons=300)
    assert min(gains_db(fitted(given), given, scan())) > -0.5


def test_outside_a_region_the_projected_phase_is_missing(hurried):
    frames, positions, shape = exposed(scan(), 0.1)
    left = positions[:, 1] <= 35
    region = [[(0, 0), (0, 35), (55, 35), (55, 0)]]
    image = fitted((frames[left], positions[left], shape), region=region).images["projected_phase"]
    assert np.isnan(image[:, 36:]).all()
    assert score_db(image[:, :36], TRUE_PHASE[:, :36]) > 30


@pytest.mark.parametrize(
    ("ratio", "declared", "reason"),
    [(0.01, optics(), "at least 48 frames"), (0.06, optics(scan_step_nm=0.5), "the same atoms")],
)
def test_where_nothing_can_be_fitted_the_images_are_joints(ratio, declared, reason):
    given = exposed(scan(), ratio)
    result, joint = fitted(given, declared), fitted(given, declared, "joint")
    assert warned(result, reason) and list(result.images) == list(joint.images)
    assert np.array_equal(result.images["abf"], joint.images["abf"])
    assert not result.report.model_based


@pytest.mark.parametrize(
    ("semiangle_mrad", "step_nm"), [(0.7, 3.03), (4, 0.3)], ids=["true", "such that a fit is tried"]
)
def test_measured_nanobeam_diffraction_gets_joints_images(hurried, semiangle_mrad, step_nm):
    if "SPARSE4D_TEST_DATA" not in os.environ:
        pytest.skip("SPARSE4D_TEST_DATA is unset")
    cube = np.load(Path(os.environ["SPARSE4D_TEST_DATA"], "4d/mgo_sped_105x105x72x72.npz"))["data"]
    given = sparse(cube[20:70, 20:70], 0.25)
    known = {"voltage_kv": 300, "scan_step_nm": step_nm, "detector_pixel_mrad": 1.28}
    declared = Optics(semiangle_mrad=semiangle_mrad, **known)
    result, joint = fitted(given, declared), fitted(given, declared, "joint")
    assert warned(result, "multislice model")
    assert np.array_equal(result.images["com_x"], joint.images["com_x"])


def test_missing_optics_are_refused_by_name():
    with pytest.raises(InputError, match="scan_step_nm and voltage_kv"):
        fitted(exposed(scan()), optics(voltage_kv=None, scan_step_nm=None))


def test_a_faint_specimen_is_not_buried_by_the_fits_own_steps():
    result = fitted(exposed(scan(strength=0.1), electrons=2e6))
    assert score_db(result.images["projected_phase"], TRUE_PHASE) > 27.5
