"""The few patterns whose mixtures explain the frames, scaled so that their noise is one."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._device.arrays import Array, ArrayModule, to_host
from sparse4d.reconstruction._recovery.arrays import Frames, frame_spans, read
from sparse4d.reconstruction._recovery.threads import stream

MOST_COMPONENTS = 24


@dataclass(frozen=True)
class Components:
    """A frame is close to `mean + scores @ patterns`, with `scores = (frame - mean) @ weights`."""

    mean: Array  # (pixels,)
    patterns: Array  # (components, pixels)
    weights: Array  # (pixels, components)


def find_components(
    frames: Frames, seen: NDArray[np.bool_], valid: NDArray[np.bool_], xp: ArrayModule
) -> Components:
    pieces = frame_spans(frames)
    keep = xp.asarray(seen, np.float32)
    mean = sum(stream(lambda rows: keep[rows] @ read(frames, rows, xp), pieces, xp)) / int(
        seen.sum()
    )
    level = xp.abs(mean)
    sd = xp.sqrt(level + 0.01 * level.mean() + 1e-30)
    whiten = xp.asarray(valid) / sd
    rank = min(MOST_COMPONENTS + 16, frames.shape[1])
    basis = xp.asarray(np.random.default_rng(0).standard_normal((len(sd), rank), np.float32))

    def apply(rows: slice) -> Array:
        block = read(frames, rows, xp)
        block -= mean
        return block.T @ (block @ (basis * whiten[:, None]) * keep[rows, None])

    for _ in range(3):
        basis = xp.linalg.qr(basis)[0]
        start, basis = basis, sum(stream(apply, pieces, xp)) * whiten[:, None]
    power, turn = np.linalg.eigh(to_host(start.T @ basis).astype(np.float64))
    basis = start @ xp.asarray(turn[:, ::-1][:, :MOST_COMPONENTS], np.float32)
    return Components(mean, (basis * sd[:, None]).T, basis * whiten[:, None])
