"""From frames to images on the device, against the same call on the CPU."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from sparse4d import BpfaSettings, Optics, Settings, VirtualDetector
from sparse4d._readout import recorded_grid
from sparse4d.reconstruction import inpaint
from sparse4d.reconstruction._methods.inpainting import tiles
from sparse4d.reconstruction._numerics import slices
from sparse4d.reconstruction._pipeline import Live, analyse, self_check
from sparse4d.reconstruction._pipeline.selection import select_device
from sparse4d.reconstruction._pipeline.self_check import BPFA, OPTICS, TOLERANCES, small_scan
from tests.reconstruction.gpu import device_array
from tests.reconstruction.gpu.device_array import COSTS, TRAFFIC
from tests.reconstruction.gpu.fixtures import memory_limit, stand_in_installed

GPU = "cuda:0"
SPOT = VirtualDetector(name="spot", outer=20, offset=(8, 0))
ROUNDING = 1e-4


def settings(method, **more):
    return Settings(method=method, bpfa=BPFA, **more)


def assert_close(found, expected, tolerance, name=""):
    assert type(found) is np.ndarray and found.dtype == expected.dtype, name
    assert np.array_equal(np.isnan(found), np.isnan(expected)), name
    error = np.sqrt(np.nanmean((found - expected) ** 2))
    assert error <= tolerance * (np.nanmax(expected) - np.nanmin(expected)), name


def assert_same_images(found, expected, tolerance=ROUNDING):
    assert (found.report.device, expected.report.device) == (GPU, "cpu")
    assert list(found.images) == list(expected.images)
    # These magnify a small difference: an angle wraps, and the others are small differences.
    touchy = ("com_angle", "com_field", "uncertainty", "amplitude", "bf", "charge_density")
    for name, image in expected.images.items():
        assert_close(found.images[name], image, tolerance * (10 if name in touchy else 1), name)
    assert list(found.report.quality) == list(expected.report.quality)


def both(measurement, chosen, optics=OPTICS):
    return (analyse(measurement, optics, chosen, device=device) for device in (GPU, "cpu"))


@pytest.mark.parametrize("method", ["none", "interpolate", "joint"])
def test_every_image_and_pattern_matches_the_cpus(gpu, method):
    tolerance = TOLERANCES["joint"] if method == "joint" else ROUNDING
    found, expected = both(small_scan(), settings(method))
    assert "phase" in found.images
    assert_same_images(found, expected, tolerance)
    found, expected = (each.with_virtual_detectors([SPOT]) for each in (found, expected))
    assert_close(found.images["spot"], expected.images["spot"], tolerance)
    row = [(7, column) for column in range(32)]
    assert_close(found.patterns(row), expected.patterns(row), tolerance)


def test_a_region_matches_the_cpus(gpu):
    scan = small_scan()
    scan = replace(scan, region=np.indices(scan.scan_shape).sum(axis=0) > 16)
    assert_same_images(*both(scan, settings("interpolate")))


def test_per_pixel_matches_the_cpus(gpu):
    scan = small_scan()
    scan = replace(scan, frames=scan.frames[:, 3:13:7, 4:14:7], grid=recorded_grid((2, 2)))
    detector = VirtualDetector(name="all", unit="px", outer=9)
    chosen = Settings(
        method="per-pixel",
        bpfa=BpfaSettings(patch=6, atoms=8, epochs=2),
        virtual_detectors=[detector],
    )
    found, expected = both(scan, chosen, Optics(centre=(0, 0)))
    assert found.report.device == GPU and len(found.learned()["noise_sd"]) == 4
    assert_close(found.images["all"], expected.images["all"], 2 * TOLERANCES["joint"])


@pytest.mark.parametrize("method", ["interpolate", "joint"])
def test_a_full_scan_matches_the_cpus(gpu, method):
    found, expected = both(small_scan((14, 18), ratio=1), settings(method))
    assert_same_images(found, expected, TOLERANCES[method])


def test_every_correction_matches_the_cpus(gpu):
    scan = small_scan()
    frames = scan.frames.astype(">u2") + 3
    frames[:, 1, 14], frames[5, 7, 7], frames[9] = 65535, 65535, 0
    references = {"dark": np.full((15, 17), 3, "f4"), "gain": np.full((15, 17), 0.5, "f4")}
    scan = replace(scan, frames=frames, scan_shape=(40, 32), rows_reached=(0, 24), **references)
    undeclared = Optics(voltage_kv=100, semiangle_mrad=30, scan_step_nm=0.02, defocus_nm=2)
    chosen = settings("interpolate", descan=((0.02, 0), (0, 0.05)))
    found, expected = both(scan, chosen, undeclared)
    assert_same_images(found, expected)
    assert found.report.warnings == expected.report.warnings
    rotations = [each.report.calibration.rotation_deg for each in (found, expected)]
    assert rotations[0] == pytest.approx(rotations[1], abs=0.01)


def test_live_revisions_and_the_stop_match_the_cpus(gpu):
    scan = small_scan((32, 40))
    lives = [Live(OPTICS, settings("joint"), device=device) for device in (GPU, "cpu")]
    order = np.random.default_rng(0).permutation(len(scan.positions))
    for count in (300, 330, len(order)):
        part = replace(
            scan, frames=scan.frames[order[:count]], positions=scan.positions[order[:count]]
        )
        found, expected = (live.update(part) for live in lives)
        assert_same_images(found, expected)
    modest_db = expected.report.quality["laadf"].psnr_db - 10
    assert [live.reached("laadf", modest_db) for live in lives] == [True, True]


@pytest.mark.parametrize("on_workers", [False, True])
def test_the_tiles_of_a_large_scan_match_the_cpus(gpu, monkeypatch, on_workers):
    monkeypatch.setattr(tiles, "TILE_SIDE", 16)
    monkeypatch.setattr(self_check, "disagreement", lambda device: None)
    with ThreadPoolExecutor(1) as pool:
        executor = pool if on_workers else None
        found = analyse(small_scan(), OPTICS, settings("joint"), device=GPU, executor=executor)
    assert len(found.learned()["noise_sd"]) == 2
    assert_same_images(found, analyse(small_scan(), OPTICS, settings("joint")), TOLERANCES["joint"])


def test_a_saved_recovery_moves_between_devices(gpu):
    scan, chosen = small_scan(), settings("joint")
    expected = analyse(scan, OPTICS, chosen)
    found = analyse(scan, OPTICS, chosen, device=GPU, state=expected.state())
    assert_same_images(found, expected)
    assert_same_images(found, analyse(scan, OPTICS, chosen, state=found.state()))


def test_one_image_is_inpainted_as_on_the_cpu(gpu):
    rows, columns = np.indices((30, 26))
    image, mask = np.cos(rows / 2) + np.sin(columns / 3), (rows * 7 + columns * 3) % 10 < 4
    found, expected = (inpaint(image, mask, settings=BPFA, device=d) for d in (GPU, "cpu"))
    assert_close(found, expected, TOLERANCES["joint"])


def wide_scan(*arguments):
    scan = small_scan(*arguments)
    frames = scan.frames.repeat(4, axis=1).repeat(4, axis=2)
    optics = OPTICS.model_copy(update={"centre": (30.3, 33.9), "detector_pixel_mrad": 2})
    return replace(scan, frames=frames, grid=recorded_grid(frames.shape[1:])), optics


def test_frames_go_up_once_through_pinned_memory_and_never_come_down():
    scan, optics = wide_scan()
    with stand_in_installed():
        analyse(scan, optics, settings("joint"), device=GPU)
    assert sum(math.prod(shape) for way, shape in TRAFFIC if way == "pinned") == scan.frames.size
    assert (
        max(math.prod(shape) for way, shape in TRAFFIC if way == "download") < scan.frames.size / 5
    )


@pytest.mark.parametrize("method", ["none", "joint"])
def test_frames_larger_than_the_devices_memory_run_in_tiles(gpu, method):
    scan, optics = wide_scan((64, 80), 0.9)
    chosen = Settings(method=method, bpfa=BpfaSettings(patch=12, atoms=32, epochs=1))
    expected = analyse(scan, optics, chosen)
    with memory_limit(gpu, scan.frames.nbytes):
        found = analyse(scan, optics, chosen, device=GPU)
    assert_same_images(found, expected, TOLERANCES["joint"] if method == "joint" else ROUNDING)


@pytest.mark.parametrize("method", ["none", "joint"])
@pytest.mark.parametrize("kib", [1, 100])
def test_out_of_memory_gives_the_cpus_images_and_a_warning(gpu, method, kib):
    expected = analyse(small_scan(), OPTICS, settings(method))
    with memory_limit(gpu, kib << 10):
        found = analyse(small_scan(), OPTICS, settings(method), device=GPU)
    assert found.report.device == "cpu" and "ran out of memory" in found.report.warnings[0]
    for name, image in expected.images.items():
        np.testing.assert_array_equal(found.images[name], image)


def test_a_result_on_a_device_that_has_filled_up_still_answers(gpu):
    found, expected = both(small_scan(), settings("interpolate"))
    live = Live(OPTICS, settings("joint"), device=GPU)
    with memory_limit(gpu, 1):
        spot = found.with_virtual_detectors([SPOT]).images["spot"]
        revision = live.update(small_scan())
    assert_close(spot, expected.with_virtual_detectors([SPOT]).images["spot"], ROUNDING)
    assert revision.report.device == "cpu" and "ran out of memory" in revision.report.warnings[0]
    assert live.update(small_scan()).report.device == GPU


def test_after_a_fault_that_lasts_the_cpu_makes_all_images_and_says_why(monkeypatch):
    def broken(*_, **__):
        raise RuntimeError("cudaErrorIllegalAddress: an illegal memory access was encountered")

    scan, live = small_scan(), Live(OPTICS, settings("joint"), device=GPU)
    with stand_in_installed() as cupy:
        before = analyse(scan, OPTICS, settings("joint"), device=GPU)
        live.update(replace(scan, frames=scan.frames[:200], positions=scan.positions[:200]))
        pattern = before.pattern(3, 4)
        monkeypatch.setattr(device_array, "_count", broken)
        monkeypatch.setattr(device_array, "moved", broken)
        cupy.cuda.get_current_stream().synchronize = broken
        after, revision = analyse(scan, OPTICS, settings("joint"), device=GPU), live.update(scan)
        assert_close(before.pattern(3, 4), pattern, ROUNDING)
        device, (refusal,) = select_device("auto")
    assert device == "cpu" and "cudaErrorIllegalAddress" in refusal
    for report in (after.report, revision.report):
        assert report.device == "cpu" and "Restart sparse4d" in report.warnings[0]
    np.testing.assert_equal(after.images, analyse(scan, OPTICS, settings("joint")).images)
    assert np.isfinite(revision.images["phase"]).all()


@pytest.mark.parametrize("method", ["none", "interpolate"])
def test_larger_frames_take_no_more_launches_or_waits(method):
    def costs(scan, optics):
        COSTS.clear()
        with stand_in_installed():
            analyse(scan, optics, settings(method, correct=()), device=GPU)
        return np.array([COSTS["launches"], COSTS["synchronisations"]])

    assert (costs(*wide_scan()) <= costs(small_scan(), OPTICS)).all() and COSTS["launches"] > 50


def test_dark_and_gain_go_up_once_however_many_slices_there_are(monkeypatch):
    monkeypatch.setattr(slices, "MOST_PIECE_VALUES", 20_000)
    references = {"dark": np.full((15, 17), 3, "f4"), "gain": np.full((15, 17), 0.5, "f4")}
    with stand_in_installed():
        analyse(replace(small_scan(), **references), OPTICS, settings("none"), device=GPU)
    assert sum(way == "pinned" for way, _ in TRAFFIC) > 2
    assert TRAFFIC.count(("pageable", (15, 17))) == 2
