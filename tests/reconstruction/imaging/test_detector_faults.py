"""Full counters, gaps between chips and faulty clusters, on whole scans and while one runs."""

import numpy as np
import pytest

from sparse4d import Optics, Readout, Settings
from sparse4d._measurement import Measurement
from sparse4d._readout import pixel_grid, recorded_grid, reduce_frames
from sparse4d.reconstruction import reconstruct
from sparse4d.reconstruction._pipeline.live import Live
from tests.reconstruction.imaging import scenes
from tests.reconstruction.imaging.scenes import OPTICS, correlation, lattice, warned

EXACT = Settings(method="none", correct=())
UNTURNED = Optics(rotation_deg=0).over(OPTICS)
SHAPE = 20, 24


def counts(electrons=2e4):
    return scenes.counted(scenes.scan(lattice, SHAPE), electrons)


def whole(data, settings=EXACT, **more):
    return reconstruct(data, optics=UNTURNED, settings=settings, **more)


def live(data, settings=EXACT):
    """Calibrate on the first frames, and carry that over to the rest."""
    frames, positions = data.reshape(-1, *data.shape[2:]), np.argwhere(np.ones(SHAPE))
    following, grid = Live(UNTURNED, settings), recorded_grid(data.shape[2:])
    following.update(Measurement(frames[:300], positions[:300], SHAPE, grid))
    return following.update(Measurement(frames, positions, SHAPE, grid))


@pytest.mark.parametrize("run", [whole, live])
@pytest.mark.parametrize(("bits", "dtype"), [(6, "u1"), (12, "u2"), (12, "f4")])
def test_a_full_counter_is_saturation_without_being_declared(run, bits, dtype):
    top = 2**bits - 1
    result = run(np.minimum(counts(150 * top), top).astype(dtype))
    assert (13, 15) in result.report.calibration.saturated_pixels
    assert result.report.calibration.centre == pytest.approx((13, 15), abs=0.1)
    assert warned(result, "Saturated")


@pytest.mark.parametrize(("top", "run"), [(15, whole), (4096, whole), (11810, live)])
def test_any_other_top_shows_by_the_counts_that_pile_up_at_it(top, run):
    assert warned(run(np.minimum(counts(120 * top), top)), "Saturated")


@pytest.mark.parametrize(("electrons", "full"), [(100, True), (5, False)])
def test_a_counter_of_one_bit_is_full_when_it_counts_often(electrons, full):
    assert warned(whole(np.minimum(counts(electrons), 1)), "only 0 and 1") == full


def test_a_largest_count_that_happens_to_be_63_is_not_saturation():
    data = counts(3000)
    assert data.max() < 63
    data[3, 4, 13, 15] = 63
    assert whole(data).report.warnings == ()


def binned(data, **settings):
    readout, sensor = Readout(binning=2), data.shape[2:]
    frames = data.reshape(-1, *sensor)
    sums = reduce_frames(frames, recorded_grid(sensor), pixel_grid(readout, sensor))
    chosen = Settings(method="none", correct=(), **settings)
    return whole(sums.reshape(*SHAPE, *sums.shape[1:]), chosen, readout=readout)


def test_the_ceiling_is_a_pixels_and_not_a_bins():
    data = counts(3000).astype("u1")
    result = binned(data, saturation_counts=63)
    assert result.mean_pattern.max() > 63
    assert not warned(result, "aturated")
    np.testing.assert_array_equal(result.images["bf"], binned(data).images["bf"])
    assert warned(binned(np.minimum(counts(1e4), 63), saturation_counts=63), "Saturated")


def test_a_bin_that_is_marked_as_full_does_not_count_as_billions():
    data = np.minimum(counts(4e4), 255).astype("u1")
    result = binned(data)
    assert warned(result, "Saturated")
    assert 0.5 < result.images["bf"].mean() / data.sum(axis=(2, 3)).mean() < 1


GAPS = {
    "dark": lambda values: 0 * values,
    "dim": lambda values: values // 3,
    "bright": lambda values: 3 * values,
    "flagged": lambda values: 2**32 - 1,
    "flagged below the top": lambda values: 2**32 - 2,
    "not a number": lambda values: np.nan,
    "negative": lambda values: -1,
}


@pytest.mark.parametrize(
    ("kind", "run"), [*((kind, whole) for kind in GAPS), ("dark", live), ("bright", live)]
)
def test_a_cross_through_the_disc_biases_nothing(kind, run):
    clean = counts()
    data = clean.astype({"not a number": "f4", "negative": "i4"}.get(kind, "u4"))
    for gap in (np.s_[:, :, 9:11], np.s_[:, :, :, 17:19]):
        data[gap] = GAPS[kind](clean[gap])
    result, expected = run(data), run(clean)
    found = result.report.calibration
    assert found.centre == pytest.approx((13, 15), abs=0.05)
    assert found.disc_radius_px == pytest.approx(expected.report.calibration.disc_radius_px, 0.01)
    assert len(result.report.warnings) == 1 and warned(result, "2 rows and 2 columns")
    for name in ("com_y", "com_x"):
        assert abs(np.mean(result.images[name] - expected.images[name])) < 0.25  # 0.05 pixels
        assert correlation(result.images[name], expected.images[name]) > 0.97
    assert result.images["bf"].mean() == pytest.approx(expected.images["bf"].mean(), rel=0.01)


