"""Overlapping square patches of a sparsely sampled image with any number of channels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._device.arrays import Array, ArrayModule
from sparse4d.reconstruction._numerics.slices import Indices, spans, values_at_once
from sparse4d.reconstruction._numerics.threads import each

VALUES_AT_ONCE = 1 << 19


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
        self._from_nodes = xp.asarray(closeness @ np.linalg.inv(closeness[self.nodes]), np.float32)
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
        rows = (self._from_nodes @ atoms.reshape(*batch, nodes, -1)).reshape(
            *batch, side, nodes, -1
        )
        return (self._from_nodes @ rows).reshape(*batch, side * side, -1, count)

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

    def blend(self, atoms: Array, codes: Array, grid: Grid) -> Array:
        """Return the tapered mean (rows, columns, channels) of the patches `atoms @ code`.

        The image is made in cells of one stride. A cell is linear in the codes of the patches
        that cover it, so it is one matrix product, and the patches themselves are never formed.
        """
        xp, side, stride = self.xp, self.side, grid.stride
        cover, (_, channels, count) = -(-side // stride), atoms.shape
        taper = np.pad(self._taper, (0, cover * stride - side))
        pieces = xp.zeros((len(taper), len(taper), channels, count), np.float32)
        pieces[:side, :side] = atoms.reshape(side, side, channels, count)
        pieces *= xp.asarray(np.outer(taper, taper))[..., None, None]
        pieces = pieces.reshape(cover, stride, cover, stride * channels, count)
        pieces = pieces.transpose(1, 3, 0, 2, 4).reshape(stride * stride * channels, -1).T
        down, across = len(grid.rows) + cover - 1, len(grid.columns) + cover - 1
        padded = xp.zeros((down + cover - 1, across + cover - 1, count), np.float32)
        padded[cover - 1 : down, cover - 1 : across] = codes.reshape(len(grid.rows), -1, count)
        image = xp.empty((down, stride, across, stride * channels), np.float32)
        back = cover - 1 - xp.arange(cover)
        columns = (xp.arange(across)[:, None] + back)[None, :, None, :]

        def paint(part: slice) -> None:
            rows = (xp.arange(part.start, part.stop)[:, None] + back)[:, None, :, None]
            cells = padded[rows, columns].reshape(-1, len(pieces)) @ pieces
            image[part] = cells.reshape(-1, across, stride, stride * channels).transpose(0, 2, 1, 3)

        each(
            paint, spans(down, values_at_once(VALUES_AT_ONCE, xp) // (across * len(pieces)) + 1), xp
        )
        weights = []
        for starts, length in zip((grid.rows, grid.columns), self.shape, strict=True):
            comb = np.arange(len(starts) * stride) % stride == 0
            weights.append(np.convolve(comb, taper)[-starts[0] :][:length])
        image = image.reshape(down * stride, across * stride, channels)
        image = image[-int(grid.rows[0]) :, -int(grid.columns[0]) :][
            : self.shape[0], : self.shape[1]
        ]
        return image / xp.asarray(np.outer(*weights)[..., None], np.float32)

    def blend_at(self, atoms: Array, codes: Array, grid: Grid, points: Indices) -> Array:
        """Return (points, channels) of the image that `blend` makes."""
        xp, over = self.xp, self.covering(grid, points)
        total = xp.zeros((len(points), atoms.shape[1]), np.float32)
        for part in spans(len(over.point), values_at_once(VALUES_AT_ONCE, xp) // atoms[0].size + 1):
            code = codes[over.patch[part]] * xp.asarray(over.weight[part, None])
            values = (atoms[over.place[part]] @ code[..., None])[..., 0]
            xp.add.at(total, xp.asarray(over.point[part]), values)
        return total
