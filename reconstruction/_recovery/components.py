"""The few patterns whose mixtures explain the frames, scaled so that their noise is about one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._device.arrays import Array, ArrayModule, module_of, to_host
from sparse4d.reconstruction._recovery.arrays import Frames, Progress, frame_spans, measure, read
from sparse4d.reconstruction._recovery.linear import orthonormal
from sparse4d.reconstruction._recovery.threads import stream

MOST_COMPONENTS = 10
FEWEST = 4
MOST_FAVOURED = 12
SPARE = 16  # directions that are followed beside those kept, so that they settle sooner
MOST_FRAMES = 16384  # more would hardly change the patterns
POWER_STEPS = 2


@dataclass(frozen=True)
class Components:
    """The frames are `offset + scores @ patterns`, plus a remainder whose mean is zero."""

    patterns: Array  # (components, pixels)
    scores: Array  # (frames, components)
    offset: Array  # (pixels,)
    signal_shares: NDArray[np.float64]  # (components,): of each one's variance
    signal_left: float  # in the remainder of a typical pixel, over its noise


def find_components(
    frames: Frames,
    seen: NDArray[np.bool_],
    valid: NDArray[np.bool_],
    favoured: Array | None,
    xp: ArrayModule,
    progress: Progress,
) -> Components:
    """Learn from the frames that are `seen`, and leave out the pixels that are not `valid`.

    The components also span the `favoured` detectors (pixels, some), however weak their signal.
    """
    pixels, pieces = frames.shape[1], [rows for rows in frame_spans(frames) if seen[rows].any()]
    pieces = pieces[:: -(-len(seen) // MOST_FRAMES)]
    count, keep = sum(int(seen[rows].sum()) for rows in pieces), xp.asarray(seen, np.float32)
    rank, usable = min(MOST_COMPONENTS + SPARE, pixels), xp.asarray(valid)
    # Sums of squares about a typical frame keep their precision under any offset.
    origin = keep[pieces[0]] @ read(frames, pieces[0], xp) / keep[pieces[0]].sum()

    def average(work: Callable[[Array, slice], Array]) -> Array:
        def on_piece(rows: slice) -> Array:
            block = read(frames, rows, xp, origin=origin)
            block[xp.asarray(np.flatnonzero(~seen[rows]))] = 0
            return work(block, rows)

        return sum(stream(on_piece, pieces, xp)) / count

    mixtures = np.random.default_rng(0).standard_normal((rank + 1, len(seen)), np.float32)
    mixtures[0] = 1
    mixtures = xp.asarray(mixtures)
    sums = average(
        lambda block, rows: xp.vstack([mixtures[:, rows] @ block, (block * block).sum(axis=0)])
    )
    origin, variance = origin + sums[0], xp.maximum(sums[-1] - sums[0] ** 2, 0) * usable
    sd, spread = _floored(variance, variance), sums[1:-1].T
    for step in range(POWER_STEPS):
        ways = orthonormal(spread * (usable / sd)[:, None])
        weights = ways / sd[:, None]
        spread = average(lambda block, _, weights=weights: ((block @ weights).T @ block).T)
        progress((step + 2) / (POWER_STEPS + 2))
        if not step:
            sd = _noise_sd(variance, ways, weights, spread * usable[:, None])
    ways = orthonormal(spread * (usable / sd)[:, None])
    if not ways.shape[1]:  # the frames are all alike
        ways = xp.asarray(np.eye(pixels, 1), np.float32)
    rank = ways.shape[1]
    if favoured is not None:
        wanted = xp.asarray(favoured, np.float32)[:, :MOST_FAVOURED] * (usable * sd)[:, None]
        ways = xp.hstack([ways, wanted / (xp.linalg.norm(wanted, axis=0) + 1e-30)])
    scores = measure(frames, ways / sd[:, None], xp)
    known = to_host(scores)[seen].astype(np.float64)
    kept, signal_left = _choose(
        known - known.mean(axis=0), to_host(ways.T @ ways), rank, valid.sum() / count
    )
    shares = 1 - 1 / np.maximum((known @ kept).var(axis=0), 1)
    kept = xp.asarray(kept, np.float32)
    patterns = (ways @ kept * sd[:, None]).T
    offset = origin - origin @ (ways / sd[:, None]) @ kept @ patterns
    return Components(
        patterns, scores @ kept, offset, shares, signal_left / max(int(valid.sum()), 1)
    )


def _floored(noise: Array, variance: Array) -> Array:
    """Return the noise's deviation, raised so that no quiet pixel outweighs the rest."""
    sd = (noise + 0.01 * noise.mean() + 1e-6 * variance.mean()) ** 0.5
    return sd + (sd == 0)


def _noise_sd(variance: Array, ways: Array, weights: Array, spread: Array) -> Array:
    """Return what the leading directions leave of each pixel. Counts need not be electrons."""
    xp = module_of(ways)
    power, turn = np.linalg.eigh(to_host(weights.T @ spread).astype(np.float64))
    leading = np.flatnonzero(power > 1e-6 * power.max(initial=0))[::-1]
    leading = leading[: min(MOST_COMPONENTS, int((variance > 0).sum()) // 4)]
    turn, power = xp.asarray(turn[:, leading], np.float32), xp.asarray(power[leading], np.float32)
    left = xp.maximum(variance - ((spread @ turn) ** 2 / power).sum(axis=1), 0)
    # The directions take part of each pixel's own noise with them.
    return _floored(left / xp.maximum(1 - ((ways @ turn) ** 2).sum(axis=1), 0.3), variance)


def _choose(scores: Array, overlap: Array, rank: int, aspect: float) -> tuple[Array, float]:
    """Return the orthonormal mixtures of the directions to keep, and the signal in the next."""
    power, turn = np.linalg.eigh(scores[:, :rank].T @ scores[:, :rank] / len(scores))
    edge = (1 + aspect**0.5) ** 2  # the most power that noise alone gives any direction
    count = int(np.clip((power > edge).sum(), FEWEST, MOST_COMPONENTS))
    turn = np.vstack([turn[:, ::-1], np.zeros((len(overlap) - rank, rank))])
    kept, favoured = turn[:, :count], np.eye(len(overlap))[:, rank:]
    favoured = favoured - kept @ (kept.T @ overlap @ favoured)
    size, mix = np.linalg.eigh(favoured.T @ overlap @ favoured)
    new = size > 1e-3
    kept = np.hstack([kept, favoured @ mix[:, new] / np.sqrt(size[new])])
    left = power[::-1][count : count + SPARE // 2]
    return kept, float(np.maximum(left - edge, 0).sum())
