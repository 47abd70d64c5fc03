"""Which sound pixels stand in for a masked one, and with what weights."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

MOST_GAIN = 8


class StandIns(NamedTuple):
    targets: NDArray[np.intp]
    """(n,): flat indices of the masked pixels."""
    sources: NDArray[np.intp]
    """(n, 4)"""
    weights: NDArray[np.float32]


def stand_ins(masked: NDArray[np.bool_], expected: NDArray[Any] | None = None) -> StandIns:
    """Interpolate between the nearest sound pixels in four directions.

    A straight line across a gap would blur the disc's edge, and shift its centre of mass. So the
    weights are scaled until they give the `expected` pattern back from itself.
    """
    index = np.arange(masked.size).reshape(masked.shape)
    found_sources, nearness = [], []
    for axis, stride in ((0, masked.shape[1]), (1, 1)):
        before = np.maximum.accumulate(np.where(masked, -1, index), axis)
        ahead = np.flip(np.where(masked, masked.size, index), axis)
        after = np.flip(np.minimum.accumulate(ahead, axis), axis)
        for nearest in (before[masked], after[masked]):
            found = (nearest >= 0) & (nearest < masked.size)
            found_sources.append(np.where(found, nearest, masked.argmin()))
            nearness.append(found * stride / np.abs(nearest - index[masked]))
    sources, weights = np.array(found_sources).T, np.array(nearness, np.float32).T
    if (crossing := ~weights.any(axis=1)).any():  # two gaps meet there
        closest = ndimage.distance_transform_edt(masked, None, False, True)
        sources[crossing, 0], weights[crossing, 0] = index[*closest][masked][crossing], 1
    weights /= weights.sum(axis=1, keepdims=True)
    if expected is not None:
        given = (expected.ravel()[sources] * weights).sum(axis=1)
        weights *= np.minimum(expected[masked] / given, MOST_GAIN)[:, None]
    return StandIns(index[masked], sources, weights)


def filled(pattern: NDArray[Any], masked: NDArray[np.bool_]) -> NDArray[Any]:
    if not masked.any() or masked.all():
        return pattern
    targets, sources, weights = stand_ins(masked)
    flat = pattern.flatten()
    flat[targets] = (flat[sources] * weights).sum(axis=1)
    return flat.reshape(pattern.shape)
