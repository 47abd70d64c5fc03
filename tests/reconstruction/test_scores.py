import math

import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from sparse4d.reconstruction._trust.scores import score

ROWS, COLUMNS = np.indices((30, 41))
TRUTH = 5 + np.sin(ROWS / 2) * np.cos(COLUMNS / 3)
NOISY = TRUTH + np.random.default_rng(0).normal(0, 0.2, TRUTH.shape)


def test_agrees_with_scikit_image_after_a_least_squares_fit():
    fitted = np.polyval(np.polyfit(NOISY.ravel(), TRUTH.ravel(), 1), NOISY)
    span = np.ptp(TRUTH)
    assert score(NOISY, TRUTH) == pytest.approx(
        (
            peak_signal_noise_ratio(TRUTH, fitted, data_range=span),
            structural_similarity(fitted, TRUTH, data_range=span),
        )
    )


def test_gain_and_offset_are_free_but_the_sign_is_not():
    assert score(NOISY / 16 - 3, TRUTH) == pytest.approx(score(NOISY, TRUTH))
    assert score(-TRUTH, TRUTH) == score(np.zeros_like(TRUTH), TRUTH)
    assert score(-TRUTH, TRUTH).psnr_db == pytest.approx(20 * np.log10(np.ptp(TRUTH) / TRUTH.std()))


def test_an_exact_image_scores_infinity_and_one():
    assert score(TRUTH, TRUTH) == (math.inf, pytest.approx(1))


def test_leaving_pixels_out_earns_nothing():
    sparse = np.where((ROWS + COLUMNS) % 4, np.nan, TRUTH)
    assert score(sparse, TRUTH) == pytest.approx(
        score(np.nan_to_num(sparse, nan=np.nanmean(sparse)), TRUTH)
    )
    assert score(np.full_like(TRUTH, np.nan), TRUTH) == score(np.zeros_like(TRUTH), TRUTH)


def test_a_gap_in_the_reference_is_not_scored():
    reference, image = TRUTH.copy(), TRUTH.copy()
    reference[3, 4], image[3, 4] = np.nan, 1e6
    assert score(image, reference).psnr_db == math.inf


@pytest.mark.parametrize("value", [2.0, np.nan])
def test_there_is_no_score_against_a_blank_reference(value):
    assert score(NOISY, np.full_like(TRUTH, value)) is None


@pytest.mark.parametrize("shape", [(1, 9), (2, 3), (4, 30)])
def test_images_smaller_than_the_window_are_scored(shape):
    part = np.s_[1 : 1 + shape[0], : shape[1]]
    assert score(3 * TRUTH[part], TRUTH[part]).ssim == pytest.approx(1)
