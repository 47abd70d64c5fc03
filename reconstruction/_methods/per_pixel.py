"""The method `per-pixel`: one BPFA run for each detector pixel."""

from functools import partial

import numpy as np

from sparse4d._errors import InputError
from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._methods.inpainting.image import Plan
from sparse4d.reconstruction._methods.inpainting.image import Samples as Channels
from sparse4d.reconstruction._methods.inpainting.model import Model
from sparse4d.reconstruction._methods.inpainting.tiles import inpaint_in_tiles, on_cluster
from sparse4d.reconstruction._methods.linear import LinearRecovered, restore
from sparse4d.reconstruction._numerics.interpolation import local_gap
from sparse4d.reconstruction._numerics.threads import stream
from sparse4d.reconstruction._numerics.workspace import Workspace

__all__ = ["recover", "restore"]

MOST_CUBE_BYTES = 8 << 30  # it holds the whole cube


def recover(samples: Samples, work: Workspace) -> LinearRecovered:
    xp, shape, (count, pixels) = work.xp, samples.shape, samples.frames.shape
    if (size := 4 * pixels * shape[0] * shape[1]) > MOST_CUBE_BYTES:
        raise InputError(
            f"per-pixel would hold a cube of {size / 2**30:.1f} GiB, and its limit is "
            f"{MOST_CUBE_BYTES >> 30} GiB; read fewer detector pixels, or use the method joint"
        )
    gap, table = local_gap(samples.nearest, shape), samples.frames[:]
    plan = Plan.choose(work.settings.bpfa, gap, np.ones(1), samples.band_limit, refined=False)
    runs = (
        Channels(table[:, n : n + 1].astype(np.float32), samples.nearest, shape, samples.held_out)
        for n in range(pixels)
    )
    if work.cluster:
        results = on_cluster(work.cluster, runs, plan)
    else:
        results = stream(partial(inpaint_in_tiles, plan=plan), runs, xp)
    images = xp.empty((pixels, *shape), np.float32)
    predicted = xp.empty((pixels, len(samples.held_out)), np.float32)
    models: list[Model] = []
    for pixel, result in enumerate(results):
        images[pixel] = xp.asarray(result.image[0])
        predicted[pixel] = xp.asarray(result.predicted[0])
        models += result.models
        work.progress((pixel + 1) / pixels)
    scores = xp.zeros((count, 0), np.float32)
    return LinearRecovered(samples, None, None, images, scores, predicted, tuple(models))
