"""The default method: one BPFA run on the leading components of the frames."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sparse4d._settings import BpfaSettings
from sparse4d.reconstruction._device.arrays import Array, module_of
from sparse4d.reconstruction._methods.components import find_components
from sparse4d.reconstruction._methods.inpainting.image import Plan, Samples
from sparse4d.reconstruction._methods.inpainting.tiles import inpaint_in_tiles
from sparse4d.reconstruction._methods.result import Recovery
from sparse4d.reconstruction._numerics.interpolation import Interpolator, Kernel, local_gap
from sparse4d.reconstruction._numerics.slices import Indices, Progress, part_of

SURPRISE = 2.0  # noise deviations
STRONG_SHARE = 0.9  # of signal; in weaker components a single count can be such a surprise


def recover_jointly(
    empty: Recovery,
    settings: BpfaSettings,
    band_limit: float | None,
    valid: NDArray[np.bool_] | None,
    favoured: Array | None,
    executor: Executor | None,
    progress: Progress,
) -> Recovery:
    """Fill in a recovery that has no components yet."""
    xp, (count, pixels) = empty.xp, empty.frames.shape
    gap = local_gap(empty.positions, empty.scan_shape)
    seen = ~np.isin(np.arange(count), empty.held_out)
    valid = np.ones(pixels, bool) if valid is None else valid
    found = find_components(empty.frames, seen, valid, favoured, xp, part_of(progress, 0, 0.2))
    samples = Samples(found.scores, empty.positions, empty.scan_shape, empty.held_out)
    plan = Plan.choose(settings, gap, found.signal_shares, band_limit, refined=True)
    result = inpaint_in_tiles(samples, plan, executor, part_of(progress, 0.2, 0.95))
    _restore_surprises(result.image, samples, np.flatnonzero(found.signal_shares > STRONG_SHARE))

    def with_ones(rows: Array) -> Array:
        """The offset is one more component, which is the same everywhere."""
        return xp.concatenate([rows, xp.ones((1, *rows.shape[1:]), np.float32)])

    return replace(
        empty,
        basis=xp.vstack([found.patterns, found.offset]),
        coefficients=with_ones(result.image),
        scores=with_ones(found.scores.T).T,
        held_out_coefficients=with_ones(result.predicted),
        kernel=Kernel.smoothing(gap, found.signal_left),
        models=result.models,
    )


def _restore_surprises(image: Array, samples: Samples, components: Indices) -> None:
    """Put back what was measured but the model left out, where noise cannot explain it."""
    xp, positions, shape = module_of(image), samples.positions, samples.shape
    chosen = xp.asarray(components)
    misfit = (samples.values - image[:, *xp.asarray(positions.T)].T)[:, chosen]
    misfit *= 1 - SURPRISE**2 / xp.maximum(misfit * misfit, SURPRISE**2)
    if bool(misfit.any()):
        kernel = Kernel(local_gap(positions, shape), 0.05)
        image[chosen] += Interpolator.on_grid(positions, shape, kernel, xp)(misfit)
