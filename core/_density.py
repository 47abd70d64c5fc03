"""How closely positions lie where a list crowds them together."""

from itertools import product

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]

_SIGNIFICANT = 16.0  # a log-likelihood ratio that an even spread does not reach by chance
_MOST_STARTS = 128  # of windows along a side


def densest_share(visited: Mask, allowed: Mask) -> float:
    """Return the share of positions that are `visited` in the densest part of what is `allowed`.

    A part counts only if chance cannot explain it, so an even spread gives its plain mean.
    """
    while (window := _most_crowded(visited, allowed)) is not None:
        visited, allowed = visited[window], allowed[window]
    return float(visited.sum() / allowed.sum())


def _most_crowded(visited: Mask, allowed: Mask) -> tuple[slice, slice] | None:
    """Kulldorff's scan statistic, over rectangles."""
    visits, areas = (np.pad(m, (1, 0)).cumsum(0, np.int32).cumsum(1) for m in (visited, allowed))
    share = visits[-1, -1] / areas[-1, -1]
    best, window = _SIGNIFICANT, None
    for (top, bottom), (left, right) in product(*map(_spans, visited.shape)):
        count, area = (
            (lines := table[bottom] - table[top])[:, right] - lines[:, left]
            for table in (visits, areas)
        )
        expected = np.maximum(share * area, 1e-12)
        excess = np.maximum(count, expected)
        evidence = excess * np.log(excess / expected) - (excess - expected)
        row, column = np.unravel_index(evidence.argmax(), evidence.shape)
        if evidence[row, column] > best:
            best = evidence[row, column]
            window = slice(top[row], bottom[row]), slice(left[column], right[column])
    return window


def _spans(side: int) -> list[tuple[NDArray[np.int64], NDArray[np.int64]]]:
    """Return the starts and the stops of windows, for lengths that halve."""
    spans = []
    for halvings in range(min(side.bit_length(), 7)):
        length = side >> halvings
        starts = np.unique(np.linspace(0, side - length, _MOST_STARTS).round().astype(np.int64))
        spans.append((starts, starts + length))
    return spans