@pytest.mark.parametrize("run", [whole, live])
@pytest.mark.parametrize(
    ("where", "value"),
    [
        (np.s_[2:4, 26:28], 2000),
        (np.s_[2:5, 26:29], 65535),
        (np.s_[22:27, 1:6], 900),
        (np.s_[12:14, 14:16], 5000),
        (np.s_[9:12, 16:19], 450),
    ],
)
def test_a_hot_cluster_is_not_the_disc(run, where, value):
    data, hot = counts(), np.zeros((28, 32), bool)
    expected, hot[where] = run(data), True
    data[:, :, hot] = value
    result = run(data)
    found = result.report.calibration
    assert found.hot_pixels == tuple(map(tuple, np.argwhere(hot).tolist()))
    assert found.centre == pytest.approx((13, 15), abs=0.05)
    assert correlation(result.images["phase"], expected.images["phase"]) > 0.99


def test_a_dead_cluster_in_the_disc_is_filled():
    data = counts()
    data[:, :, 10:13, 16:18] = 0
    result = whole(data)
    assert len(result.report.calibration.dead_pixels) == 6
    assert abs(np.mean(result.images["com_x"] - whole(counts()).images["com_x"])) < 0.05


def test_an_offset_that_was_not_subtracted_is_pointed_out():
    data = counts() + 100
    assert warned(whole(data), "give a dark reference")
    assert not warned(whole(data, dark=np.full((28, 32), 100)), "even level")


@pytest.mark.parametrize("run", [whole, live])
@pytest.mark.parametrize(("dtype", "mark"), [("f4", np.nan), ("u2", 65535)])
@pytest.mark.parametrize("electrons", [2e4, 20])
def test_a_frame_without_a_usable_value_is_missing_and_not_zero(run, dtype, mark, electrons):
    data = counts(electrons).astype(dtype)
    data[18, 3] = mark
    result = run(data)
    assert warned(result, "Frames without a usable value: 1.")
    assert not warned(result, "stands in") and not warned(result, "Empty")
    for missing in (np.isnan(result.images["bf"]), ~result.measured, result.images["sampled"] == 0):
        assert np.argwhere(missing).tolist() == [[18, 3]]
    assert result.recorded["bf"].min() > 0 and result.images["dose"][18, 3] > 0
    assert np.isfinite(result.images["phase"]).all()
    assert run is live or np.isnan(result.pattern(18, 3)).all()


def gained(data):
    return data * np.random.default_rng(1).normal(1, 0.05, data.shape[2:])


def integrated(data, read_noise=0.3):
    rng = np.random.default_rng(2)
    return rng.gamma(4 * data + 1e-9, 0.25) + rng.normal(0, read_noise, data.shape)


def with_halo(electrons):
    return scenes.counted(scenes.scan(lattice, SHAPE) + 5e-5, electrons).astype("f8")


SCALED = {
    "log of counts": lambda: np.log1p(with_halo(2e4)),
    "log10 above a floor": lambda: np.log10(with_halo(2e3) + 1e-3),
    "log of many counts": lambda: np.log(with_halo(2e6)),
    "log in 8 bits": lambda: (40 * np.log1p(with_halo(2e4))).round().astype("u1"),
    "unsigned as signed": lambda: (200 * counts()).astype("u2").view("i2"),
    "root": lambda: np.sqrt(with_halo(2e4)),
    "square": lambda: with_halo(2e3) ** 2,
    "log after a gain": lambda: np.log1p(gained(with_halo(2e4))),
    "log after a gain, dark around": lambda: np.log1p(gained(counts(1e4))),
    "log of an integrating camera": lambda: np.log1p(integrated(with_halo(5e4)).clip(0)),
}
LINEAR = {
    "counts": lambda: with_halo(2e4),
    "few counts": lambda: counts(30),
    "scaled counts": lambda: (0.37 * with_halo(2e4)).astype("f2"),
    "gain": lambda: gained(counts()),
    "each frame over its sum": lambda: counts() / counts().sum(axis=(2, 3), keepdims=True),
    "integrating": lambda: integrated(counts()),
    "integrating, in steps": lambda: (30 * integrated(counts()) + 200).astype("u2"),
    "read noise cut at zero": lambda: integrated(counts(), 40).clip(0),
    "thresholded": lambda: (lambda v: v * (v > 9))(integrated(counts(), 3)),
    "no noise": lambda: scenes.scan(lattice, SHAPE),
    "no noise, rounded": lambda: (1e4 * scenes.scan(lattice, SHAPE)).round(),
}


@pytest.mark.parametrize("kind", SCALED)
def test_frames_that_were_scaled_for_display_are_named_as_such(kind):
    result = whole(SCALED[kind]())
    assert warned(result, "not proportional to the electrons")
    assert not result.report.calibration.hot_pixels and not warned(result, "dark reference")


@pytest.mark.parametrize("kind", LINEAR)
def test_a_linear_detector_is_not_taken_for_a_logarithm(kind):
    result = whole(LINEAR[kind]())
    assert not warned(result, "not proportional") and not warned(result, "aturated")


@pytest.mark.parametrize(("electrons", "likely"), [(6500, True), (4000, False)])
def test_sums_near_the_top_make_full_pixels_likely(electrons, likely):
    data = np.minimum(counts(electrons), 63)
    assert ((data == 63).mean() > 1e-3) == likely
    assert warned(binned(data, saturation_counts=63), "aturated") == likely


def test_a_sharp_spot_may_fill_a_pixel_although_its_bin_is_far_from_full():
    y, x = np.indices((28, 32))
    spot = 5000 * np.exp(-((y - 12) ** 2 + (x - 14) ** 2) / 2.5) + 5
    data = np.minimum(scenes.counted(scenes.everywhere(spot, SHAPE), 1), 4095)
    assert warned(binned(data, saturation_counts=4095), "likely to be saturated")
