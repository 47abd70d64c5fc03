"""Overlapping square patches of a sparsely sampled image with any number of channels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._device.arrays import Array, ArrayModule
from sparse4d.reconstruction._numerics.slices import Indices, spans, values_at_once
from sparse4d.reconstruction._numerics.threads import each

VALUES_AT_ONCE = 1 << 18
STRIP = 32  # positions


@dataclass(frozen=True)
class Grid:
    """Patch corners at every pair of `rows` and `columns`, which may lie outside the image."""

    rows: Indices
    columns: Indices
    stride: int

    @property
    def corners(self) -> Indices:
        return np.stack(np.meshgrid(self.rows, self.columns, indexing="ij"), -1).reshape(-1, 2)


class Covering(NamedTuple):
    """One entry for each pair of a point and a patch that holds it."""

    point: Indices
    patch: Indices
    place: Indices  # within the patch, row by row
    weight: NDArray[np.float32]  # of the patch at the point; a point's weights add up to one


class Patches:
    """The patches of side `side` of an image that changes little over `smooth` steps.

    Such a patch is known from its values at nodes that far apart, which saves much arithmetic.
    """

    def __init__(
        self, side: int, smooth: float, positions: Indices, shape: tuple[int, int], xp: ArrayModule
    ) -> None:
        self.side, self.positions, self.shape, self.xp = side, positions, shape, xp
        count = int(np.ceil((side - 1) / smooth)) + 1
        self.nodes = np.linspace(0, side - 1, count).round().astype(np.intp)
        width = 1.3 * (side - 1) / (count - 1)
        closeness = np.exp(-0.5 * ((np.arange(side)[:, None] - self.nodes) / width) ** 2)
        self._from_nodes = (closeness @ np.linalg.inv(closeness[self.nodes])).astype(np.float32)
        self._taper = (np.sin(np.pi * (np.arange(side) + 0.5) / side) ** 2).astype(np.float32)

    def random(self, count: int, rng: np.random.Generator) -> Indices:
        """Return corners of patches that each hold a sample, inside the image where they fit."""
        corners = rng.choice(self.positions, count) - rng.integers(self.side, size=(count, 2))
        return np.asarray(np.clip(corners, 0, np.maximum(np.subtract(self.shape, self.side), 0)))

    def grid(self, overlap: int, rng: np.random.Generator) -> Grid:
        """Return a randomly shifted grid in which about `overlap`² patches cover each position."""
        stride = -(-self.side // overlap)
        overhang = (self.side - stride) // 2
        rows, columns = (
            np.arange(-overhang - rng.integers(stride), length - overhang, stride)
            for length in self.shape
        )
        return Grid(rows, columns, stride)

    def cut(self, image: Array, corners: Indices) -> Array:
        """Return (patches, nodes² × channels) of `image`, whose edges continue outwards."""
        xp, (height, width, channels) = self.xp, image.shape
        rows = xp.asarray(np.clip(corners[:, :1] + self.nodes, 0, height - 1) * width)
        columns = xp.asarray(np.clip(corners[:, 1:] + self.nodes, 0, width - 1))
        flat = (rows[:, :, None] + columns[:, None, :]).reshape(-1)
        return xp.take(image.reshape(-1, channels), flat, axis=0).reshape(len(corners), -1)

    def inside(self, corners: Indices) -> Array:
        """Return (patches, nodes²): one at the nodes that lie within the scan, else zero."""
        at = corners[..., None] + self.nodes
        down, across = ((at >= 0) & (at < np.array(self.shape)[:, None])).transpose(1, 0, 2)
        return (down[:, :, None] & across[:, None]).reshape(len(corners), -1).astype(np.float32)

    def enlarge(self, atoms: Array) -> Array:
        """Turn (..., nodes² × channels, K) into (..., side², channels, K)."""
        (side, nodes), batch, count = self._from_nodes.shape, atoms.shape[:-2], atoms.shape[-1]
        from_nodes = self.xp.asarray(self._from_nodes)
        rows = (from_nodes @ atoms.reshape(*batch, nodes, -1)).reshape(*batch, side, nodes, -1)
        return (from_nodes @ rows).reshape(*batch, side * side, -1, count)

    def covering(self, grid: Grid, points: Indices) -> Covering:
        """Return the patches of `grid` that lie over each of `points`."""
        side, cover = self.side, -(-self.side // grid.stride)
        axes = []
        for starts, at in zip((grid.rows, grid.columns), points.T[..., None], strict=True):
            patch = (at - starts[0]) // grid.stride - np.arange(cover)
            place = at - starts[0] - patch * grid.stride
            exists = (patch >= 0) & (patch < len(starts)) & (place < side)
            weight = self._taper[place * exists] * exists
            axes.append((patch, place, weight / weight.sum(axis=1, keepdims=True)))
        (row, down, upper), (column, across, lower) = axes
        weight = upper[:, :, None] * lower[:, None]
        point, first, second = np.nonzero(weight)
        patch = row[point, first] * len(grid.columns) + column[point, second]
        place = down[point, first] * side + across[point, second]
        return Covering(point, patch, place, weight[point, first, second])

    def blend(self, axes: Array, codes: Array, grid: Grid) -> Array:
        """Return the tapered mean (channels, rows, columns) of the patches `axes @ code`.

        The patches are formed only at their nodes. Enlarging, tapering and adding them is one
        banded matrix for each axis.
        """
        nodes, down, across = len(self.nodes), len(grid.rows), len(grid.columns)
        by_channel = axes.reshape(nodes**2, -1, axes.shape[1]).transpose(1, 0, 2)
        onto_rows = self._onto_axis(grid.rows, self.shape[0])
        onto_columns = self._onto_axis(grid.columns, self.shape[1])
        image = self.xp.empty((len(by_channel), *self.shape), np.float32)

        def paint(part: slice) -> None:
            values = (codes @ by_channel[part].transpose(0, 2, 1)).reshape(
                -1, down, across, nodes, nodes
            )
            values = values.transpose(0, 1, 3, 2, 4).reshape(-1, down * nodes, across * nodes)
            rows = self._banded(onto_rows, values)
            image[part] = self._banded(onto_columns, rows.transpose(0, 2, 1)).transpose(0, 2, 1)

        at_once = values_at_once(VALUES_AT_ONCE, self.xp) // (len(codes) * nodes**2) + 1
        each(paint, spans(len(image), at_once), self.xp)
        return image

    def _onto_axis(self, starts: Indices, length: int) -> Array:
        """Return (length, patches × nodes): what each position takes from each patch's nodes."""
        place = np.arange(length)[:, None] - starts
        inside = (place >= 0) & (place < self.side)
        weight = self._taper[place * inside] * inside
        weight /= weight.sum(axis=1, keepdims=True)
        return (self._from_nodes[place * inside] * weight[..., None]).reshape(length, -1)

    def _banded(self, matrix: NDArray[np.float32], values: Array) -> Array:
        """Return `matrix @ values`. A processor skips most of the zeros, strip by strip."""
        xp, strips = self.xp, []
        for strip in spans(len(matrix), values_at_once(STRIP, xp)):
            first, last = np.flatnonzero(matrix[strip].any(axis=0))[[0, -1]].tolist()
            strips.append(xp.asarray(matrix[strip, first : last + 1]) @ values[:, first : last + 1])
        return xp.concatenate(strips, axis=1)

    def blend_at(self, atoms: Array, codes: Array, grid: Grid, points: Indices) -> Array:
        """Return (points, channels) of the image that `blend` makes."""
        xp, over = self.xp, self.covering(grid, points)
        total = xp.zeros((len(points), atoms.shape[1]), np.float32)
        for part in spans(len(over.point), values_at_once(VALUES_AT_ONCE, xp) // atoms[0].size + 1):
            code = codes[over.patch[part]] * xp.asarray(over.weight[part, None])
            values = (atoms[over.place[part]] @ code[..., None])[..., 0]
            xp.add.at(total, xp.asarray(over.point[part]), values)
        return total
