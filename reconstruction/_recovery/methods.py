"""The recovery methods behind one call."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sparse4d._settings import BpfaSettings, Method
from sparse4d.reconstruction._device.arrays import ArrayModule, to_host
from sparse4d.reconstruction._recovery.arrays import (
    Frames,
    Indices,
    Progress,
    measure,
    no_progress,
    read,
)
from sparse4d.reconstruction._recovery.components import find_components
from sparse4d.reconstruction._recovery.inpainting import inpaint
from sparse4d.reconstruction._recovery.interpolation import Kernel, sample_gap
from sparse4d.reconstruction._recovery.model import Model
from sparse4d.reconstruction._recovery.result import Recovery


def recover(
    frames: Frames,
    positions: Indices,
    scan_shape: tuple[int, int],
    method: Method = "joint",
    *,
    settings: BpfaSettings | None = None,
    band_limit: float | None = None,
    valid: NDArray[np.bool_] | None = None,
    held_out: Indices | None = None,
    xp: ArrayModule = np,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Recovery:
    """Recover a scan from `frames` (M, pixels) measured at `positions` (M, 2)."""
    count, pixels = frames.shape
    settings, progress = settings or BpfaSettings(), progress or no_progress
    positions = np.asarray(positions, np.intp)
    held_out = np.asarray([] if held_out is None else held_out, np.intp)
    result = Recovery(
        method=method,
        frames=frames,
        positions=positions,
        scan_shape=scan_shape,
        basis=xp.zeros((0, pixels), np.float32),
        coefficients=xp.zeros((0, *scan_shape), np.float32),
        scores=xp.zeros((count, 0), np.float32),
        held_out=held_out,
        held_out_coefficients=xp.zeros((0, len(held_out)), np.float32),
        kernel=None if method == "none" else Kernel(2 * sample_gap(count, scan_shape)),
        xp=xp,
    )
    if method == "joint":
        seen = ~np.isin(np.arange(count), held_out)
        parts = find_components(frames, seen, np.ones(pixels, bool) if valid is None else valid, xp)
        scores = measure(frames, parts.weights, xp)
        image, predicted, model = inpaint(
            scores, positions, scan_shape, held_out, settings, xp, progress
        )
        result = replace(
            result,
            basis=parts.patterns,
            coefficients=xp.ascontiguousarray(image.transpose(2, 0, 1)),
            scores=scores,
            held_out_coefficients=predicted.T,
            models=(model,),
        )
    elif method == "per-pixel":
        scores, runs = read(frames, slice(0, count), xp), []
        for pixel in range(pixels):
            values = scores[:, pixel : pixel + 1]
            runs.append(inpaint(values, positions, scan_shape, held_out, settings, xp, no_progress))
            progress((pixel + 1) / pixels)
        result = replace(
            result,
            basis=None,
            coefficients=xp.stack([run[0][..., 0] for run in runs]),
            held_out_coefficients=xp.stack([run[1][..., 0] for run in runs]),
            kernel=None,
            models=tuple(run[2] for run in runs),
        )
    progress(1.0)
    return result


def inpaint_image(
    image: NDArray[np.generic],
    mask: NDArray[np.bool_],
    *,
    settings: BpfaSettings | None = None,
    xp: ArrayModule = np,
    progress: Progress | None = None,
) -> tuple[NDArray[np.float32], Model]:
    """Return `image` with the pixels outside `mask` filled in, and the model that did it."""
    values = xp.asarray(image[mask][:, None], np.float32)
    filled, _, model = inpaint(
        values,
        np.argwhere(mask),
        (mask.shape[0], mask.shape[1]),
        np.zeros(0, np.intp),
        settings or BpfaSettings(),
        xp,
        progress or no_progress,
    )
    return np.where(mask, image, to_host(filled)[..., 0]).astype(np.float32), model


def warm_up(xp: ArrayModule = np) -> None:
    """Compile the kernels, or load them from the cache."""
    image = np.add.outer(np.arange(8.0), np.arange(8.0))
    inpaint_image(image, image % 3 == 0, settings=BpfaSettings(patch=4, atoms=4), xp=xp)
