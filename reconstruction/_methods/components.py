"""The few patterns whose mixtures explain the frames, scaled so that their noise is about one.

The device does the passes over the frames. What they give is a few patterns, held on the host.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._detector.frames import FrameTable
from sparse4d.reconstruction._device.arrays import Array, fetch, to_host
from sparse4d.reconstruction._numerics.linear import orthonormal
from sparse4d.reconstruction._numerics.slices import Indices, Progress, spans, values_at_once
from sparse4d.reconstruction._numerics.threads import stream

FEWEST_COMPONENTS, MOST_COMPONENTS = 4, 10
MOST_FAVOURED = (12, 20)  # with many frames, and with so few that there is time for more
FEW_FRAMES = 2048
SPARE = 14  # directions that are followed beside those kept, so that they settle sooner
LEFT_COMPONENTS = 8  # the first of those left out stand for the whole remainder
MOST_FRAMES = 16384  # more would hardly change the patterns
ROUGH_VALUES = 1 << 23  # the first steps see no more than this, or ROUGH_FRAMES frames
ROUGH_FRAMES = 1024
SLICE_VALUES, FEWEST_IN_A_RUN = 1 << 20, 64  # frames are read in runs that stay in the cache


@dataclass(frozen=True)
class Components:
    """The frames are `offset + scores @ patterns`, plus a remainder whose mean is zero."""

    patterns: Array  # (components, pixels)
    scores: Array  # (frames, components)
    offset: Array  # (pixels,)
    signal_shares: NDArray[np.float64]  # (components,): of each one's variance
    signal_left: float  # in the remainder of a typical pixel, over its noise


class _Table:
    """Averages over the frames that are `seen`, or over an even selection of many."""

    def __init__(self, frames: FrameTable, seen: NDArray[np.bool_]) -> None:
        self.frames, self.xp, pixels = frames, frames.xp, frames.shape[1]
        runs = spans(len(seen), max(FEWEST_IN_A_RUN, SLICE_VALUES // pixels))
        self._runs = [np.flatnonzero(seen[run]) + run.start for run in runs if seen[run].any()]
        self._runs = self._runs[:: -(-len(seen) // MOST_FRAMES)]
        self.count = sum(map(len, self._runs))
        # Sums of squares about a typical frame keep their precision under any offset.
        self._origin = frames[self._runs[0]].astype(np.float32, copy=False).mean(axis=0)

    def average(self, work: Callable[[Array, Indices], Array], rough: bool = False) -> Array:
        """`work` sums something over a block of frames, from which the origin was taken."""
        pixels = self.frames.shape[1]
        enough = max(ROUGH_FRAMES, ROUGH_VALUES // pixels) if rough else self.count
        chosen = np.concatenate(self._runs[:: max(1, round(self.count / enough))])

        def on_piece(part: slice) -> Array:
            block = self.frames[chosen[part]].astype(np.float32, copy=False)
            return work(block - self._origin, chosen[part])

        at_once = max(FEWEST_IN_A_RUN, values_at_once(SLICE_VALUES, self.xp) // pixels)
        return sum(stream(on_piece, spans(len(chosen), at_once), self.xp)) / len(chosen)

    def moments(self) -> tuple[Array, Array]:
        """Return each pixel's mean, which becomes the origin, and its variance."""
        xp = self.xp
        shift, square = self.average(
            lambda block, _: xp.stack([block.sum(axis=0), xp.einsum("fp,fp->p", block, block)])
        )
        self._origin = self._origin + shift
        mean, variance = fetch(self._origin, xp.maximum(square - shift**2, 0))
        return mean, variance


def find_components(
    frames: FrameTable,
    seen: NDArray[np.bool_],
    valid: NDArray[np.bool_],
    favoured: Array | None,
    progress: Progress,
) -> Components:
    """Learn from the frames that are `seen`, and leave out the pixels that are not `valid`.

    The components also span the first `favoured` detectors (pixels, some), however weak.
    """
    table = _Table(frames, seen)
    mean, variance = table.moments()
    variance *= valid
    ways, sd = _strongest_ways(table, variance, valid, progress)
    if not ways.shape[1]:  # the frames are all alike
        ways = np.eye(frames.shape[1], 1, dtype=np.float32)
    rank = ways.shape[1]
    if favoured is not None:
        most = MOST_FAVOURED[len(seen) <= FEW_FRAMES]
        wanted = favoured[:, :most].astype(np.float32) * (valid * sd)[:, None]
        ways = np.hstack([ways, wanted / (np.linalg.norm(wanted, axis=0) + 1e-30)])
    scores = to_host(frames.measure(ways / sd[:, None]))
    known = scores[seen].astype(np.float64)
    kept, signal_left = _choose(
        known - known.mean(axis=0), ways.T @ ways, rank, valid.sum() / table.count
    )
    shares = 1 - 1 / np.maximum((known @ kept).var(axis=0), 1)
    kept = kept.astype(np.float32)
    patterns = (ways @ kept * sd[:, None]).T
    offset = mean - mean @ (ways / sd[:, None]) @ kept @ patterns
    return Components(
        patterns, scores @ kept, offset, shares, signal_left / max(int(valid.sum()), 1)
    )


