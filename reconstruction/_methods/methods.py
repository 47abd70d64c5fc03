"""The recovery methods behind one call."""

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d._settings import BpfaSettings, Method
from sparse4d.reconstruction._device.arrays import Array, ArrayModule, to_host, upload
from sparse4d.reconstruction._methods.inpainting.image import Plan, Samples
from sparse4d.reconstruction._methods.inpainting.model import Model
from sparse4d.reconstruction._methods.inpainting.tiles import inpaint_in_tiles, on_executor
from sparse4d.reconstruction._methods.joint import recover_jointly
from sparse4d.reconstruction._methods.result import Recovery
from sparse4d.reconstruction._numerics.interpolation import Kernel, local_gap
from sparse4d.reconstruction._numerics.slices import (
    Frames,
    Indices,
    Progress,
    frame_spans,
    no_progress,
)
from sparse4d.reconstruction._numerics.threads import single_threaded_blas, stream

MOST_CUBE_BYTES = 8 << 30  # per-pixel holds the whole cube
_ONE_CHANNEL = np.ones(1)


@single_threaded_blas()
def recover(
    frames: Frames,
    positions: Indices,
    scan_shape: tuple[int, int],
    method: Method = "joint",
    *,
    settings: BpfaSettings | None = None,
    band_limit: float | None = None,
    valid: NDArray[np.bool_] | None = None,
    favoured: Array | None = None,
    held_out: Indices | None = None,
    xp: ArrayModule = np,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Recovery:
    """Recover a scan from `frames` (M, pixels) measured at distinct `positions` (M, 2).

    `band_limit` is the probe's, in cycles a scan step. `joint` learns nothing from pixels that
    are not `valid`, and models the `favoured` detectors (pixels, a few) however weak their signal.
    The frames `held_out` are predicted from the others, and then used like them.
    """
    (count, pixels), progress = frames.shape, progress or no_progress
    positions = np.asarray(positions, np.intp)
    held_out = np.asarray([] if held_out is None else held_out, np.intp)
    gap, settings = local_gap(positions, scan_shape), settings or BpfaSettings()
    recovery = Recovery(
        method=method,
        frames=frames,
        positions=positions,
        scan_shape=scan_shape,
        basis=xp.zeros((0, pixels), np.float32),
        coefficients=xp.zeros((0, *scan_shape), np.float32),
        scores=xp.zeros((count, 0), np.float32),
        held_out=held_out,
        held_out_coefficients=xp.zeros((0, len(held_out)), np.float32),
        kernel=Kernel.through_samples(gap) if method == "interpolate" else None,
        xp=xp,
    )
    if method == "joint":
        recovery = recover_jointly(
            recovery, settings, band_limit, valid, favoured, executor, progress
        )
    elif method == "per-pixel":
        plan = Plan.choose(settings, gap, _ONE_CHANNEL, band_limit, refined=False)
        recovery = _per_pixel(recovery, plan, executor, progress)
    progress(1.0)
    return recovery


def _per_pixel(
    empty: Recovery, plan: Plan, executor: Executor | None, progress: Progress
) -> Recovery:
    xp, frames, shape, pixels = empty.xp, empty.frames, empty.scan_shape, empty.frames.shape[1]
    if (size := 4 * pixels * shape[0] * shape[1]) > MOST_CUBE_BYTES:
        raise InputError(
            f"per-pixel would hold a cube of {size / 2**30:.1f} GiB, and its limit is "
            f"{MOST_CUBE_BYTES >> 30} GiB; read fewer detector pixels, or use the method joint"
        )
    table = xp.concatenate([upload(frames[rows], xp) for rows in frame_spans(frames)])
    runs = (
        Samples(table[:, n : n + 1].astype(np.float32), empty.positions, shape, empty.held_out)
        for n in range(pixels)
    )
    if executor:
        results = on_executor(executor, runs, plan, xp)
    else:
        results = stream(partial(inpaint_in_tiles, plan=plan), runs, xp)
    images = xp.empty((pixels, *shape), np.float32)
    predicted = xp.empty((pixels, len(empty.held_out)), np.float32)
    models: list[Model] = []
    for pixel, result in enumerate(results):
        images[pixel], predicted[pixel] = (
            xp.asarray(result.image[0]),
            xp.asarray(result.predicted[0]),
        )
        models += result.models
        progress((pixel + 1) / pixels)
    return replace(
        empty,
        basis=None,
        coefficients=images,
        held_out_coefficients=predicted,
        models=tuple(models),
    )


def inpaint_image(
    image: NDArray[np.generic],
    mask: NDArray[np.bool_],
    *,
    settings: BpfaSettings | None = None,
    xp: ArrayModule = np,
    progress: Progress | None = None,
) -> tuple[NDArray[np.float32], Model]:
    """Return `image` with the pixels outside `mask` filled in, and the first tile's model."""
    positions, shape = np.argwhere(mask), (mask.shape[0], mask.shape[1])
    values = xp.asarray(image[mask][:, None], np.float32)
    gap, progress = local_gap(positions, shape), progress or no_progress
    plan = Plan.choose(settings or BpfaSettings(), gap, _ONE_CHANNEL, None, refined=True)
    samples = Samples(values, positions, shape, np.zeros(0, np.intp))
    result = inpaint_in_tiles(samples, plan, progress=progress)
    progress(1.0)
    return np.where(mask, image, to_host(result.image[0])).astype(np.float32), result.models[0]


def warm_up(xp: ArrayModule = np) -> None:
    """Compile the kernels, or load them from the cache."""
    image = np.add.outer(np.arange(8.0), np.arange(8.0))
    inpaint_image(image, image % 3 == 0, settings=BpfaSettings(patch=4, atoms=4), xp=xp)
