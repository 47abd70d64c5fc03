"""Local kriging: a linear operator from values at the measured positions to any others."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from sparse4d.reconstruction._device.arrays import Array, ArrayModule
from sparse4d.reconstruction._numerics.slices import Indices, spans, values_at_once
from sparse4d.reconstruction._numerics.threads import each

Positions = NDArray[Any]  # (n, 2) in scan steps, whole or not

NEIGHBOURS, SMOOTHING_NEIGHBOURS = 28, 16
BLOCK_GAPS = 2  # the positions of a block this many sample gaps wide share their neighbours
VALUES_AT_ONCE = 1 << 18
GAP_NEIGHBOURS, GAP_SAMPLES = 20, 256
CROWDED_SHARE, CROWDED_GAP = 0.15, 0.75  # chance never brings this share of samples this close
WIDEST_GAP = 2.0  # of the mean one: a kernel grows no further
JITTER = 1e-4
UNIT_NOISE_SIGNAL = 1.2e-3  # so low because detectors add up the signal of many pixels


def sample_gap(count: float, shape: tuple[int, int]) -> float:
    """Return the mean distance between samples that are spread over the scan, in scan steps."""
    area = shape[0] * shape[1] / count
    return float(max(np.sqrt(area), area / min(shape)))  # a narrow scan is a line


def local_gap(positions: Positions, shape: tuple[int, int]) -> float:
    """Return the same, without counting the regions that hold no samples."""
    gap = sample_gap(len(positions), shape)
    for _ in range(8):
        cells = np.maximum(np.floor_divide(shape, 4 * gap), 1).astype(np.intp)
        rows, columns = np.clip(positions * cells // shape, 0, cells - 1).astype(np.intp).T
        occupied = np.count_nonzero(np.bincount(rows * cells[1] + columns)) / cells.prod()
        gap, before = sample_gap(len(positions) / occupied, shape), gap
        if gap > 0.97 * before:
            break
    return gap


def gaps_around(tree: KDTree, points: Positions) -> NDArray[np.float64]:
    """Return the distance between the samples near each point, from its farthest neighbour."""
    count = min(GAP_NEIGHBOURS, tree.n)
    reach = tree.query(points, [count])[0][:, 0]
    return np.asarray(np.maximum(reach * (np.pi / count) ** 0.5, 1))


def crowded_gap(tree: KDTree, gap: float) -> float | None:
    """Return the gap where samples crowd together, or None if it is about `gap` everywhere."""
    if tree.n < 4 * GAP_NEIGHBOURS:
        return None
    some = tree.data[:: 1 + tree.n // GAP_SAMPLES]
    closest = float(np.quantile(gaps_around(tree, some), CROWDED_SHARE))
    return closest if closest < CROWDED_GAP * gap else None


@dataclass(frozen=True)
class Kernel:
    """A Matérn 5/2 covariance of variance one, plus white noise of variance `noise`.

    Without noise the estimate passes through the samples and tends to their local mean.
    With noise it smooths them and tends to zero.
    """

    length: float  # scan steps
    noise: float = 0.0
    neighbours: float = NEIGHBOURS  # the samples that each estimate draws on
    gap: float = 0.0  # that `length` suits; if given, it follows a density that varies

    @classmethod
    def through_samples(cls, gap: float) -> Self:
        return cls(2 * gap, gap=gap)

    @classmethod
    def smoothing(cls, gap: float, signal: float) -> Self:
        """Return the kernel for values with this ratio of signal to noise."""
        return cls(
            1.5 * gap,
            float(np.clip(signal / UNIT_NOISE_SIGNAL, 0.75, 20)) ** -1.5,
            SMOOTHING_NEIGHBOURS,
            gap,
        )

    def between(self, first: Array, second: Array, xp: ArrayModule) -> Array:
        """Return the covariances (..., m, n) of points (..., m, 2) with points (..., n, 2)."""
        distance = xp.square(first[..., :, None, 0] - second[..., None, :, 0])
        distance += xp.square(first[..., :, None, 1] - second[..., None, :, 1])
        xp.sqrt(distance, out=distance)
        distance *= -(5**0.5) / self.length
        return (1 + distance * (distance * (1 / 3) - 1)) * xp.exp(distance)

    def weights(self, samples: Array, targets: Array, xp: ArrayModule) -> Array:
        """Return (groups, neighbours, targets), given each group's two sets of points."""
        covariance = self.between(samples, samples, xp).astype(np.float64)
        inverse = xp.linalg.inv(covariance + (self.noise + JITTER) * xp.eye(samples.shape[1]))
        weights = inverse.astype(np.float32) @ self.between(samples, targets, xp)
        if not self.noise:
            mean = inverse.sum(axis=2, keepdims=True)
            mean = (mean / mean.sum(axis=1, keepdims=True)).astype(np.float32)
            weights += mean * (1 - weights.sum(axis=1, keepdims=True))
        return weights


