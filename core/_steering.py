"""Where more positions would do the most good, judged by the images so far."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Field = NDArray[np.float32]
Mask = NDArray[np.bool_]

STEERING_IMAGES = ("laadf", "abf", "bf", "com_y", "com_x")
# The density of a steered extension, against that of the same positions spread evenly.
FLOOR, CEILING = 0.1, 5.0

_HEADROOM = 0.85  # a list lies closer here and there than the density that it was drawn for
_WINDOW_GAPS = 2.0  # several atoms wide, so that a lattice counts the same all over
_FLAT = 0.01  # of the mean variance: a place with less is as good as empty
_POWER = 0.45  # of the variance; more starves the faint parts, and gains nothing
_CELLS_A_WIDTH = 11  # a wider window is worked out on a coarser grid
_SOLVED_ON = 2**15  # positions


def wanted_density(
    images: Iterable[NDArray[Any]], visited: Mask, area: Mask, count: int
) -> tuple[Field, Field]:
    """Return the visits for each position: those to add in `area`, and the sum with `visited`.

    The sum follows the images' local variance, as far as FLOOR and CEILING allow.
    """
    from scipy.optimize import brentq

    gap = float(np.sqrt(area.sum() / max(np.count_nonzero(visited & area), count / 8)))
    width = 2 * round(_WINDOW_GAPS * gap / 2) + 1
    wish = (_activity(images, area, width)[area] + _FLAT) ** _POWER
    present = _local_mean(visited, area, 2 * width + 1)[area]
    even = count / len(wish)

    most = np.minimum(_HEADROOM * CEILING * even, np.maximum(1 - present, 1.01 * even))

    def added(level: float, step: int = 1) -> Field:
        return np.asarray(
            np.clip(level * wish[::step] - present[::step], FLOOR * even, most[::step])
        )

    step = len(wish) // _SOLVED_ON | 1
    level = brentq(lambda level: added(level, step).mean() - even, 0, 3 / wish.min(), rtol=1e-3)
    more, whole = np.zeros((2, *area.shape), np.float32)
    more[area] = added(level)
    whole[area] = more[area] + present
    return more, whole


def _activity(images: Iterable[NDArray[Any]], area: Mask, width: int) -> Field:
    """Return the images' local variance over its mean. Where nothing is known, it is one."""
    total, weights = np.zeros((2, *area.shape), np.float32)
    for image in images:
        known = np.isfinite(image) & area
        if not known.any():
            continue
        level = np.where(known, image - image[known].mean(), 0)
        variance = _local_mean(level**2, known, width) - _local_mean(level, known, width) ** 2
        judged = np.isfinite(variance) & area
        variance = np.where(judged, np.maximum(variance, 0), 0)
        if (mean := variance[judged].mean()) > 0:
            total += variance / mean
            weights += judged
    return np.where(weights > 0, total / np.maximum(weights, 1), 1)


def _local_mean(values: NDArray[Any], known: Mask, width: int) -> Field:
    """Return the mean of what is `known` under a tent `width` to each side, or NaN."""
    from scipy.ndimage import uniform_filter

    cell, (rows, columns) = max(1, width // _CELLS_A_WIDTH), known.shape
    width = width // cell | 1

    def smoothed(part: NDArray[Any]) -> Field:
        part = np.pad(part.astype(np.float32), ((0, -rows % cell), (0, -columns % cell)))
        cells = part.reshape(-1, cell, part.shape[1]).sum(1).reshape(len(part) // cell, -1, cell)
        return np.asarray(uniform_filter(uniform_filter(cells.sum(2), width), width))

    sums, shares = smoothed(values * known), smoothed(known)
    means = sums / np.where(shares > 0.5 / width**4, shares, np.nan)
    return np.asarray(means.repeat(cell, 0).repeat(cell, 1)[:rows, :columns])
