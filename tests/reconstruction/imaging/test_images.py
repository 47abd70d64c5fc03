import tracemalloc

import h5py
import numpy as np
import pytest
from scipy import fft

from sparse4d import InputError, Optics, Readout, Settings, VirtualDetector
from sparse4d._readout import recorded_grid
from sparse4d._settings import BUILT_IN_IMAGES
from sparse4d.reconstruction import reconstruct
from sparse4d.reconstruction._images.wdd_reduced import FINAL, reduced_wdd
from sparse4d.reconstruction._images.wigner import Probe
from tests.reconstruction.imaging import plain, scenes
from tests.reconstruction.imaging.scenes import DECLARED, correlation, lattice

NONE = Settings(method="none")
SHAPE = 18, 25


def assert_close(image, expected, share=1e-3):
    assert np.abs(image - expected).max() < share * np.ptp(expected)


UNTUNED = (("12", (2, 25)), ("21", (120, -70)), ("23", (-60, 10)), ("30", (2000, 0)))


@pytest.mark.parametrize(("defocus_nm", "terms"), [(0, ()), (3, ()), (-3, UNTUNED)])
def test_a_full_scan_gives_the_plain_definitions(defocus_nm, terms):
    data = scenes.scan(lattice, SHAPE, defocus_nm=defocus_nm, aberrations=terms)
    data = scenes.counted(data, 1e5)
    optics = Optics(defocus_nm=defocus_nm, aberrations=dict(terms)).over(DECLARED)
    images = reconstruct(*scenes.sparse(data, 1), optics=optics, settings=NONE).images
    wave = plain.object_wave(data, DECLARED.centre, defocus_nm, terms)
    expected = plain.detector_images(data, DECLARED.centre)
    expected |= {"phase": np.angle(wave), "amplitude": abs(wave) / abs(wave).mean()}
    for name, image in expected.items():
        assert_close(images[name], image)
    direction = np.exp(1j * images["com_angle"]) * images["com_magnitude"]
    np.testing.assert_allclose(direction, expected["com_x"] + 1j * expected["com_y"], atol=1e-3)


def test_only_the_right_sign_of_defocus_gives_the_specimen():
    shape = 32, 36
    data, truth = scenes.scan(lattice, shape, defocus_nm=4), scenes.truth(lattice, shape)
    right, wrong = (
        reconstruct(data, optics=Optics(defocus_nm=nm).over(DECLARED), settings=NONE)
        for nm in (4, -4)
    )
    assert correlation(right.images["phase"], truth) > 0.85
    assert correlation(wrong.images["phase"], truth) < 0.6


def test_aberrations_lie_on_the_scans_axes_however_the_detector_is_turned():
    shape, turn = (32, 36), {"rotation_deg": 50, "flip": True}
    terms = {"12": (4, 25), "21": (200, -70)}
    data = scenes.scan(lattice, shape, aberrations=tuple(terms.items()), **turn)
    right, ignored = (
        reconstruct(data, optics=Optics(aberrations=given, **turn).over(DECLARED), settings=NONE)
        for given in (terms, {})
    )
    assert correlation(right.images["phase"], scenes.truth(lattice, shape)) > 0.85
    assert correlation(ignored.images["phase"], scenes.truth(lattice, shape)) < 0.6


@pytest.mark.parametrize(
    "geometry", [{}, {"defocus_nm": 3}, {"rotation_deg": 37, "flip": True, "centre": (13.4, 15.7)}]
)
def test_the_reduced_wdd_matches_the_exact_one(geometry):
    data = scenes.counted(scenes.scan(lattice, SHAPE, **geometry), 1e5)
    exact = reconstruct(data, optics=Optics(**geometry).over(DECLARED), settings=NONE)
    wdd = reduced_wdd(recorded_grid(data.shape[2:]), SHAPE, exact.report.calibration, FINAL)
    frames = data.reshape(-1, 28 * 32).astype(np.float32)
    assert_close(wdd.read(frames), frames @ wdd.weights(), 1e-5)
    images = wdd.read(frames).T.reshape(-1, *SHAPE)
    spectrum = wdd.spectrum(images[:7]) + wdd.spectrum(images[7:], 7)
    assert (
        scenes.psnr_db(np.angle(wdd.frequencies.object_wave(spectrum)), exact.images["phase"]) > 45
    )


def test_icom_is_the_phase_in_radians_as_the_probe_blurs_it():
    shape, wide = (24, 30), lambda y, x: 0.4 * np.exp(-((y - 11) ** 2 + (x - 16) ** 2) / 60)
    settings = Settings(method="none", com_radius_px=99)
    icom = reconstruct(scenes.scan(wide, shape), optics=DECLARED, settings=settings).images["icom"]
    # Its transfer function is the overlap of two discs.
    apart = np.hypot(*np.meshgrid(*[fft.fftfreq(128, scenes.STEP_NM)] * 2)) * scenes.WAVELENGTH_NM
    apart = np.minimum(apart / 0.06, 1)
    transfer = (np.arccos(apart) - apart * np.sqrt(1 - apart**2)) * 2 / np.pi
    field = wide(*np.ogrid[-40:88, -40:88])
    blurred = fft.ifft2(fft.fft2(field) * transfer).real[40:64, 40:70]
    assert_close(icom, blurred - blurred.mean(), 0.05)


