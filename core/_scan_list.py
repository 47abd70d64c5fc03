"""Turn a scan into the ordered list of positions to visit."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import count as count_from
from itertools import islice, repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d._scan import Scan, allowed_count, allowed_mask, grid_shape, position_count
from sparse4d._steering import Field, wanted_density

Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

_CHECK_SHARE = 0.08
_MOST_CHECKS = 256
_LANE_GAPS = 1.7  # in lanes this high, steps along and across are alike, and a jump is shortest


@dataclass(frozen=True)
class ScanList:
    positions: NDArray[np.int32]
    """(n, 2) rows and columns, in visiting order."""
    check: Mask
    """Which entries were drawn at random, apart from the rest: a fair test of the recovery."""

    def __len__(self) -> int:
        return len(self.positions)


def passes(scan: Scan, first: int = 0) -> Iterator[ScanList]:
    """Yield each pass's list. No position returns until too few fresh ones are left for a pass."""
    shape, count = grid_shape(scan), position_count(scan)
    if scan.positions:
        return repeat(ScanList(np.array(scan.positions, np.int32), np.zeros(count, bool)))
    per_cycle = passes_per_cycle(scan)
    first_cycle, skipped = divmod(first, per_cycle)

    def from_cycle_start() -> Iterator[ScanList]:
        for cycle in count_from(first_cycle):
            free = allowed_mask(scan).copy()
            for number in range(cycle * per_cycle, (cycle + 1) * per_cycle):
                rng = np.random.default_rng([scan.seed, number])
                listed = _draw(scan, count, allowed_mask(scan), free, np.zeros(shape, bool), rng)
                free[tuple(listed.positions.T)] = False
                yield listed

    return islice(from_cycle_start(), skipped, None)


def passes_per_cycle(scan: Scan) -> int:
    """Return after how many passes positions may return. The user's own list is played in each."""
    return 1 if scan.positions else allowed_count(scan) // position_count(scan)


def scan_list(scan: Scan, pass_number: int = 0) -> ScanList:
    return next(passes(scan, pass_number))


class PassLists:
    """Any pass's list. Asking in rising order costs one draw each."""

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        self._following: Iterator[ScanList] | None = None
        self._last: tuple[int, ScanList] | None = None

    def __getitem__(self, number: int) -> ScanList:
        if self._last is not None and self._last[0] == number:
            return self._last[1]
        if self._following is None or self._last is None or number != self._last[0] + 1:
            self._following = passes(self._scan, number)
        self._last = number, next(self._following)
        return self._last[1]


def extension(
    scan: Scan,
    visited: Mask,
    count: int,
    within: Mask | None = None,
    images: Iterable[NDArray[Any]] | None = None,
) -> ScanList:
    """Return `count` more positions, none of them `visited`, that fill the gaps between those.

    With `images` they are steered: they lie closer where those show more.
    """
    area = allowed_mask(scan) if within is None else allowed_mask(scan) & within
    free = area & ~visited
    left = int(free.sum())
    if count > left:
        raise InputError(f"only {left} positions are unvisited; ask for no more than that")
    rng = np.random.default_rng([scan.seed, 0, left])
    if images is None:
        return _draw(scan, count, area, free, visited, rng)
    more, whole = wanted_density(images, visited, area, count)
    chosen = _spread(np.flatnonzero(free), count - _check_count(count), visited, rng, whole)
    # Each check stands for the same number of its neighbours, however close they lie.
    rest = np.setdiff1d(np.flatnonzero(free), chosen, assume_unique=True)
    odds = more.flat[rest].astype(np.float64)
    checks = chosen[:0]
    if len(chosen) < count:
        checks = rng.choice(rest, count - len(chosen), replace=False, p=odds / odds.sum())
    return _ordered(scan, chosen, checks, area)


def _draw(
    scan: Scan, count: int, area: Mask, free: Mask, beside: Mask, rng: np.random.Generator
) -> ScanList:
    """Choose among the `free` positions, keeping away from `beside` where the pattern spreads."""
    lanes = None
    if scan.pattern == "line-hop":
        chosen, lanes = _line_hop(count, free, area, rng)
        checks = chosen[:0]  # a check position would be the long jump that this pattern avoids
    else:
        chosen, checks = _scatter(scan, count, free, beside, rng)
    if scan.order == "progressive":
        chosen = _spread(chosen, len(chosen), beside, rng)
    return _ordered(scan, chosen, checks, area, lanes)


