"""Faults that users of other 4D-STEM software have met, each with its right result."""

import numpy as np
import pytest
from scipy import ndimage

from sparse4d import Optics, Readout, Settings
from sparse4d._measurement import Measurement
from sparse4d._readout import Axis, PixelGrid
from sparse4d.reconstruction import reconstruct
from sparse4d.reconstruction._pipeline import analyse
from tests.reconstruction.imaging import scenes
from tests.reconstruction.imaging.scenes import OPTICS, bump, correlation, disc, everywhere, warned

WHOLE_FRAME = Settings(method="none", com_radius_px=99)
BUMP_SCAN = 12, 16


def of_bump(turn, **declared):
    data = scenes.scan(bump, BUMP_SCAN, turn)
    return reconstruct(data, optics=Optics(**declared).over(OPTICS), settings=WHOLE_FRAME)


def com(result):
    """Return (..., 2) on the scan axes."""
    return np.stack([result.images["com_y"], result.images["com_x"]], axis=-1)


def sensor_com(result):
    return com(result) + result.report.calibration.centre


@pytest.mark.parametrize("turn", [30, 90, -120])
def test_rotation_sign(turn):
    turned, straight = of_bump(turn), of_bump(0)
    calibration = turned.report.calibration
    assert calibration.rotation_deg == pytest.approx(turn, abs=0.5)
    assert (calibration.flip, calibration.sources["rotation_deg"]) == (False, "measured")
    np.testing.assert_allclose(com(turned), com(straight), atol=0.03 * com(straight).max())


def test_rotation_declared_wrongly():
    wrong, right = of_bump(20, rotation_deg=-20), of_bump(20, rotation_deg=20)
    calibration = wrong.report.calibration
    assert (calibration.rotation_deg, calibration.sources["rotation_deg"]) == (-20, "declared")
    assert calibration.measured["rotation_deg"] == pytest.approx(20, abs=0.5)
    assert warned(wrong, "-20.0° without flip, is used, but the data say")
    assert not right.report.warnings
    assert correlation(right.images["phase"], scenes.truth(bump, BUMP_SCAN)) > 0.9
    assert correlation(right.images["phase"], of_bump(0).images["phase"]) > 0.999


@pytest.mark.parametrize("turn", [10, 190])
def test_half_turn_ambiguity(turn):
    images = of_bump(turn).images
    for name in ("icom", "phase", "charge_density"):
        assert np.unravel_index(np.abs(images[name]).argmax(), BUMP_SCAN) == (5, 9)
        assert images[name][5, 9] > 0
    assert images["com_x"][5, 7] > 0 > images["com_x"][5, 11]


@pytest.mark.parametrize(("flip", "expected"), [(None, (1, 4)), (True, (3, 4))])
def test_silent_flip(flip, expected):
    frame = np.zeros((5, 7), np.uint16)
    frame[1, 4] = 9
    optics = Optics(centre=(2, 3), flip=flip)
    result = reconstruct(everywhere(frame), optics=optics, settings=WHOLE_FRAME)
    np.testing.assert_allclose(sensor_com(result)[0, 0], expected, atol=1e-6)
    assert result.report.calibration.flip is flip


@pytest.mark.parametrize("counts", [10, 5])
def test_com_normalisation(counts):
    data = everywhere(disc((8, 9), counts=counts))
    result = reconstruct(data, optics=Optics(centre=(8, 8)), settings=WHOLE_FRAME)
    np.testing.assert_allclose(com(result)[0, 0], (0, 1), atol=1e-6)


def test_mask_on_a_partial_readout():
    frame = disc()
    frame[5, 14] = 70
    settings = Settings(method="none", com_radius_px=99, bad_pixels=[(5, 14), (1, 1)])
    band = {"readout": Readout(band=(4, 9)), "sensor": (16, 16)}
    result = reconstruct(everywhere(frame[4:13]), settings=settings, **band)
    np.testing.assert_allclose(sensor_com(result)[0, 0], (8, 8), atol=1e-6)


def test_centre_on_a_background():
    frame = np.maximum(disc((12, 19), 5, 100, (32, 32)), 2)
    calibration = reconstruct(everywhere(frame), settings=WHOLE_FRAME).report.calibration
    assert calibration.centre == pytest.approx((12, 19), abs=0.2)
    assert calibration.disc_radius_px == pytest.approx(5, abs=0.5)
    assert np.hypot(*np.subtract(ndimage.center_of_mass(frame), (12, 19))) > 0.8


