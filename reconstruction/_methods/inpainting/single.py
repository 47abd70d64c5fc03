"""Inpaint one plain image."""

import numpy as np
from numpy.typing import NDArray

from sparse4d._settings import BpfaSettings
from sparse4d.reconstruction._device import ArrayModule, to_host
from sparse4d.reconstruction._methods.dictionary import Dictionary
from sparse4d.reconstruction._methods.inpainting.image import Channels, Sizes
from sparse4d.reconstruction._methods.inpainting.tiles import inpaint_in_tiles
from sparse4d.reconstruction._numerics.interpolation import local_gap
from sparse4d.reconstruction._numerics.slices import Progress, no_progress


def inpaint_image(
    image: NDArray[np.generic],
    mask: NDArray[np.bool_],
    *,
    settings: BpfaSettings | None = None,
    xp: ArrayModule = np,
    progress: Progress | None = None,
) -> tuple[NDArray[np.float32], Dictionary]:
    """Return `image` with the pixels outside `mask` filled in, and the first tile's dictionary."""
    positions, shape = np.argwhere(mask), (mask.shape[0], mask.shape[1])
    values = image[mask][:, None].astype(np.float32)
    gap, progress = local_gap(positions, shape), progress or no_progress
    sizes = Sizes.choose(settings or BpfaSettings(), gap, np.zeros(1), None)
    samples = Channels(values, positions, shape, np.zeros(0, np.intp))
    result = inpaint_in_tiles(samples, sizes, xp, progress=progress)
    progress(1.0)
    filled = np.where(mask, image, to_host(result.image[0])).astype(np.float32)
    return filled, result.dictionaries[0]
