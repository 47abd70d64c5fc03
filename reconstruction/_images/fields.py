"""The images that follow from the centre of mass."""

import numpy as np
from scipy import fft

from sparse4d.reconstruction._device import Array, module_of

BRIGHTEST_PERCENTILE = 99.5


def filled(images: Array) -> Array:
    """Return images (..., rows, columns) with each one's gaps at its mean."""
    xp = module_of(images)
    known = xp.isfinite(images)
    if known.all():
        return images
    sums = xp.where(known, images, np.float32(0)).sum(axis=(-2, -1), keepdims=True)
    means = sums / xp.maximum(known.sum(axis=(-2, -1), keepdims=True), 1)
    return xp.where(known, images, means.astype(images.dtype))


def colour_field(magnitude: Array, angle: Array) -> Array:
    """Return RGB: the hue is the direction, red along +x, and the brightness is the magnitude."""
    known = magnitude[np.isfinite(magnitude)]
    brightest = float(np.percentile(known, BRIGHTEST_PERCENTILE)) if known.size else 0
    value = np.minimum(magnitude / (brightest or 1), 1)
    sixths = angle * np.float32(3 / np.pi)
    apart = (np.abs(sixths - primary) for primary in (0, 2, -2))
    return np.stack([value * np.clip(2 - np.minimum(a, 6 - a), 0, 1) for a in apart], axis=-1)


def divergence(y: Array, x: Array) -> Array:
    """Return the divergence per scan step, by central differences."""
    return np.gradient(y, axis=0) + np.gradient(x, axis=1)


def integrate(y: Array, x: Array) -> Array:
    """Return the image of mean zero whose gradient per scan step is closest to (y, x).

    Cosine series leave the edges free, so the field of view need not be periodic.
    """
    rows, columns = y.shape
    down = np.arange(rows, dtype=np.float32)[:, None] * (np.pi / rows)
    across = np.arange(columns, dtype=np.float32) * (np.pi / columns)
    spectrum = np.zeros(y.shape, np.float32)
    spectrum[1:] -= down[1:] * fft.dst(fft.dct(y, axis=1), axis=0)[:-1]
    spectrum[:, 1:] -= across[1:] * fft.dst(fft.dct(x, axis=0), axis=1)[:, :-1]
    power = down**2 + across**2
    power[0, 0] = 1
    return fft.idctn(spectrum / power)
