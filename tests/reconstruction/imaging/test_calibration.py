import numpy as np
import pytest

from sparse4d import InputError, Optics, Readout, Settings
from sparse4d._measurement import Measurement
from sparse4d._readout import recorded_grid
from sparse4d.reconstruction import reconstruct
from sparse4d.reconstruction._detector.findings import calibrate_detector
from tests.reconstruction.imaging import scenes
from tests.reconstruction.imaging.scenes import DECLARED, OPTICS, correlation, lattice, warned

SHAPE = 40, 48
QUICK = Settings(method="interpolate")


def sampled(electrons=2e4, **geometry):
    frames, *where = scenes.sparse(scenes.scan(lattice, SHAPE, **geometry), 0.25)
    return scenes.counted(frames, electrons), *where


@pytest.mark.parametrize(
    ("rotation_deg", "flip", "centre"),
    [(37, True, (12.3, 16.6)), (-143, False, (14.5, 14.2)), (180, True, (13, 15))],
)
def test_an_undeclared_geometry_is_found(rotation_deg, flip, centre):
    given = sampled(rotation_deg=rotation_deg, flip=flip, centre=centre)
    result = reconstruct(*given, optics=OPTICS, settings=QUICK)
    found = result.report.calibration
    assert found.centre == pytest.approx(centre, abs=0.1)
    assert abs((found.rotation_deg - rotation_deg + 180) % 360 - 180) < 2
    assert found.flip is flip
    assert found.detector_pixel_mrad == pytest.approx(scenes.PIXEL_MRAD, rel=0.04)
    sources = [found.sources[name] for name in ("centre", "detector_pixel_mrad", "voltage_kv")]
    assert sources == ["measured", "derived", "declared"]
    assert (found.descan, found.hot_pixels, result.report.warnings) == (None, (), ())
    full = reconstruct(scenes.scan(lattice, SHAPE), optics=DECLARED, settings=QUICK)
    assert correlation(result.images["phase"], full.images["phase"]) > 0.95


@pytest.mark.parametrize(
    ("declared", "words"),
    [
        ({"centre": (13, 18)}, "the disc is at (13.0, 15.0)"),
        ({"detector_pixel_mrad": 2.5}, "a radius of 12.0"),
        ({"rotation_deg": 180}, "may be wrong or inverted"),
        ({"rotation_deg": 0, "flip": True}, "without flip"),
        ({"flip": True}, "The declared flip is used"),
    ],
)
def test_a_contradicted_value_is_used_with_a_warning(declared, words):
    result = reconstruct(*sampled(), optics=Optics(**declared).over(OPTICS), settings=QUICK)
    assert warned(result, words)
    for name, value in declared.items():
        assert getattr(result.report.calibration, name) == value


@pytest.mark.parametrize("seed", range(5))
def test_vacuum_gives_no_rotation(seed):
    frames, *where = scenes.sparse(scenes.scan(scenes.vacuum, (20, 24)), 0.5, seed)
    result = reconstruct(scenes.counted(frames, 2e4, seed), *where, optics=OPTICS, settings=QUICK)
    found = result.report.calibration
    assert (found.rotation_deg, found.flip, found.descan) == (None, None, None)
    assert found.sources["rotation_deg"] == "unknown"
    assert len(result.report.warnings) == 1
    assert warned(result, "do not show how the detector is turned")


def test_a_pattern_without_a_disc_gives_no_centre():
    data = np.random.default_rng(0).poisson(20, (6, 7, 16, 18))
    result = reconstruct(data, optics=OPTICS, settings=QUICK)
    assert result.report.calibration.centre is None
    assert "declare centre" in result.report.omitted["bf"]
    assert warned(result, "no bright-field disc")


def test_descan_is_found_under_a_specimen():
    frames, positions, shape = scenes.sparse(scenes.scan(lattice, SHAPE), 0.25)
    slopes = np.array([(0.03, -0.01), (0.0, 0.05)])
    shifts = (positions - (19.5, 23.5)) @ slopes
    down, across = (np.fft.fftfreq(n) for n in frames.shape[1:])
    turns = shifts[:, 0, None, None] * down[:, None] + shifts[:, 1, None, None] * across
    moved = np.fft.ifft2(np.fft.fft2(frames) * np.exp(-2j * np.pi * turns)).real.clip(0)
    counts = scenes.counted(moved, 2e4)
    result = reconstruct(counts, positions, shape, optics=OPTICS, settings=QUICK)
    np.testing.assert_allclose(result.report.calibration.descan, slopes, atol=0.004)
    still = reconstruct(*sampled(), optics=OPTICS, settings=QUICK)
    assert correlation(result.images["com_x"], still.images["com_x"]) > 0.95


