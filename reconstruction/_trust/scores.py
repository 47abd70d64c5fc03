"""How close an image is to a reference."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter

Image = NDArray[np.floating[Any]]

SSIM_WINDOW = 7
EXACT_DB = 100.0


class Score(NamedTuple):
    psnr_db: float
    ssim: float

    @property
    def is_exact(self) -> bool:
        """Whether only rounding tells the image from the reference."""
        return self.psnr_db > EXACT_DB


def score(image: Image, reference: Image) -> Score | None:
    """Compare over the reference's range, after the best offset and non-negative gain.

    The gain lets a sum over a few detector pixels be compared with a sum over all of them. A gap
    (NaN) in the image counts as its mean, so leaving a pixel out earns nothing; a gap in the
    reference is not scored. There is no score against a reference without contrast.
    """
    known = np.isfinite(reference)
    if not known.any() or not (span := float(np.ptp(reference[known]))):
        return None
    truth, centred = _centred(reference, known), _centred(image, known & np.isfinite(image))
    gain = max(float((centred * truth).sum()), 0) / (float((centred * centred).sum()) or 1)
    fitted = gain * centred
    error = float(np.mean((fitted - truth)[known] ** 2))
    mean = reference[known].mean(dtype=np.float64)
    return Score(
        psnr_db=10 * math.log10(span**2 / error) if error else math.inf,
        ssim=_ssim(fitted, truth, float(mean), span),
    )


def _centred(image: Image, known: NDArray[np.bool_]) -> NDArray[np.float64]:
    mean = image[known].mean(dtype=np.float64) if known.any() else 0.0
    return np.where(known, image.astype(np.float64) - mean, 0.0)


def _ssim(first: Image, second: Image, offset: float, span: float) -> float:
    """Return the structural similarity (Wang et al. 2004) of two images less their `offset`."""
    window = [min(SSIM_WINDOW, side - 1 + side % 2) for side in first.shape]
    inside = tuple(slice(w // 2, n - w // 2) for w, n in zip(window, first.shape, strict=True))

    def local(values: Image) -> Any:
        return uniform_filter(values, window)[inside]

    count = math.prod(window)
    unbiased = count / max(count - 1, 1)
    mean_1, mean_2 = local(first), local(second)
    variances = unbiased * (local(first**2 + second**2) - mean_1**2 - mean_2**2)
    covariance = unbiased * (local(first * second) - mean_1 * mean_2)
    mean_1, mean_2 = mean_1 + offset, mean_2 + offset
    dark, flat = (0.01 * span) ** 2, (0.03 * span) ** 2
    luminance = (2 * mean_1 * mean_2 + dark) / (mean_1**2 + mean_2**2 + dark)
    return float(np.mean(luminance * (2 * covariance + flat) / (variances + flat)))
