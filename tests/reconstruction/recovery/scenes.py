"""Small scans whose truth is known."""

import numpy as np
from scipy import ndimage

from sparse4d import Scan
from sparse4d._scan_list import scan_list

PIXELS = 48


def cube(shape, kind="lattice", counts=200):
    """Return mean counts (rows, columns, pixels) that follow a specimen and its slopes."""
    rng, padded = np.random.default_rng(3), (shape[0] + 24, shape[1] + 24)
    y, x = np.indices(padded)
    specimen = {
        "lattice": np.exp(np.cos(0.41 * y + 0.13 * x) + np.cos(0.47 * x - 0.11 * y)),
        "amorphous": ndimage.gaussian_filter(rng.standard_normal(padded), 2),
        "vacuum": np.zeros(padded),
    }[kind]
    slopes = np.gradient(specimen)
    fields = np.stack([specimen, *slopes, *np.gradient(slopes[0]), np.gradient(slopes[1])[1]], -1)
    fields = fields[12:-12, 12:-12] / (fields.std(axis=(0, 1)) + 1e-30)
    response = 0.15 * rng.standard_normal((6, PIXELS))
    return counts * np.exp(fields @ response) * np.geomspace(1, 0.05, PIXELS)


def sampled(truth, ratio, pattern="uds", seed=1):
    """Return the first three arguments of `recover`."""
    shape = truth.shape[:2]
    positions = scan_list(Scan(shape=shape, ratio=ratio, pattern=pattern, seed=seed)).positions
    frames = np.random.default_rng(seed).poisson(truth[tuple(positions.T)]).astype(np.uint16)
    return frames, positions, shape


def whole(recovery):
    """Return the recovered cube."""
    return np.moveaxis(recovery.project(np.eye(recovery.frames.shape[1], dtype="f4")), 0, -1)


def snr_db(estimate, truth):
    return 10 * np.log10(truth.var(axis=(0, 1)).mean() / np.mean((estimate - truth) ** 2))