def test_faulty_pixels_are_listed_on_the_sensor_and_leave_the_images_alone():
    frames, *where = sampled()
    options = {"optics": OPTICS, "settings": QUICK, "readout": Readout(factor=2)}
    clean = reconstruct(frames, *where, **options)
    frames[:, 11, 14], frames[:, 20, 5], frames[:, 14, 17] = 0, 900, 65535
    frames[7, 13, 13] = 65535
    result = reconstruct(frames, *where, **options)
    found = result.report.calibration
    assert (found.dead_pixels, found.hot_pixels) == (((22, 28),), ((28, 34), (40, 10)))
    assert warned(result, "in single frames: 1.")
    for name in ("bf", "laadf", "com_x", "phase"):
        assert scenes.psnr_db(result.images[name], clean.images[name]) > 30


def test_a_saturated_disc_is_reported():
    frames, *where = sampled(4e4)
    result = reconstruct(np.minimum(frames, 255).astype("u1"), *where, settings=QUICK)
    assert (13, 15) in result.report.calibration.saturated_pixels
    assert result.report.calibration.centre == pytest.approx((13, 15), abs=0.1)
    assert warned(result, "Saturated detector pixels")


def test_dark_and_gain_references_undo_the_camera():
    frames, *where = sampled()
    rng = np.random.default_rng(0)
    dark, gain = rng.uniform(80, 120, (28, 32)), rng.uniform(0.5, 2, (28, 32))
    options = {"optics": DECLARED, "settings": QUICK, "readout": Readout(factor=2)}
    raw = (frames / gain + dark)[:, ::2, ::2]
    result = reconstruct(raw, *where, dark=dark, gain=gain, **options)
    clean = reconstruct(frames[:, ::2, ::2], *where, **options)
    for name in ("bf", "com_y", "phase"):
        np.testing.assert_allclose(result.images[name], clean.images[name], 1e-4, 1e-3)
    with pytest.raises(InputError, match="the dark reference is 5x5, but the sensor is 28x32"):
        reconstruct(raw, *where, dark=dark[:5, :5], **options)


def test_a_few_counts_a_frame_are_not_faults():
    result = reconstruct(*sampled(3), optics=DECLARED, settings=QUICK)
    assert [warning[:17] for warning in result.report.warnings] == ["Noise is stronger"]
    assert result.report.frames_used == 480
    assert np.isfinite(result.images["phase"]).all()


@pytest.mark.parametrize(("electrons", "unit"), [(2e5, 1), (30, 1), (2e4, 1e-3), (2e4, 250)])
def test_the_noise_is_told_from_the_specimen_in_any_unit(electrons, unit):
    frames, positions, shape = sampled(electrons)
    measurement = Measurement(frames * float(unit), positions, shape, recorded_grid((28, 32)))
    assert calibrate_detector(measurement, QUICK).noise.gain == pytest.approx(unit, rel=0.35)


def test_read_noise_is_measured_and_not_mistaken_for_sparse_sampling():
    frames, positions, shape = sampled()
    raw = frames + np.random.default_rng(0).normal(100, 4, frames.shape)
    dark, grid = np.full((28, 32), 100, np.float32), recorded_grid((28, 32))
    noise = calibrate_detector(Measurement(raw, positions, shape, grid, dark=dark), QUICK).noise
    assert noise == pytest.approx((1, 16), rel=0.35)
    result = reconstruct(raw, positions, shape, optics=OPTICS, settings=QUICK, dark=dark)
    assert result.report.warnings == ()


def test_a_scan_step_wider_than_the_probe_is_reported():
    optics = Optics(scan_step_nm=0.2).over(DECLARED)
    assert warned(reconstruct(*sampled(), optics=optics, settings=QUICK), "wider than the probe")
