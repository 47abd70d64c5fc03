"""The default method: inpaint the frames' leading components together, and krige the rest."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._device import Array
from sparse4d.reconstruction._methods.components import find_components
from sparse4d.reconstruction._methods.inpainting.image import Channels, Sizes
from sparse4d.reconstruction._methods.inpainting.tiles import inpaint_in_tiles
from sparse4d.reconstruction._methods.linear import LinearRecovered, restore
from sparse4d.reconstruction._numerics.interpolation import Kernel, gaps_around, local_gap
from sparse4d.reconstruction._numerics.slices import part_of
from sparse4d.reconstruction._numerics.workspace import Workspace

__all__ = ["recover", "restore"]

TELLING_COMPONENTS = 3


def recover(samples: Samples, work: Workspace) -> LinearRecovered:
    xp, frames, progress = work.xp, samples.frames, work.progress
    gap = local_gap(samples.nearest, samples.shape)
    seen = ~np.isin(np.arange(frames.shape[0]), samples.held_out)
    valid, favoured = samples.valid.ravel(), work.image_weights()
    found = find_components(frames, seen, valid, favoured, part_of(progress, 0, 0.2))
    scores = Channels(found.scores, samples.positions, samples.shape, samples.held_out)
    widest = max(gap, _gap_at_detail(samples, found.scores)) if samples.crowded else gap
    sizes = Sizes.choose(work.settings.bpfa, widest, found.signal_shares, samples.band_limit)
    sizes = replace(sizes, crowded=samples.crowded)
    result = inpaint_in_tiles(scores, sizes, xp, work.cluster, part_of(progress, 0.2, 0.95))

    def with_ones(rows: Array) -> Array:
        """The offset is one more component, which is the same everywhere."""
        return xp.concatenate([rows, xp.ones((1, *rows.shape[1:]), np.float32)])

    return LinearRecovered(
        samples,
        basis=xp.asarray(np.vstack([found.patterns, found.offset])),
        coefficients=with_ones(result.image),
        scores=with_ones(xp.asarray(found.scores.T)).T,
        held_out_coefficients=with_ones(result.predicted),
        kernel=Kernel.smoothing(gap, found.signal_left),
        dictionaries=result.dictionaries,
    )


def _gap_at_detail(samples: Samples, scores: Array) -> float:
    """Return the gap where neighbours differ. Samples that crowd elsewhere do not help there."""
    tree, values = KDTree(samples.positions), scores[:, :TELLING_COMPONENTS]
    nearest, gaps = tree.query(tree.data, [2])[1][:, 0], gaps_around(tree, tree.data)
    weights = gaps**2 * ((values - values[nearest]) ** 2).sum(axis=1) + 1e-30
    return float(np.exp(np.average(np.log(gaps), weights=weights)))
