"""Images of a part of the scan: missing outside it, and undisturbed by its edge."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from sparse4d import InputError, Settings
from sparse4d._footprint import footprint
from sparse4d._region import region_mask
from sparse4d.reconstruction import reconstruct
from sparse4d.reconstruction._images.edges import divergence_within, integrate_within
from sparse4d.reconstruction._pipeline import Live
from tests.reconstruction.imaging import scenes
from tests.reconstruction.imaging.scenes import DECLARED, lattice, warned

SHAPE = 64, 72
REGION = (((14, 8), (8, 60), (56, 66), (52, 12)),)
AVOID = (((28, 30), (28, 38), (36, 34)),)
INSIDE = region_mask(SHAPE, REGION, AVOID)
DEPTH = ndimage.distance_transform_edt(INSIDE)


@cache
def whole():
    data = scenes.scan(lattice, SHAPE)
    return reconstruct(1e5 * data, optics=DECLARED, settings=Settings(method="none")).images


def sampled(mask, ratio):
    frames, positions, _ = scenes.sparse(scenes.scan(lattice, SHAPE), ratio)
    kept = mask[tuple(positions.T)]
    return 1e5 * frames[kept], positions[kept], SHAPE


@cache
def part(method, ratio):
    settings = Settings(method=method, correct=())
    given = sampled(INSIDE, ratio)
    return reconstruct(*given, optics=DECLARED, settings=settings, region=REGION, avoid=AVOID)


def shown(image):
    return np.isfinite(image).reshape(*SHAPE, -1).all(axis=2)


def psnr_db(image, name, where):
    errors = (image - whole()[name])[where]
    return 20 * np.log10(np.ptp(whole()[name][8:-8, 8:-8]) / errors.std())


@pytest.mark.parametrize("scan", [("joint", 0.3), ("interpolate", 0.3), ("none", 1)])
def test_every_image_and_pattern_is_missing_outside_and_nowhere_else(scan):
    result = part(*scan)
    assert {"phase", "icom", "charge_density", "com_field"} <= set(result.images)
    for name in set(result.images) - {"dose", "sampled"}:
        np.testing.assert_array_equal(shown(result.images[name]), INSIDE, name)
    np.testing.assert_array_equal(shown(result.patterns(np.argwhere(np.ones(SHAPE)))), INSIDE)
    assert not result.report.warnings


def test_live_images_are_missing_outside():
    measurement, live = part("joint", 0.3).measurement, Live(DECLARED, Settings())
    for count in (300, 400):
        first = {"frames": measurement.frames[:count], "positions": measurement.positions[:count]}
        images = live.update(replace(measurement, **first)).images
        for name in ("phase", "abf", "icom", "uncertainty"):
            np.testing.assert_array_equal(shown(images[name]), INSIDE, name)
    assert psnr_db(images["phase"], "phase", INSIDE) > 23


@pytest.mark.parametrize("scan", [("joint", 0.3), ("none", 1)])
def test_the_edge_does_not_ring_in_the_phase(scan):
    phase = part(*scan).images["phase"]
    assert psnr_db(phase, "phase", INSIDE & (DEPTH <= 2)) > 27
    assert psnr_db(phase, "phase", DEPTH > 6) > 35


def test_the_quality_figures_are_those_within_the_region():
    result = part("joint", 0.3)
    true_db = psnr_db(result.images["phase"], "phase", INSIDE)
    assert result.report.quality["phase"].psnr_db == pytest.approx(true_db, abs=4)


def test_integral_and_divergence_use_nothing_from_outside():
    y, x = np.indices(SHAPE)
    potential = np.sin(y / 4) * np.cos(x / 6) + y / 50
    slopes = np.cos(y / 4) * np.cos(x / 6) / 4 + 1 / 50, -np.sin(y / 4) * np.sin(x / 6) / 6
    found = integrate_within(*(np.where(INSIDE, slope, 99) for slope in slopes), INSIDE)
    misses = np.abs(found - potential + potential[INSIDE].mean())[INSIDE]
    assert np.sort(misses)[-2] < 0.04 and misses.max() < 0.25  # a tip has its neighbour's value
    spread = divergence_within(np.where(INSIDE, 2.0 * y, 99), np.where(INSIDE, x, 99.0), INSIDE)
    np.testing.assert_allclose(spread[INSIDE], 3)


def test_a_slanted_strip_is_not_taken_for_a_grid_of_samples():
    strip = (((2, 12), (12, 2), (62, 58), (52, 68)),)
    mask = region_mask(SHAPE, strip)
    result = reconstruct(*sampled(mask, 0.4), optics=DECLARED, region=strip)
    assert psnr_db(result.images["com_x"], "com_x", mask) > 33


def test_frames_outside_are_left_out_and_a_part_without_frames_is_missing():
    island = ((0, 0), (0, 3), (3, 0))
    frames, positions, _ = sampled(~region_mask(SHAPE, (island,)), 0.3)
    quick = Settings(method="interpolate", correct=())
    result = reconstruct(frames, positions, SHAPE, settings=quick, region=[*REGION, island])
    mask = region_mask(SHAPE, REGION)
    np.testing.assert_array_equal(shown(result.images["bf"]), mask)
    assert result.report.frames_used == result.measured.sum() == mask[tuple(positions.T)].sum()
    assert warned(result, "outside the region") and not warned(result, "repeat")
    with pytest.raises(InputError, match="no frame with counts lies in the region"):
        reconstruct(frames, positions, SHAPE, region=[island])


def test_a_void_is_missing_even_if_no_region_is_given():
    left = np.indices(SHAPE)[1] < 30
    result = reconstruct(*sampled(left, 0.3), settings=Settings(method="interpolate", correct=()))
    seen = shown(result.images["bf"])
    assert seen[:, :26].all() and not seen[:, 33:].any()
    assert warned(result, "No frame lies near")


def test_the_footprint_of_a_block_is_the_block_and_chance_leaves_no_void():
    block = np.zeros((90, 120), bool)
    block[20:50, 33:70] = True
    np.testing.assert_array_equal(footprint(np.argwhere(block), block.shape), block)
    for seed in range(10):
        sparse = np.random.default_rng(seed).random(block.shape) < 0.02
        assert footprint(np.argwhere(sparse), block.shape) is None
        assert footprint(np.argwhere(sparse | block), block.shape) is None
