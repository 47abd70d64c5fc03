"""Search all shifts between sets of frames at once, for a fit to start from."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import fft, ndimage

from sparse4d.reconstruction._microscope.features import Floats
from sparse4d.reconstruction._numerics.slices import Indices

_FEATURES = 3
_MOST_CELLS = 192  # a side; of a larger field the middle is used
_REACH = 0.25  # of that side
_NEARLY_AS_GOOD = 0.8  # of the best match's depth


def likely_shifts(features: Floats, positions: Floats, sets: Sequence[Indices]) -> list[Floats]:
    """Return what to add to each set's positions, for it to match the set before it.

    A lattice matches itself at many shifts, so the shortest good one comes before the best one.
    """
    low, extent = positions.min(axis=0), np.ptp(positions, axis=0) + 1
    cell = max(1.0, float(np.sqrt(extent.prod() / len(positions))) / 2)
    whole = np.ceil(extent / cell).astype(np.intp)
    window = np.minimum(whole, _MOST_CELLS)
    cells = ((positions - low + 0.5) / cell).astype(np.intp) - (whole - window) // 2
    inside = ((cells >= 0) & (cells < window)).all(axis=1)
    reach = (_REACH * window).astype(np.intp)
    size = [fft.next_fast_len(int(side), True) for side in window + reach]
    values = features[:, :_FEATURES]
    channels = np.column_stack([np.ones(len(values)), (values**2).sum(axis=1), values])

    def spectra(frames: Indices) -> Floats:
        frames = frames[inside[frames]]
        flat = cells[frames] @ (size[1], 1)
        images = [np.bincount(flat, column, size[0] * size[1]) for column in channels[frames].T]
        return np.asarray(fft.rfft2(np.reshape(images, (-1, *size)).astype(np.float32)))

    pairs, squares = 0, 0  # for each shift: how many frames meet, and their squared differences
    for earlier, later in pairwise(map(spectra, sets)):
        mirrored = later.conj()
        pairs += earlier[0] * mirrored[0]
        squares += earlier[0] * mirrored[1] + earlier[1] * mirrored[0]
        squares -= 2 * (earlier[2:] * mirrored[2:]).sum(axis=0)
    near = np.ix_(*(np.arange(-side, side + 1) for side in reach))
    count, total = (
        ndimage.gaussian_filter(fft.irfft2(plane, size)[near], 1.0) for plane in (pairs, squares)
    )
    usual = total.sum() / max(count.sum(), 1e-9)
    depth = (usual * count - total) / (count + 0.1 * count.mean() + 1e-9)
    peaks = np.argwhere(depth == ndimage.maximum_filter(depth, 3))
    depths, shifts = depth[tuple(peaks.T)], (peaks - reach) * cell
    lengths = np.where(depths >= _NEARLY_AS_GOOD * depths.max(), np.hypot(*shifts.T), np.inf)
    return [shifts[n] for n in dict.fromkeys([lengths.argmin(), depths.argmax()])]
