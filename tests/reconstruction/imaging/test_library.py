import numpy as np
import pytest

from sparse4d import BpfaSettings, InputError, Readout, Settings
from sparse4d.reconstruction import inpaint, reconstruct
from tests.reconstruction.imaging import scenes
from tests.reconstruction.imaging.scenes import DECLARED, lattice, warned

SHAPE = 18, 25
QUICK = Settings(method="interpolate")


def given(ratio=0.5):
    return scenes.sparse(scenes.counted(scenes.scan(lattice, SHAPE), 1e4), ratio)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"positions": [(0, 0)]}, "one .row, column. for each frame"),
        ({"positions": [(0, 0), (4, 1)]}, r"\(4, 1\) lies outside the 4x5 scan"),
        ({"positions": [(0, 0), (-1, 1)]}, "lies outside"),
        ({"positions": [(0, 0), (2**32, 1)]}, "whole"),
        ({"positions": [(0, 0), (0.5, 1)]}, "whole"),
        ({"positions": [(0, 0), (np.nan, 1)]}, "whole"),
        ({"positions": None}, "with positions"),
        ({"scan_shape": (4, 5000)}, "each 1 to 4096"),
        ({"frames": np.ones((2, 6))}, "n, rows, columns"),
        ({"frames": np.ones((2, 6, 7), complex)}, "counts or intensities"),
        ({"frames": np.ones((0, 6, 7)), "positions": np.ones((0, 2))}, "no frames"),
        ({"frames": np.full((2, 6, 7), np.nan)}, "no detector pixel holds a usable value"),
        ({"readout": Readout(band=(1, 6))}, "give sensor"),
        ({"sensor": (8, 8)}, "the readout gives 8x8"),
        ({"settings": Settings(bad_pixels=[(6, 0)])}, "outside the 6x7 sensor"),
        ({"dwell_ms": -1}, "dwell_ms"),
        ({"device": "abacus"}, "not a device"),
    ],
)
def test_bad_input_is_refused_with_the_remedy(change, words):
    sound = {"frames": np.ones((2, 6, 7)), "positions": [(0, 0), (3, 4)], "scan_shape": (4, 5)}
    with pytest.raises(InputError, match=words):
        reconstruct(**sound | change)


@pytest.mark.parametrize("dtype", [">u2", "i4", "u8", "f2", ">f8"])
def test_the_type_and_order_of_the_frames_do_not_matter(dtype):
    frames, positions, shape = given()
    expected = reconstruct(frames, positions, shape, optics=DECLARED, settings=QUICK).images
    result = reconstruct(
        frames[::-1].astype(dtype), positions[::-1], shape, optics=DECLARED, settings=QUICK
    )
    for name in ("abf", "com_x", "phase"):
        assert scenes.psnr_db(result.images[name], expected[name]) > 45


def test_a_repeated_position_keeps_its_first_frame_and_takes_the_dose_twice():
    frames, positions, shape = given()
    positions[9] = positions[0]
    result = reconstruct(frames, positions, shape, settings=QUICK)
    np.testing.assert_array_equal(result.pattern(*positions[0]), frames[0])
    assert result.images["dose"][tuple(positions[0])] == 2
    assert warned(result, "repeat a position: 1")
    with pytest.raises(InputError, match="outside the 18x25 scan"):
        result.pattern(18, 0)


@pytest.mark.parametrize("method", ["joint", "interpolate", "none"])
@pytest.mark.parametrize(
    ("shape", "count"), [((1, 1), 1), ((1, 40), 30), ((2, 2), 1), ((30, 3), 40)]
)
def test_the_smallest_scans_give_what_was_measured(method, shape, count):
    frames = np.tile(scenes.disc(), (count, 1, 1))
    positions = np.argwhere(np.ones(shape))[:count]
    settings = Settings(method=method)
    result = reconstruct(frames, positions, shape, optics=scenes.OPTICS, settings=settings)
    np.testing.assert_allclose(result.images["bf"][result.measured], 290, rtol=1e-4)
    assert ("phase" in result.images) == (min(shape) > 1)


def test_progress_rises_to_one_and_can_cancel():
    seen = []
    reconstruct(*given(), optics=DECLARED, progress=seen.append)
    assert seen == sorted(seen)
    assert seen[0] < 0.1 < 1 == seen[-1]

    def cancel(fraction):
        if fraction > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        reconstruct(*given(), optics=DECLARED, progress=cancel)


def test_inpaint_fills_what_was_not_measured_and_never_looks_at_it():
    image = scenes.truth(lattice, (48, 40))
    mask = np.random.default_rng(0).random(image.shape) < 0.3
    filled = inpaint(np.where(mask, image, np.nan), mask)
    assert scenes.psnr_db(filled, image) > 27
    np.testing.assert_allclose(filled[mask], image[mask], rtol=1e-6)
    np.testing.assert_array_equal(inpaint(image, 255 * mask), filled)
    for bad, words in ((mask.T, "mask of that shape"), (0 * mask, "marks no finite pixel")):
        with pytest.raises(InputError, match=words):
            inpaint(image, bad)


@pytest.mark.parametrize(
    ("method", "bpfa", "expected"),
    [
        ("joint", {"patch": 6, "atoms": 8, "seed": 3}, None),
        (
            "joint",
            {"patch": 6, "a": 2, "epochs": 3},
            "bpfa.a (--prior-a), bpfa.epochs (--epochs). ",
        ),
        ("interpolate", {"seed": 1}, "-seed). Only the method joint, multislice or per-pixel"),
    ],
)
def test_a_setting_that_the_method_does_not_use_is_warned_of(method, bpfa, expected):
    frames = np.random.default_rng(0).poisson(9, (6, 7, 4, 5))
    report = reconstruct(frames, settings=Settings(method=method, bpfa=bpfa)).report
    found = [expected in warning for warning in report.warnings if "does not use" in warning]
    assert found == [True] * bool(expected)


def test_inpaint_logs_that_warning_and_the_setting_changes_nothing(caplog):
    image, mask = scenes.truth(lattice, SHAPE), np.random.default_rng(0).random(SHAPE) < 0.3
    filled = inpaint(image, mask, settings=BpfaSettings(b=50))
    assert "does not use bpfa.b (--prior-b). Only the method per-pixel does." in caplog.text
    np.testing.assert_array_equal(filled, inpaint(image, mask))
