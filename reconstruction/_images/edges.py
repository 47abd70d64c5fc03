"""Keeps a region's edge out of the images in which a position depends on its neighbours."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from sparse4d.reconstruction._detector.coverage import Coverage
from sparse4d.reconstruction._device import Array, module_of

Image = NDArray[Any]
Mask = NDArray[np.bool_]

_TIP = 4  # positions
_MOST_STEPS = 60
_SETTLED = 1e-2  # of the first residual


def faded(images: Array, coverage: Coverage) -> Array:
    """Let images (n, rows, columns) run on beyond the edge and ease into their mean.

    A step there would ring in the phase.
    """
    if coverage.inside is None:
        return images
    xp, flat = module_of(images), images.reshape(len(images), -1)
    mean = flat[:, xp.asarray(np.flatnonzero(coverage.inside))].mean(axis=1)[:, None, None]
    fade = xp.asarray(coverage.fade)
    return xp.where(fade > 0, (images - mean) * fade, np.float32(0)) + mean


def divergence_within(y: Image, x: Image, inside: Mask) -> Image:
    """Return the divergence per scan step: by central differences, and one-sided at an edge."""

    def slope(values: Image, known: Mask) -> Image:
        joined = known[1:] & known[:-1]
        steps, counts = (
            np.pad(part, ((1, 1), (0, 0)))
            for part in (np.where(joined, np.diff(values, axis=0), 0), joined.astype(np.float32))
        )
        with np.errstate(invalid="ignore"):
            return _with_tips((steps[1:] + steps[:-1]) / (counts[1:] + counts[:-1]), known)

    return np.asarray(slope(y, inside) + slope(x.T, inside.T).T)


def integrate_within(y: Image, x: Image, inside: Mask) -> Image:
    """Return the image whose gradient is closest to (y, x), using only what is `inside`.

    Each connected part has the mean zero, since nothing ties its level to the others'.
    """
    box, whole = ndimage.find_objects(inside.astype(np.int8))[0], np.zeros(y.shape, np.float32)
    inside = inside[box]
    y, x = (np.where(inside, part[box], 0).astype(np.float32) for part in (y, x))
    # A Fourier transform gets fine detail right. What it leaves at the edges is smooth.
    down = 2j * np.pi * fft.fftfreq(y.shape[0]).astype(np.float32)[:, None]
    across = 2j * np.pi * fft.rfftfreq(y.shape[1]).astype(np.float32)
    curvature = (down**2 + across**2).real
    curvature[0, 0] = 1
    spectrum = (down * fft.rfft2(y) + across * fft.rfft2(x)) / curvature
    image, own_y, own_x = (fft.irfft2(spectrum * by, y.shape) for by in (1, down, across))
    image += _least_squares(y - own_y, x - own_x, inside)
    parts = ndimage.label(inside)[0]
    sizes = np.bincount(parts.ravel())
    image -= (np.bincount(parts.ravel(), image.ravel()) / np.maximum(sizes, 1))[parts]
    image[~inside | (sizes[parts] <= _TIP)] = np.nan
    whole[box] = _with_tips(image, inside)
    return whole


def _with_tips(image: Image, inside: Mask) -> Image:
    """A sharp corner has too few neighbours for a value of its own, and takes the nearest."""
    lacking = np.isnan(image)
    if lacking.all() or not lacking[inside].any():
        return image
    away, nearest = ndimage.distance_transform_edt(lacking, return_indices=True)
    return np.where(away <= _TIP, image[tuple(nearest)], image)


def _least_squares(y: Image, x: Image, inside: Mask) -> Image:
    """Conjugate gradients, with the whole rectangle's solution as the preconditioner."""
    joins_down, joins_across = inside[1:] & inside[:-1], inside[:, 1:] & inside[:, :-1]

    def outflow(down: Image, across: Image) -> Image:
        down, across = down * joins_down, across * joins_across
        zero = np.float32(0)
        return np.asarray(
            -np.diff(down, axis=0, prepend=zero, append=zero)
            - np.diff(across, axis=1, prepend=zero, append=zero)
        )

    padded = [fft.next_fast_len(side, real=True) for side in inside.shape]
    rows, columns = (2 - 2 * np.cos(np.pi * np.arange(n, dtype=np.float32) / n) for n in padded)
    stiffness = rows[:, None] + columns
    stiffness[0, 0] = np.inf
    residual = outflow((y[1:] + y[:-1]) / 2, (x[:, 1:] + x[:, :-1]) / 2)
    solution, direction = np.zeros((2, *inside.shape), np.float32)
    first = before = 0.0
    for _ in range(_MOST_STEPS):
        smooth = fft.idctn(fft.dctn(residual, s=padded) / stiffness)[: len(y), : y.shape[1]]
        size = float(np.vdot(residual, smooth))
        if size <= _SETTLED**2 * (first := first or size):
            break
        direction = smooth + direction * (size / before if before else 0)
        pushed, before = outflow(np.diff(direction, axis=0), np.diff(direction, axis=1)), size
        if (bend := float(np.vdot(direction, pushed))) <= 0:
            break
        solution += size / bend * direction
        residual -= size / bend * pushed
    return np.asarray(solution)
