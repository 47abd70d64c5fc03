from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import numpy as np
import pytest

from sparse4d import InputError
from sparse4d._settings import BpfaSettings
from sparse4d.reconstruction._methods.inpainting import tiles
from sparse4d.reconstruction._methods.inpainting.single import inpaint_image
from tests.reconstruction.recovery.scenes import PIXELS, cube, recover, sampled, snr_db, whole

SHAPE = 72, 88
METHODS = "joint", "per-pixel", "interpolate", "none"


def gain_db(truth, scan, method="joint", **options):
    """Return by how much `method` beats interpolation."""
    ours, plain = recover(*scan, method, **options), recover(*scan, "interpolate")
    return snr_db(whole(ours), truth) - snr_db(whole(plain), truth)


@cache
def small_scan():
    return sampled(cube((30, 37))[..., :6], 0.25)


@pytest.mark.parametrize(
    ("kind", "pattern", "counts", "least_db"),
    [
        ("lattice", "uds", 200, 9),
        ("lattice", "blue-noise", 200, 6),
        ("lattice", "line-hop", 200, 9),
        ("lattice", "uds", 0.5, 9),  # eight counts a frame
        ("amorphous", "uds", 200, 5),
        ("amorphous", "line-hop", 200, 5),
        ("amorphous", "uds", 0.5, 9),
    ],
)
def test_joint_beats_interpolation(kind, pattern, counts, least_db):
    truth = cube(SHAPE, kind, counts)
    assert gain_db(truth, sampled(truth, 0.08, pattern)) > least_db


def test_per_pixel_beats_interpolation_with_a_model_for_each_pixel():
    truth = cube(SHAPE)[..., [0, 20, 40]]
    scan = sampled(truth, 0.125)
    assert gain_db(truth, scan, "per-pixel") > 6
    noise = recover(*scan, "per-pixel").learned()["noise_sd"]
    assert noise == pytest.approx(np.sqrt(truth.mean(axis=(0, 1))), rel=0.45)


@pytest.mark.parametrize("steps", [(3, 3), (4, 1), (1, 2)])
def test_samples_on_a_grid_or_in_rows_leave_no_comb(steps):
    truth, mask = cube(SHAPE, "amorphous"), np.zeros(SHAPE, bool)
    mask[:: steps[0], :: steps[1]] = True
    frames = np.random.default_rng(0).poisson(truth[mask])
    assert gain_db(truth, (frames, np.argwhere(mask), SHAPE)) > -0.5
    y, x = np.indices(SHAPE)
    image = np.sin(0.3 * y) + np.cos(0.2 * x + 0.1 * y)
    assert snr_db(inpaint_image(image, mask)[0], image) > 25


def test_a_lattice_finer_than_the_gaps_between_samples_is_inpainted():
    rng, (y, x) = np.random.default_rng(0), np.indices((160, 160))
    image = np.cos(2 * np.pi * x / 3.3) + np.cos(2 * np.pi * (y / 3.6 + x / 17))
    noisy, mask = image + rng.normal(0, 0.05, image.shape), rng.random(image.shape) < 1 / 16
    assert snr_db(inpaint_image(noisy, mask)[0], image) > 25


@pytest.mark.parametrize("method", ["joint", "interpolate"])
def test_positions_between_the_grids_are_used_where_they_are(method):
    fine = cube((2 * SHAPE[0] + 8, 2 * SHAPE[1] + 8), counts=5000, step=0.5)
    truth, rng = fine[4:-4:2, 4:-4:2], np.random.default_rng(0)
    asked = sampled(truth, 0.15)[1]
    # Some leave the scan, and some land on others.
    positions = asked + rng.integers(-4, 5, asked.shape) / 2

    def recovered_db(taken_at, told):
        frames = np.random.default_rng(0).poisson(fine[*(2 * taken_at + 4).astype(int).T])
        return snr_db(whole(recover(frames, told, SHAPE, method, asked=asked)), truth)

    exact, nearest = recovered_db(positions, positions), positions.round()
    assert exact > recovered_db(positions, nearest) + 1.5
    assert exact > recovered_db(nearest, nearest) - 1


def test_a_full_scan_is_denoised():
    truth = cube((30, 37), counts=20)
    assert gain_db(truth, sampled(truth, 1, "full")) > 6


@pytest.mark.parametrize(("gain", "offset"), [(1e-9, 0), (37.5, -900), (1e9, 0), (1, 3e4)])
def test_gain_and_offset_change_nothing(gain, offset):
    truth = cube((40, 44))
    frames, *where = sampled(truth, 0.15)
    counted, scaled = (whole(recover(f, *where)) for f in (frames, frames * float(gain) + offset))
    assert snr_db((scaled.astype(float) - offset) / gain, truth) == pytest.approx(
        snr_db(counted, truth), abs=0.3
    )