def test_the_colour_field_is_red_along_x_and_green_a_third_of_a_turn_on():
    data = scenes.everywhere(np.zeros((9, 9), np.uint16), (1, 3))
    data[0, 0, 4, 8] = data[0, 1, 4, 4] = data[0, 2, 4, 2] = 7
    settings = Settings(method="none", com_radius_px=9)
    fields = [
        reconstruct(data, optics=Optics(centre=(4, 4), rotation_deg=turn), settings=settings)
        for turn in (0, 120)
    ]
    plain_field, turned = (result.images["com_field"][0] for result in fields)
    np.testing.assert_allclose(plain_field, [(1, 0, 0), (0, 0, 0), (0, 0.5, 0.5)], atol=0.01)
    np.testing.assert_allclose(turned[0], (0, 1, 0), atol=0.01)


@pytest.mark.parametrize(
    ("detector", "lit"),
    [
        ({"inner": 4, "outer": 5}, [(4, 7), (6, 5)]),
        ({"inner": 3, "outer": 5, "sector_deg": (80, 100)}, [(4, 7)]),
        ({"inner": 3, "outer": 5, "sector_deg": (80, 100), "unit": "px"}, []),
        ({"outer": 1, "offset": (0, -4)}, [(6, 5)]),
        ({"outer": 0.5, "offset": (2, 0), "unit": "px"}, [(6, 5)]),
    ],
)
def test_virtual_detectors_in_mrad_lie_on_the_scan_axes(detector, lit):
    frame = np.zeros((9, 11), np.uint16)
    frame[4, 7], frame[6, 5], frame[4, 5] = 1, 10, 100
    optics = Optics(centre=(4, 5), detector_pixel_mrad=2, rotation_deg=90)
    settings = Settings(method="none", virtual_detectors=[VirtualDetector(**detector)])
    image = reconstruct(scenes.everywhere(frame), optics=optics, settings=settings).images[
        "virtual"
    ]
    assert (image == sum(frame[pixel] for pixel in lit)).all()


def test_without_recovery_gaps_are_missing_except_where_an_integral_needs_them():
    data = scenes.counted(scenes.scan(lattice, SHAPE), 1e5)
    result = reconstruct(*scenes.sparse(data, 0.5), optics=DECLARED, settings=NONE)
    for name in ("bf", "laadf", "com_x", "com_angle"):
        np.testing.assert_array_equal(np.isfinite(result.images[name]), result.measured)
    filled = np.where(result.measured[..., None, None], data, data[result.measured].mean(axis=0))
    assert_close(result.images["phase"], np.angle(plain.object_wave(filled, DECLARED.centre)))
    assert np.isfinite([result.images["icom"], result.images["charge_density"]]).all()
    assert np.isnan(result.pattern(*np.argwhere(~result.measured)[0])).all()
    assert not result.report.quality


@pytest.mark.parametrize(
    ("optics", "made", "remedy"),
    [
        (Optics(), {"bf", "com_x"}, "semiangle_mrad"),
        (Optics(semiangle_mrad=30), {"bf", "com_x", "laadf"}, "scan_step_nm and voltage_kv"),
        (Optics(semiangle_mrad=30, scan_step_nm=0.02), {"charge_density"}, "voltage_kv"),
    ],
)
def test_an_image_that_the_input_cannot_give_is_left_out_with_the_reason(optics, made, remedy):
    report = reconstruct(scenes.scan(lattice, SHAPE), optics=optics, settings=NONE).report
    assert made <= set(report.images)
    assert sorted([*report.images, *report.omitted]) == sorted(BUILT_IN_IMAGES)
    assert remedy in report.omitted["phase"]
    assert report.units["com_x"] == ("mrad" if optics.semiangle_mrad else "sensor pixels")


def test_binned_frames_give_the_same_centre_and_phase():
    data = scenes.scan(lattice, (32, 36))
    binned = data.reshape(32, 36, 14, 2, 16, 2).sum(axis=(3, 5))
    whole = reconstruct(data, optics=DECLARED, settings=NONE)
    result = reconstruct(binned, optics=scenes.OPTICS, settings=NONE, readout=Readout(binning=2))
    assert result.report.calibration.centre == pytest.approx(DECLARED.centre, abs=0.1)
    assert correlation(result.images["phase"], whole.images["phase"]) > 0.97


def test_the_phase_runs_in_pieces_under_a_memory_budget(tmp_path):
    rng = np.random.default_rng(0)
    data = rng.poisson(scenes.disc((32, 32), 20, shape=(64, 64)), (1024, 64, 64)).astype("u2")
    where = np.argwhere(np.ones((32, 32))), (32, 32)
    optics = Optics(scan_step_nm=0.05, centre=(32, 32), rotation_deg=0).over(scenes.OPTICS)
    expected = reconstruct(data, *where, optics=optics, settings=NONE).images["phase"]
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["frames"] = data
        tracemalloc.start()
        try:
            settings = Settings(method="none", memory_mib=16)
            result = reconstruct(file["frames"], *where, optics=optics, settings=settings)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert peak < 16 << 20
    assert_close(result.images["phase"], expected)
    with pytest.raises(InputError, match=r"needs \d+ MiB .* budget is 1 MiB"):
        reconstruct(data, *where, optics=optics, settings=Settings(method="none", memory_mib=1))


@pytest.mark.parametrize("terms", [{}, {"10": (4, 0), "21": (100, 30)}])
@pytest.mark.parametrize("width", [24, 27])
def test_kernels_by_matrices_equal_those_by_fft(terms, width):
    y, x = 4 * (np.arange(22) - 9.3), 4 * (np.arange(width) - 14.6)
    probe = Probe(y, x, 4, 30, terms, scenes.WAVELENGTH_NM)
    shifts = np.random.default_rng(0).uniform(-40, 40, (5, 2))
    rows, columns = probe.window(38)
    expected = probe.kernels(shifts, np)[:, rows[:, None], columns]
    np.testing.assert_allclose(probe.kernels_within(38)(shifts), expected, atol=1e-5)
