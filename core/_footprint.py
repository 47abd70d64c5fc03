"""Which part of the grid a list of positions covers, where no region says so."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

Mask = NDArray[np.bool_]

_NEIGHBOURS = 24
_REACH_GAPS = 3  # a disc this wide holds 28 positions, so chance leaves none empty
_MARGIN_GAPS = 0.75


def footprint(positions: NDArray[Any], shape: tuple[int, int]) -> Mask | None:
    """Return the grid without the voids that chance cannot explain. None if it has none."""
    if len(positions) < 2 or _fills_every_cell(positions, shape):
        return None
    points = np.argwhere(_marked(positions, shape))
    if not (count := min(_NEIGHBOURS, len(points) - 1)):
        return None
    gaps = KDTree(points).query(points, [count + 1])[0][:, 0] * np.sqrt(np.pi / count)
    # A sparse part reaches farther than a dense one. Gaps are rounded up to powers of two.
    typical = float(np.median(gaps))
    octaves, void = np.ceil(np.log2(gaps / typical) - 0.25).clip(0), np.ones(shape, bool)
    for octave in np.unique(octaves):
        void &= _distance(points[octaves == octave], shape) > _REACH_GAPS * typical * 2**octave
    if not void.any():
        return None
    far = _distance(points, shape)
    # Each void is widened again, up to a margin round the positions that border it.
    away, nearest = ndimage.distance_transform_edt(~void, return_indices=True)
    return np.asarray((away >= far[tuple(nearest)]) | (far <= _MARGIN_GAPS * typical))


def _fills_every_cell(positions: NDArray[Any], shape: tuple[int, int]) -> bool:
    """The quick answer for an even spread."""
    area = shape[0] * shape[1] / len(positions)
    side = _REACH_GAPS * max(np.sqrt(area), area / min(shape))
    cells = np.maximum(np.floor_divide(shape, side), 1).astype(np.intp)
    return bool(cells.prod() > 1 and _marked(positions * cells // shape, tuple(cells)).all())


def _marked(positions: NDArray[Any], shape: tuple[int, ...]) -> Mask:
    marks = np.zeros(shape, bool)
    marks[tuple(positions.T)] = True
    return marks


def _distance(points: NDArray[Any], shape: tuple[int, int]) -> NDArray[np.float64]:
    return np.asarray(ndimage.distance_transform_edt(~_marked(points, shape)))