@pytest.mark.parametrize("method", ["none", "joint"])
def test_descan(method):
    rows, columns = np.indices((32, 32))
    drifting = [np.hypot(rows - 16, columns - 15.25 - 0.1 * step) for step in range(16)]
    data = np.tile(100 * np.clip(8.5 - np.array(drifting), 0, 1), (12, 1, 1, 1))
    optics = Optics(detector_pixel_mrad=2.5, rotation_deg=0)
    corrected, raw = (
        reconstruct(
            *scenes.sparse(data, 0.25), optics=optics, settings=Settings(method=method, descan=how)
        )
        for how in ("auto", "off")
    )
    np.testing.assert_allclose(corrected.report.calibration.descan, [(0, 0), (0, 0.1)], atol=0.002)
    assert warned(raw, "the disc drifts")
    assert warned(corrected, "each frame is shifted back")
    total = np.nanmean(corrected.images["bf"])
    assert np.nanstd(corrected.images["bf"]) < 0.004 * total
    assert np.nanstd(corrected.images["dpc"]) < 0.001 * total < np.nanstd(raw.images["dpc"]) / 20


@pytest.mark.parametrize("value", [65535, 4000])
def test_hot_pixel(value):
    frame = disc()
    frame[1, 14] = value
    result = reconstruct(everywhere(frame), settings=WHOLE_FRAME)
    assert result.report.calibration.hot_pixels == ((1, 14),)
    assert result.pattern(0, 0).sum() == result.images["bf"][0, 0] == 290
    np.testing.assert_allclose(sensor_com(result)[0, 0], (8, 8), atol=1e-6)


def test_unread_rows():
    frame = disc().astype(np.float32)
    frame[9:12] = np.nan
    assert ndimage.center_of_mass(np.nan_to_num(frame))[0] == pytest.approx(7)
    result = reconstruct(everywhere(frame), settings=WHOLE_FRAME)
    assert sensor_com(result)[0, 0] == pytest.approx((8, 8), abs=0.2)
    assert warned(result, "unread")


def test_rows_unread_in_one_frame():
    data = everywhere(disc()).astype(np.float32)
    data[1, 2, 9:12] = np.nan
    result = reconstruct(data, settings=WHOLE_FRAME)
    assert sensor_com(result)[1, 2] == pytest.approx((8, 8), abs=1e-4)
    assert warned(result, "not finite")


def test_a_band_that_cuts_the_disc():
    band = {"readout": Readout(band=(0, 9)), "sensor": (16, 16)}
    optics = Optics(centre=(8, 8), disc_radius_px=3)
    result = reconstruct(everywhere(disc()[:9]), optics=optics, settings=WHOLE_FRAME, **band)
    assert sensor_com(result)[0, 0] == pytest.approx((8, 8), abs=0.2)
    assert warned(result, "disc was not read")


def test_unequal_pitch():
    frames = np.array([disc(centre)[::2] for centre in ((8, 8), (10, 8), (8, 10))])
    grid = PixelGrid((16, 16), Axis(8, step=2), Axis(16))
    measurement = Measurement(frames, np.array([(0, 0), (0, 1), (0, 2)]), (1, 3), grid)
    result = analyse(measurement, Optics(centre=(8, 8), detector_pixel_mrad=1), WHOLE_FRAME)
    np.testing.assert_allclose(com(result)[0], [(0, 0), (2, 0), (0, 2)], atol=1e-6)


@pytest.mark.parametrize("method", ["none", "interpolate", "joint"])
def test_empty_frame(method):
    data = everywhere(disc())
    data[2, 3] = 0
    result = reconstruct(data, optics=OPTICS, settings=Settings(method=method))
    assert np.argwhere(np.isnan(result.images["com_x"])).tolist() == [[2, 3]]
    for name in ("icom", "phase", "charge_density"):
        np.testing.assert_allclose(result.images[name], 0, atol=1e-4)
    assert not result.pattern(2, 3).any()
    assert warned(result, "Empty frames: 1")
    assert "NaN" not in result.report.model_dump_json()


@pytest.mark.parametrize("method", ["none", "joint"])
def test_only_empty_frames(method):
    data = np.zeros((8, 9, 16, 16), np.uint16)
    result = reconstruct(*scenes.sparse(data, 0.5), optics=OPTICS, settings=Settings(method=method))
    assert result.report.images == ("dose", "sampled")
    assert warned(result, "no bright-field disc") and warned(result, "Every frame is empty")
