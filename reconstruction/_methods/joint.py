"""The default method: one BPFA run on the leading components of the frames."""

import numpy as np

from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._device import Array, module_of
from sparse4d.reconstruction._methods.components import find_components
from sparse4d.reconstruction._methods.inpainting.image import Plan
from sparse4d.reconstruction._methods.inpainting.image import Samples as Channels
from sparse4d.reconstruction._methods.inpainting.tiles import inpaint_in_tiles
from sparse4d.reconstruction._methods.linear import LinearRecovered, restore
from sparse4d.reconstruction._numerics.interpolation import Interpolator, Kernel, local_gap
from sparse4d.reconstruction._numerics.slices import Indices, part_of
from sparse4d.reconstruction._numerics.workspace import Workspace

__all__ = ["recover", "restore"]

SURPRISE = 2.0  # noise deviations
STRONG_SHARE = 0.9  # of signal; in weaker components a single count can be such a surprise


def recover(samples: Samples, work: Workspace) -> LinearRecovered:
    xp, frames, progress = work.xp, samples.frames, work.progress
    gap = local_gap(samples.nearest, samples.shape)
    seen = ~np.isin(np.arange(frames.shape[0]), samples.held_out)
    valid, favoured = samples.valid.ravel(), work.image_weights()
    found = find_components(frames, seen, valid, favoured, xp, part_of(progress, 0, 0.2))
    scores = Channels(found.scores, samples.nearest, samples.shape, samples.held_out)
    bpfa = work.settings.bpfa
    plan = Plan.choose(bpfa, gap, found.signal_shares, samples.band_limit, refined=True)
    result = inpaint_in_tiles(scores, plan, work.cluster, part_of(progress, 0.2, 0.95))
    _restore_surprises(result.image, scores, np.flatnonzero(found.signal_shares > STRONG_SHARE))

    def with_ones(rows: Array) -> Array:
        """The offset is one more component, which is the same everywhere."""
        return xp.concatenate([rows, xp.ones((1, *rows.shape[1:]), np.float32)])

    return LinearRecovered(
        samples,
        basis=xp.vstack([found.patterns, found.offset]),
        coefficients=with_ones(result.image),
        scores=with_ones(found.scores.T).T,
        held_out_coefficients=with_ones(result.predicted),
        kernel=Kernel.smoothing(gap, found.signal_left),
        models=result.models,
    )


def _restore_surprises(image: Array, samples: Channels, components: Indices) -> None:
    """Put back what was measured but the model left out, where noise cannot explain it."""
    xp, positions, shape = module_of(image), samples.positions, samples.shape
    chosen = xp.asarray(components)
    misfit = (samples.values - image[:, *xp.asarray(positions.T)].T)[:, chosen]
    misfit *= 1 - SURPRISE**2 / xp.maximum(misfit * misfit, SURPRISE**2)
    if bool(misfit.any()):
        kernel = Kernel(local_gap(positions, shape), 0.05)
        image[chosen] += Interpolator.on_grid(positions, shape, kernel, xp)(misfit)
