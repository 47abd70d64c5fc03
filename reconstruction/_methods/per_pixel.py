"""The method `per-pixel`, as published: BPFA of each detector pixel's image by itself."""

from functools import partial

import numpy as np

from sparse4d._errors import InputError
from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._device import Array, ArrayModule, to_host
from sparse4d.reconstruction._methods.bpfa.images import Problem, inpaint_each
from sparse4d.reconstruction._methods.dictionary import Dictionary
from sparse4d.reconstruction._methods.linear import LinearRecovered, restore
from sparse4d.reconstruction._numerics.slices import spans
from sparse4d.reconstruction._numerics.threads import stream
from sparse4d.reconstruction._numerics.workspace import Workspace

__all__ = ["recover", "restore"]

MOST_CUBE_BYTES = 8 << 30  # it holds the whole cube
PIXELS_A_TASK = 4  # on a processor; they share the cutting of patches, and fit its cache


def recover(samples: Samples, work: Workspace) -> LinearRecovered:
    xp, shape, (count, pixels) = work.xp, samples.shape, samples.frames.shape
    if (size := 4 * pixels * shape[0] * shape[1]) > MOST_CUBE_BYTES:
        raise InputError(
            f"per-pixel would hold a cube of {size / 2**30:.1f} GiB, and its limit is "
            f"{MOST_CUBE_BYTES >> 30} GiB; read fewer detector pixels, or use the method joint"
        )
    problem = Problem(samples.nearest, shape, samples.held_out, work.settings.bpfa)
    at_once = PIXELS_A_TASK if xp is np else max(1, work.budget_bytes // problem.bytes_a_run)
    table, groups = samples.frames[:].T, spans(pixels, at_once)
    if work.cluster:
        sent = ((group.start, to_host(table[group])) for group in groups)
        results = work.cluster(partial(_remotely, problem), sent)
    else:
        results = stream(
            lambda group: inpaint_each(problem, group.start, table[group], xp), groups, xp
        )
    images = xp.empty((pixels, *shape), np.float32)
    predicted = xp.empty((pixels, len(samples.held_out)), np.float32)
    dictionaries: list[Dictionary] = []
    for group, (made, foreseen, learned) in zip(groups, results, strict=True):
        images[group], predicted[group] = xp.asarray(made), xp.asarray(foreseen)
        dictionaries += learned
        work.progress(group.stop / pixels)
    scores = xp.zeros((count, 0), np.float32)
    return LinearRecovered(samples, None, None, images, scores, predicted, tuple(dictionaries))


def _remotely(
    problem: Problem, group: tuple[int, Array], xp: ArrayModule
) -> tuple[Array, Array, list[Dictionary]]:
    images, predicted, dictionaries = inpaint_each(problem, *group, xp)
    return to_host(images), to_host(predicted), dictionaries
