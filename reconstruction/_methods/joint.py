"""The default method: inpaint the frames' leading components together, and krige the rest."""

import numpy as np

from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._device import Array
from sparse4d.reconstruction._methods.components import find_components
from sparse4d.reconstruction._methods.inpainting.image import Channels, Sizes
from sparse4d.reconstruction._methods.inpainting.tiles import inpaint_in_tiles
from sparse4d.reconstruction._methods.linear import LinearRecovered, restore
from sparse4d.reconstruction._numerics.interpolation import Kernel, local_gap
from sparse4d.reconstruction._numerics.slices import part_of
from sparse4d.reconstruction._numerics.workspace import Workspace

__all__ = ["recover", "restore"]


def recover(samples: Samples, work: Workspace) -> LinearRecovered:
    xp, frames, progress = work.xp, samples.frames, work.progress
    gap = local_gap(samples.nearest, samples.shape)
    seen = ~np.isin(np.arange(frames.shape[0]), samples.held_out)
    valid, favoured = samples.valid.ravel(), work.image_weights()
    found = find_components(frames, seen, valid, favoured, xp, part_of(progress, 0, 0.2))
    scores = Channels(found.scores, samples.positions, samples.shape, samples.held_out)
    sizes = Sizes.choose(work.settings.bpfa, gap, found.signal_shares, samples.band_limit)
    result = inpaint_in_tiles(scores, sizes, work.cluster, part_of(progress, 0.2, 0.95))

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
        dictionaries=result.dictionaries,
    )