def _strongest_ways(
    table: _Table, variance: Array, valid: Array, progress: Progress
) -> tuple[Array, Array]:
    """Return orthonormal directions among the frames over their noise, and that noise."""
    xp, (count, pixels) = table.xp, table.frames.shape
    rank = min(MOST_COMPONENTS + SPARE, pixels)
    mixtures = xp.asarray(np.random.default_rng(0).standard_normal((rank, count), np.float32))
    spread = to_host(table.average(lambda block, rows: mixtures[:, rows] @ block, rough=True)).T
    sd = _floored(variance, variance)
    ways = orthonormal(spread * (valid / sd)[:, None])
    progress(0.3)

    def power_step(weights: Array, rough: bool) -> Array:
        """Return the covariance times `weights`, and the variances as one more column."""
        on_device = xp.asarray(weights)

        def work(block: Array, _: Indices) -> Array:
            return xp.vstack([(block @ on_device).T @ block, xp.einsum("fp,fp->p", block, block)])

        return to_host(table.average(work, rough)).T * valid[:, None]

    weights = ways / sd[:, None]
    sums = power_step(weights, rough=True)
    sd = _floored(variance * _noise_share(sums[:, -1], ways, weights, sums[:, :-1]), variance)
    weights = orthonormal(sums[:, :-1] / sd[:, None]) / sd[:, None]
    progress(0.6)
    return orthonormal(power_step(weights, rough=False)[:, :-1] / sd[:, None]), sd


def _floored(noise: Array, variance: Array) -> Array:
    """Return the noise's deviation, raised so that no quiet pixel outweighs the rest."""
    sd = (noise + 0.01 * noise.mean() + 1e-6 * variance.mean()) ** 0.5
    return sd + (sd == 0)


def _noise_share(variance: Array, ways: Array, weights: Array, spread: Array) -> Array:
    """Return what the leading directions leave of each pixel's variance, in any units."""
    power, turn = np.linalg.eigh((weights.T @ spread).astype(np.float64))
    leading = np.flatnonzero(power > 1e-6 * power.max(initial=0))[::-1]
    leading = leading[: min(MOST_COMPONENTS, int((variance > 0).sum()) // 4)]
    turn, power = turn[:, leading].astype(np.float32), power[leading].astype(np.float32)
    left = np.maximum(1 - ((spread @ turn) ** 2 / power).sum(axis=1) / (variance + 1e-37), 0)
    # The directions take part of each pixel's own noise with them.
    return left / np.maximum(1 - ((ways @ turn) ** 2).sum(axis=1), 0.3)


def _choose(scores: Array, overlap: Array, rank: int, aspect: float) -> tuple[Array, float]:
    """Return the orthonormal mixtures of the directions to keep, and the signal in the next."""
    power, turn = np.linalg.eigh(scores[:, :rank].T @ scores[:, :rank] / len(scores))
    edge = (1 + aspect**0.5) ** 2  # the most power that noise alone gives any direction
    count = int(np.clip((power > edge).sum(), FEWEST_COMPONENTS, MOST_COMPONENTS))
    turn = np.vstack([turn[:, ::-1], np.zeros((len(overlap) - rank, rank))])
    kept, favoured = turn[:, :count], np.eye(len(overlap))[:, rank:]
    favoured = favoured - kept @ (kept.T @ overlap @ favoured)
    size, mix = np.linalg.eigh(favoured.T @ overlap @ favoured)
    new = size > 1e-3
    kept = np.hstack([kept, favoured @ mix[:, new] / np.sqrt(size[new])])
    left = power[::-1][count : count + LEFT_COMPONENTS]
    return kept, float(np.maximum(left - edge, 0).sum())