def test_a_noisy_pixel_does_not_take_over_the_components():
    truth = cube(SHAPE)
    frames, *where = sampled(truth, 0.08)
    clean = snr_db(whole(recover(frames, *where))[..., 4:], truth[..., 4:])
    frames[:, :4] = np.random.default_rng(0).integers(60000, size=(len(frames), 4))
    result = recover(frames, *where, valid=np.arange(PIXELS) >= 4)
    assert snr_db(whole(result)[..., 4:], truth[..., 4:]) > clean - 1


def test_a_favoured_detector_is_modelled_however_weak():
    frames, positions, shape = sampled(cube(SHAPE), 0.08)
    weights = np.zeros((PIXELS, 1), np.float32)
    weights[-2:, 0] = 1, -1
    result = recover(frames, positions, shape, favoured=weights).result
    np.testing.assert_allclose(result.scores @ result.basis @ weights, frames @ weights, atol=0.01)


def test_optics_declared_wrongly_blur_no_more_than_interpolation():
    truth = cube(SHAPE, "amorphous")
    assert gain_db(truth, sampled(truth, 0.08), band_limit=0.01) > 0


def test_samples_in_one_corner_are_as_good_as_a_scan_of_that_corner():
    truth = cube((40, 44))
    frames, positions, shape = sampled(truth, 0.2)
    alone = snr_db(whole(recover(frames, positions, shape)), truth)
    in_corner = snr_db(whole(recover(frames, positions, (120, 130)))[:40, :44], truth)
    assert in_corner > alone - 1


@pytest.mark.parametrize("method", METHODS[:3])
@pytest.mark.parametrize(
    ("shape", "ratio"),
    [((1, 1), 1), ((2, 3), 0.34), ((9, 7), 0.02), ((4, 6), 1), ((1, 150), 0.4), ((97, 2), 0.4)],
)
def test_tiny_and_thin_scans_are_no_worse_than_their_mean(method, shape, ratio):
    truth = cube(shape, counts=5000)[..., : 2 if method == "per-pixel" else PIXELS]
    frames, positions, _ = sampled(truth, ratio)
    error = np.mean((whole(recover(frames, positions, shape, method)) - truth) ** 2)
    of_mean = np.mean((frames.mean(axis=0) - truth) ** 2)
    assert error < of_mean * (1.1 if max(shape) < 50 else 0.7 if method == "per-pixel" else 0.5)