def _ordered(
    scan: Scan, chosen: Indices, checks: Indices, area: Mask, lanes: Indices | None = None
) -> ScanList:
    """`chosen` must be in progressive order if that is the scan's. `lanes` are a pattern's own."""
    flat, columns = np.concatenate([chosen, checks]), area.shape[1]
    if scan.order == "progressive":
        flat = _interleave(chosen, checks)
    elif scan.order == "lanes" and lanes is None:
        flat = _in_lanes(flat, area.shape, int(area.sum()))
    else:
        lines, along = flat // columns if lanes is None else lanes, flat % columns
        if scan.order != "raster":
            backwards = np.unique(lines, return_inverse=True)[1] % 2 == 1
            along = np.where(backwards, -along, along)
        flat = flat[np.lexsort((along, lines))]
    positions = np.column_stack(np.divmod(flat, columns)).astype(np.int32)
    return ScanList(positions, np.isin(flat, checks))


def _in_lanes(flat: Indices, shape: tuple[int, ...], area: int) -> Indices:
    """Walk to and fro along lanes of rows, so that a jump is about one gap long."""
    rows, columns = np.divmod(flat, shape[1])
    gap = np.sqrt(area / len(flat))
    lanes = rows * max(1, round(shape[0] / (_LANE_GAPS * gap))) // shape[0]
    along = np.where(lanes % 2, -columns, columns)
    return flat[np.lexsort((np.where(columns % 2, -rows, rows), along, lanes))]


def _scatter(
    scan: Scan, count: int, free: Mask, beside: Mask, rng: np.random.Generator
) -> tuple[Indices, Indices]:
    """Return the pattern's own positions, and the check positions drawn from what they leave."""
    pool = np.flatnonzero(free)
    checks = _check_count(count)
    if scan.pattern != "blue-noise" or count == len(pool):
        drawn = rng.choice(pool, count, replace=False)
        return drawn[checks:], drawn[:checks]
    chosen = _spread(pool, count - checks, beside, rng)
    rest = free.flatten()
    rest[chosen] = False
    return chosen, rng.choice(np.flatnonzero(rest), checks, replace=False)


def _check_count(count: int) -> int:
    return min(int(_CHECK_SHARE * count), _MOST_CHECKS)


def _spread(
    pool: Indices, count: int, beside: Mask, rng: np.random.Generator, density: Field | None = None
) -> Indices:
    from sparse4d._spread import spread  # loads numba, which the client must not

    return spread(pool, count, beside, rng, density)


def _interleave(ordered: Indices, checks: Indices) -> Indices:
    """Give every prefix its full share of the checks, until they are used up."""
    slots = (np.arange(len(checks)) + 0.5) * (1 / _CHECK_SHARE - 1)
    return np.insert(ordered, slots.astype(np.int64), checks)


def _line_hop(
    count: int, free: Mask, allowed: Mask, rng: np.random.Generator
) -> tuple[Indices, Indices]:
    """Walk along lanes of rows, hopping a little at each column. Return positions and lanes."""
    rows, columns = free.shape
    top, last = np.flatnonzero(allowed.any(axis=1))[[0, -1]]
    height = last + 1 - top
    lane_count = min(height, -(-count * height // np.count_nonzero(allowed)))
    edges = top + np.linspace(0, height, lane_count + 1).astype(np.int64)
    lane_rows = edges[:-1, None] + np.arange(np.diff(edges).max())
    inside = lane_rows < edges[1:, None]
    lane_rows = np.minimum(lane_rows, rows - 1)
    hop = max(1, lane_rows.shape[1] // 4)
    lanes, row = np.arange(lane_count), rng.integers(edges[:-1], edges[1:])
    walk = np.empty((lane_count, columns), np.int64)
    for column in range(columns):
        too_far = np.maximum(np.abs(lane_rows - row[:, None]) - hop, 0)
        cost = np.where(free[lane_rows, column], too_far + rng.random(inside.shape), 2 * rows)
        row = lane_rows[lanes, np.where(inside, cost, np.inf).argmin(axis=1)]
        walk[:, column] = row * columns + column
    chosen = walk[free.flat[walk]]
    # Where an edge cuts a lane, it takes fewer positions, or the edge would get more dose.
    shares = (allowed[lane_rows] & inside[..., None]).sum(axis=1) / np.diff(edges)[:, None]
    reached = shares[free.flat[walk]].cumsum()
    if len(chosen) >= count:
        picks = np.searchsorted(reached, np.arange(count) * reached[-1] / count, side="right")
        spare = np.maximum.accumulate(picks - np.arange(count))  # keeps the picks distinct
        chosen = chosen[np.arange(count) + np.minimum(spare, len(chosen) - count)]
    else:  # earlier visits have used up some lanes' columns
        rest = np.setdiff1d(np.flatnonzero(free), chosen)
        chosen = np.concatenate([chosen, rng.choice(rest, count - len(chosen), replace=False)])
    return chosen, np.searchsorted(edges, chosen // columns, side="right") - 1