class Interpolator:
    """Call it with values (samples, J) to get J images, or J rows of values at points."""

    def __init__(
        self, tree: KDTree, groups: Positions, kernel: Kernel, crowded: bool, xp: ArrayModule
    ) -> None:
        """Each of the `groups` (n, targets, 2) is estimated from the samples around its middle."""
        positions, count = tree.data, min(int(kernel.neighbours), tree.n)
        middles = (groups[:, 0] + groups[:, -1]) / 2
        self.nearest = tree.query(middles, count)[1].reshape(-1, count)
        units = np.ones((len(groups), 1, 1), np.float32)
        if crowded:
            units[:, 0, 0] = np.minimum(gaps_around(tree, middles) / kernel.gap, WIDEST_GAP)
        self.xp, self.neighbours = xp, xp.asarray(self.nearest)
        self.weights = xp.empty((len(groups), count, groups.shape[1]), np.float32)
        self.shape: tuple[int, int] | None = None
        self.block = 1

        def solve(part: slice) -> None:
            samples, targets = (
                xp.asarray(points.astype(np.float32) / units[part])
                for points in (positions[self.nearest[part]], groups[part])
            )
            self.weights[part] = kernel.weights(samples, targets, xp)

        at_once = max(1, values_at_once(VALUES_AT_ONCE, xp) // (count * (count + groups.shape[1])))
        each(solve, spans(len(groups), at_once), xp)

    @classmethod
    def on_grid(
        cls,
        positions: Positions,
        scan_shape: tuple[int, int],
        kernel: Kernel | None = None,
        xp: ArrayModule = np,
    ) -> Self:
        """Build the operator onto every position of the scan."""
        gap, tree = local_gap(positions, scan_shape), KDTree(positions)
        kernel = kernel or Kernel.through_samples(gap)
        closest = crowded_gap(tree, kernel.gap)
        block = int(np.clip(round(BLOCK_GAPS * (closest or gap)), 3, 32))
        counts = [-(-side // block) for side in scan_shape]
        corners = np.indices(counts, np.int32).reshape(2, -1).T * block
        groups = corners[:, None] + np.indices((block, block), np.int32).reshape(2, -1).T
        operator = cls(tree, groups, kernel, bool(closest), xp)
        operator.shape, operator.block = scan_shape, block
        return operator

    @classmethod
    def at_points(
        cls,
        positions: Positions,
        targets: Positions,
        kernel: Kernel | None = None,
        xp: ArrayModule = np,
    ) -> Self:
        """Build the operator onto `targets` (n, 2)."""
        gap = local_gap(positions - positions.min(axis=0), tuple(np.ptp(positions, axis=0) + 1))
        kernel, tree = kernel or Kernel.through_samples(gap), KDTree(positions)
        return cls(tree, targets[:, None], kernel, bool(crowded_gap(tree, kernel.gap)), xp)

    def __call__(self, values: Array) -> Array:
        xp, count = self.xp, values.shape[1]
        values = xp.ascontiguousarray(xp.asarray(values, np.float32))
        if self.shape is None:
            return (values[self.neighbours].transpose(0, 2, 1) @ self.weights)[..., 0].T
        (rows, columns), block = self.shape, self.block
        down, across = -(-rows // block), -(-columns // block)
        images = xp.empty((count, down, block, across, block), np.float32)

        def paint(strip: slice) -> None:
            part = slice(strip.start * across, strip.stop * across)
            blocks = values[self.neighbours[part]].transpose(0, 2, 1) @ self.weights[part]
            blocks = blocks.reshape(strip.stop - strip.start, across, count, block, block)
            images[:, strip] = blocks.transpose(2, 0, 3, 1, 4)

        at_once = max(1, values_at_once(VALUES_AT_ONCE, xp) // (max(count, 1) * across * block**2))
        each(paint, spans(down, at_once), xp)
        return images.reshape(count, down * block, across * block)[:, :rows, :columns]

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
        matrix[index] = self.weights[xp.asarray(group), :, xp.asarray(within)]
        return needed, matrix