@pytest.mark.parametrize("method", METHODS[:3])
@pytest.mark.parametrize("level", [0, 7.5])
def test_frames_that_are_all_alike_stay_so(method, level):
    frames, *where = small_scan()
    result = whole(recover(np.full((len(frames), 2), level), *where, method))
    np.testing.assert_allclose(result, level, atol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_patterns_agree_with_images(method):
    frames, positions, shape = small_scan()
    result = recover(frames, positions, shape, method)
    patterns = result.patterns(np.argwhere(np.ones(shape))).reshape(*shape, -1)
    missing = ~result.sampled
    np.testing.assert_allclose(patterns[missing], whole(result)[missing], atol=0.01)
    assert np.isnan(patterns[missing]).all() == (method == "none")


@pytest.mark.parametrize("tile_side", [512, 16])
@pytest.mark.parametrize("method", METHODS[:3])
def test_held_out_frames_reach_the_images_but_not_their_predictions(method, tile_side, monkeypatch):
    monkeypatch.setattr(tiles, "TILE_SIDE", tile_side)
    frames, positions, shape = small_scan()
    frames = frames[:, : 1 if method == "per-pixel" else None]
    held_out, weights = np.arange(0, len(frames), 9), np.ones((frames.shape[1], 1), np.float32)
    changed = frames.copy()
    changed[held_out] += 500
    first, second = (
        recover(f, positions, shape, method, settings=BpfaSettings(patch=6), held_out=held_out)
        for f in (frames, changed)
    )
    predicted, measured = first.predict_held_out(weights)[0], frames[held_out].sum(axis=1)
    np.testing.assert_allclose(second.predict_held_out(weights)[0], predicted, rtol=1e-5)
    assert np.corrcoef(predicted, measured)[0, 1] > 0.8
    rise = (second.project(weights) - first.project(weights))[0][tuple(positions[held_out].T)]
    assert rise.mean() > 0.1 * 500 * frames.shape[1]


def test_the_error_at_held_out_positions_is_that_at_unvisited_ones():
    truth = cube((120, 130), "amorphous")
    frames, positions, shape = sampled(truth, 0.08)
    held_out = np.random.default_rng(0).permutation(len(frames))[:120]
    result = recover(frames, positions, shape, held_out=held_out)
    missed = result.predict_held_out(np.eye(PIXELS)).T - truth[tuple(positions[held_out].T)]
    true = np.mean((whole(result) - truth)[~result.sampled] ** 2)
    assert abs(10 * np.log10(np.mean(missed**2) / true)) < 1.5


def test_tiles_leave_no_seams_and_an_executor_changes_nothing(monkeypatch):
    truth = cube(SHAPE)
    scan = sampled(truth, 0.15)
    in_one = snr_db(whole(recover(*scan)), truth)
    monkeypatch.setattr(tiles, "TILE_SIDE", 36)
    tiled = recover(*scan)
    assert len(tiled.learned()["noise_sd"]) == 4
    assert snr_db(whole(tiled), truth) > in_one - 1.5
    with ThreadPoolExecutor(2) as executor:
        np.testing.assert_array_equal(whole(recover(*scan, executor=executor)), whole(tiled))


def test_a_tile_without_samples_gets_the_mean(monkeypatch):
    monkeypatch.setattr(tiles, "TILE_SIDE", 50)
    image, mask = np.zeros((20, 150)), np.zeros((20, 150), bool)
    image[::2, :30:2], mask[::2, :30:2] = np.arange(15), True
    filled, _ = inpaint_image(image, mask, settings=BpfaSettings(patch=6))
    np.testing.assert_allclose(filled[:, 60:], 7, atol=1e-4)
    np.testing.assert_allclose(filled[:, 10], 5, atol=0.2)


@pytest.mark.parametrize("method", METHODS[:2])
def test_a_saved_recovery_gives_the_same_cube_and_models(method, tmp_path):
    frames, positions, shape = small_scan()
    run = partial(
        recover, shape=shape, method=method, settings=BpfaSettings(epochs=2), held_out=np.arange(5)
    )
    made = run(frames, positions)
    np.savez(tmp_path / "state.npz", **made.state())
    with np.load(tmp_path / "state.npz") as state:
        restored = run(frames, positions, state=state)
        with pytest.raises(InputError, match="other frames"):
            run(frames[1:], positions[1:], state=state)
        with pytest.raises(InputError, match="unknown format"):
            run(frames, positions, state={**state, "format_version": np.array(2)})
    np.testing.assert_array_equal(whole(restored), whole(made))
    np.testing.assert_equal(restored.learned(), made.learned())


@pytest.mark.parametrize(("patch", "atoms"), [(2, 2), (4, 40), (7, 16), (64, 8)])
def test_the_settings_shape_the_dictionary_and_the_seed_repeats_it(patch, atoms):
    frames, *where = small_scan()

    def dictionary(**more):
        settings = BpfaSettings(patch=patch, atoms=atoms, **{"epochs": 3} | more)
        return recover(frames[:, :1], *where, "per-pixel", settings=settings).learned()[
            "dictionary"
        ][0]

    first = dictionary()
    assert first.shape == (atoms, patch, patch, 1)
    np.testing.assert_array_equal(dictionary(), first)
    for other in ({"seed": 1}, {"epochs": 2}, {"batch_size": 100})[: 2 if patch > 37 else 3]:
        assert not np.array_equal(dictionary(**other), first)


def test_work_beyond_a_limit_is_refused_before_it_starts():
    frames, positions, shape = small_scan()
    with pytest.raises(InputError, match="lower patch or atoms"):
        recover(
            np.tile(frames, 8),
            positions,
            shape,
            favoured=np.eye(48)[:, :12] + np.eye(48)[:, 24:36],
            settings=BpfaSettings(patch=64, atoms=512),
        )
    with pytest.raises(InputError, match=r"cube of 64\.0 GiB"):
        recover(np.zeros((1, 1024)), positions[:1], (4096, 4096), "per-pixel")


@pytest.mark.parametrize("method", METHODS[:2])
def test_progress_rises_to_one_and_can_stop_the_work(method):
    reports = []
    scan, quick = sampled(cube((30, 37))[..., :24], 0.25), BpfaSettings(epochs=1)
    recover(*scan, method, settings=quick, progress=reports.append)
    assert len(reports) > 5 and reports == sorted(reports) and reports[-1] == 1

    def stop(fraction):
        if fraction > 0.3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        recover(*scan, method, settings=quick, progress=stop)


def test_a_measured_image_is_inpainted_from_a_quarter_of_its_pixels(test_data):
    image = np.load(test_data / "images/sto_adf_clean.npy")[:128, :128]
    image = (image - image.min()) * (255 / np.ptp(image))
    mask = np.random.default_rng(0).random(image.shape) < 0.25
    filled, _ = inpaint_image(image * mask, mask)
    np.testing.assert_array_equal(filled[mask], image[mask])
    assert 10 * np.log10(255**2 / np.mean((filled - image) ** 2)) > 32.5
