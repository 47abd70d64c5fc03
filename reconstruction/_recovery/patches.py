"""Overlapping square patches of a sparsely sampled image with any number of channels."""

from dataclasses import dataclass

import numpy as np

from sparse4d.reconstruction._device.arrays import Array, ArrayModule
from sparse4d.reconstruction._recovery.arrays import Indices, spans
from sparse4d.reconstruction._recovery.threads import each

CELL_ROWS_AT_ONCE = 8


@dataclass(frozen=True)
class Grid:
    """Patch corners at every pair of `rows` and `columns`, which may lie outside the image."""

    rows: Indices
    columns: Indices
    stride: int

    @property
    def corners(self) -> Indices:
        return np.stack(np.meshgrid(self.rows, self.columns, indexing="ij"), -1).reshape(-1, 2)


class Patches:
    """The patches of side `side` over samples at `positions`."""

    def __init__(
        self, positions: Indices, shape: tuple[int, int], side: int, xp: ArrayModule
    ) -> None:
        self.positions, self.shape, self.side, self.xp = positions, shape, side, xp
        sample_at = np.full((shape[0] + 2 * side, shape[1] + 2 * side), -1, np.int32)
        sample_at[tuple(positions.T + side)] = np.arange(len(positions))
        self._windows = np.lib.stride_tricks.sliding_window_view(sample_at, (side, side))

    def index(self, corners: Indices) -> Array:
        """Return (patches, side²): the sample at each position of each patch, or -1."""
        return self.xp.asarray(
            self._windows[tuple(corners.T + self.side)].reshape(len(corners), -1)
        )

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
        """Return (patches, side² × channels) of `image`, whose edges continue outwards."""
        return cut(image, corners, np.arange(self.side), self.xp)

    def blend(self, atoms: Array, codes: Array, grid: Grid) -> Array:
        """Return the tapered mean (rows, columns, channels) of the patches `atoms @ code`.

        The image is made in cells of one stride. A cell is linear in the codes of the patches
        that cover it, so it is one matrix product, and the patches themselves are never formed.
        """
        xp, side, stride = self.xp, self.side, grid.stride
        cover, (_, channels, count) = -(-side // stride), atoms.shape
        taper = np.zeros(cover * stride, np.float32)
        taper[:side] = np.sin(np.pi * (np.arange(side) + 0.5) / side) ** 2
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

        each(paint, spans(down, CELL_ROWS_AT_ONCE), xp)
        weights = []
        for starts, length in zip((grid.rows, grid.columns), self.shape, strict=True):
            comb = np.arange(len(starts) * stride) % stride == 0
            weights.append(np.convolve(comb, taper)[-starts[0] :][:length])
        image = image.reshape(down * stride, across * stride, channels)
        image = image[-int(grid.rows[0]) :, -int(grid.columns[0]) :][
            : self.shape[0], : self.shape[1]
        ]
        return image / xp.asarray(np.outer(*weights)[..., None], np.float32)


def cut(image: Array, origins: Indices, offsets: Indices, xp: ArrayModule) -> Array:
    """Return, for each origin, the flattened values of `image` at `offsets` along both axes."""
    height, width, channels = image.shape
    rows = xp.asarray(np.clip(origins[:, :1] + offsets, 0, height - 1) * width)
    columns = xp.asarray(np.clip(origins[:, 1:] + offsets, 0, width - 1))
    flat = (rows[:, :, None] + columns[:, None, :]).reshape(-1)
    return xp.take(image.reshape(-1, channels), flat, axis=0).reshape(len(origins), -1)
