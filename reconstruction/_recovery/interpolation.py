"""Local kriging: a linear operator from values at the measured positions to any others."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from sparse4d.reconstruction._device.arrays import Array, ArrayModule
from sparse4d.reconstruction._recovery.arrays import Indices

NEIGHBOURS = 32
BLOCK_GAPS = 2  # the positions of a block this many sample gaps wide share their neighbours
BLOCKS_AT_ONCE = 128
JITTER = 1e-6


@dataclass(frozen=True)
class Kernel:
    """A Matérn 5/2 covariance of variance one, plus white noise of variance `noise`.

    Without noise the estimate passes through the samples and tends to their local mean.
    With noise it smooths them and tends to zero.
    """

    length: float  # scan steps
    noise: float = 0.0

    def between(self, first: Array, second: Array, xp: ArrayModule) -> Array:
        """Return the covariances (..., m, n) of points (..., m, 2) with points (..., n, 2)."""
        rows = first[..., :, None, 0] - second[..., None, :, 0]
        columns = first[..., :, None, 1] - second[..., None, :, 1]
        distance = xp.sqrt((rows * rows + columns * columns) * (5 / self.length**2))
        return (1 + distance * (1 + distance / 3)) * xp.exp(-distance)


def sample_gap(count: int, shape: tuple[int, int]) -> float:
    """Return the mean distance between samples, in scan steps."""
    return float(np.sqrt(shape[0] * shape[1] / count))


def _kriging_weights(samples: Array, targets: Array, kernel: Kernel, xp: ArrayModule) -> Array:
    """Return weights (groups, targets, neighbours), given each group's two sets of points."""
    covariance = kernel.between(samples, samples, xp)
    covariance += (kernel.noise + JITTER) * xp.eye(samples.shape[1])
    inverse = xp.linalg.inv(covariance)
    weights = kernel.between(targets, samples, xp) @ inverse
    if not kernel.noise:
        mean = inverse.sum(axis=1, keepdims=True)
        weights += (1 - weights.sum(axis=2, keepdims=True)) * mean / mean.sum(axis=2, keepdims=True)
    return weights.astype(np.float32)


class Interpolator:
    """Call it with values (samples, J) to get J images, or J rows of values at points."""

    def __init__(
        self, positions: Indices, groups: Indices, kernel: Kernel, xp: ArrayModule
    ) -> None:
        count = min(NEIGHBOURS, len(positions))
        nearest = KDTree(positions).query(groups.mean(axis=1), count)[1].reshape(-1, count)
        self.xp = xp
        self.nearest = nearest
        self.neighbours = xp.asarray(nearest)
        self.weights = xp.empty((*groups.shape[:2], count), np.float32)
        self.shape: tuple[int, int] | None = None
        self.block = 1
        for start in range(0, len(groups), BLOCKS_AT_ONCE):
            part = slice(start, start + BLOCKS_AT_ONCE)
            samples, targets = positions[nearest[part]], groups[part]
            self.weights[part] = _kriging_weights(
                xp.asarray(samples, np.float64), xp.asarray(targets, np.float64), kernel, xp
            )

    @classmethod
    def on_grid(
        cls,
        positions: Indices,
        scan_shape: tuple[int, int],
        kernel: Kernel | None = None,
        xp: ArrayModule = np,
    ) -> Self:
        """Build the operator onto every position of the scan."""
        gap = sample_gap(len(positions), scan_shape)
        block = int(np.clip(round(BLOCK_GAPS * gap), 3, 32))
        counts = [-(-side // block) for side in scan_shape]
        corners = np.indices(counts).reshape(2, -1).T * block
        groups = corners[:, None] + np.indices((block, block)).reshape(2, -1).T
        operator = cls(positions, groups, kernel or Kernel(2 * gap), xp)
        operator.shape, operator.block = scan_shape, block
        return operator

    @classmethod
    def at_points(
        cls,
        positions: Indices,
        targets: Indices,
        kernel: Kernel | None = None,
        xp: ArrayModule = np,
    ) -> Self:
        """Build the operator onto `targets` (n, 2)."""
        gap = sample_gap(len(positions), tuple(np.ptp(positions, axis=0) + 1))
        return cls(positions, targets[:, None], kernel or Kernel(2 * gap), xp)

    def __call__(self, values: Array) -> Array:
        xp = self.xp
        estimates = self.weights @ xp.asarray(values, np.float32)[self.neighbours]
        if self.shape is None:
            return estimates[:, 0].T
        (rows, columns), block = self.shape, self.block
        down, across = -(-rows // block), -(-columns // block)
        blocks = estimates.reshape(down, across, block, block, -1).transpose(4, 0, 2, 1, 3)
        return blocks.reshape(-1, down * block, across * block)[:, :rows, :columns]

    def rows(self, targets: Indices) -> tuple[Indices, Array]:
        """Return the samples that a grid operator needs at `targets`, and its weights on them."""
        assert self.shape is not None
        xp, block = self.xp, self.block
        rows, columns = targets.T
        group = rows // block * -(-self.shape[1] // block) + columns // block
        within = rows % block * block + columns % block
        needed, column = np.unique(self.nearest[group], return_inverse=True)
        matrix = xp.zeros((len(targets), len(needed)), np.float32)
        index = xp.arange(len(targets))[:, None], xp.asarray(column.reshape(len(targets), -1))
        matrix[index] = self.weights[xp.asarray(group), xp.asarray(within)]
        return needed, matrix
