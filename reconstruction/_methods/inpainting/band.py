"""Fourier transforms between scattered samples and the low frequencies of a scan."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, sparse, special

from sparse4d.reconstruction._device.arrays import Array
from sparse4d.reconstruction._numerics.interpolation import Positions
from sparse4d.reconstruction._numerics.threads import THREADS

SQUARE = 8  # frequencies a side; enough of them to show how the channels move together
MARGIN = 16  # positions that keep opposite edges of the scan apart
# A Kaiser-Bessel window of this many taps, on a grid this much finer than the band needs, errs by
# a few parts in a thousand.
TAPS, OVERSAMPLING = 4, 1.5
WINDOW_SHAPE = np.pi * np.sqrt((TAPS * (1 - 0.5 / OVERSAMPLING)) ** 2 - 0.8)


@dataclass(frozen=True)
class Gridding:
    """How some points are read from a periodic grid, and what that does to each frequency."""

    size: tuple[int, int]
    read: Array  # sparse (points, grid)
    restoring: Array  # (band rows, band columns, 1)


class Band:
    """The frequencies up to `limit` cycles a step, as (squares, frequencies, channels).

    Those that lie nearer to one of the `aliases` (n, 2) than to zero are left empty.
    """

    def __init__(self, shape: tuple[int, int], limit: float, aliases: Array) -> None:
        unit = 2 * SQUARE
        rows, columns = (unit * fft.next_fast_len(-(-(n + MARGIN) // unit), True) for n in shape)
        self.shape, self.period = shape, (rows, columns)
        self.down, self.across = (int(np.ceil(min(limit, 0.5) * n / SQUARE)) for n in self.period)
        height, width = self.down * SQUARE, self.across * SQUARE
        self._orders = np.arange(-height, height), np.arange(width)
        y, x = self._orders[0][:, None] / rows, self._orders[1] / columns
        self._resolved = np.ones((len(y), len(x)), np.float32)
        for down, across in aliases:
            self._resolved *= np.abs(y * down + x * across) < 0.499 * (down**2 + across**2)

    def gridding(self, points: Positions) -> Gridding:
        """Choose the coarsest grid that carries the band. Positions need not lie on the scan's."""
        (rows, down, dim_y, height), (columns, across, dim_x, width) = (
            _taps(along, period, orders)
            for along, period, orders in zip(points.T, self.period, self._orders, strict=True)
        )
        cells = (rows[:, :, None] * width + columns[:, None]).reshape(len(points), -1)
        weights = (down[:, :, None] * across[:, None]).astype(np.float32).ravel()
        starts = np.arange(len(points) + 1) * cells.shape[1]
        read = sparse.csr_matrix((weights, cells.ravel(), starts), (len(points), height * width))
        restoring = (self._resolved / np.outer(dim_y, dim_x))[..., None].astype(np.float32)
        return Gridding((height, width), read, restoring)

    def transform(self, values: Array, gridding: Gridding) -> Array:
        """Return the spectrum of images that are zero but for `values` (points, channels)."""
        height, width = self.down * SQUARE, self.across * SQUARE
        grid = (gridding.read.T @ values).reshape(*gridding.size, -1)
        with fft.set_workers(THREADS):
            plane = fft.fft(fft.rfft(grid, axis=1)[:, :width], axis=0)
        plane = np.concatenate([plane[-height:], plane[:height]]) * gridding.restoring
        squares = plane.reshape(2 * self.down, SQUARE, self.across, -1).transpose(0, 2, 1, 3)
        return squares.reshape(-1, SQUARE**2, values.shape[1])

    def sample(self, spectrum: Array, gridding: Gridding) -> Array:
        """Return (points, channels) of the images with this spectrum."""
        grid = self._inverse(spectrum, gridding.restoring, gridding.size)
        return gridding.read @ grid.reshape(-1, spectrum.shape[2])

    def image(self, spectrum: Array) -> Array:
        """Return (rows, columns, channels)."""
        return self._inverse(spectrum, 1, self.period)[: self.shape[0], : self.shape[1]]

    def _inverse(self, spectrum: Array, factors: Array, size: tuple[int, int]) -> Array:
        height, width, channels = self.down * SQUARE, self.across * SQUARE, spectrum.shape[2]
        squares = spectrum.reshape(2 * self.down, self.across, SQUARE, -1).transpose(0, 2, 1, 3)
        band = squares.reshape(2 * height, width, channels) * (factors / int(np.prod(self.period)))
        plane = np.zeros((size[0], width, channels), np.complex64)
        plane[-height:], plane[:height] = band[:height], band[height:]
        with fft.set_workers(THREADS):
            plane = fft.ifft(plane, axis=0, norm="forward", overwrite_x=True)
            return fft.irfft(plane, size[1], axis=1, norm="forward")


def _taps(
    along: Positions, period: int, orders: NDArray[np.intp]
) -> tuple[Array, Array, Array, int]:
    """Return each point's cells and weights on one axis, their transform, and the grid's length."""
    length = fft.next_fast_len(int(2 * OVERSAMPLING * (orders.max() + 1)), True)
    if length >= period and (along == along.round()).all():
        return (
            along[:, None].astype(np.intp),
            np.ones((len(along), 1)),
            np.ones(len(orders)),
            period,
        )
    place = along[:, None] * (length / period)
    cells = np.ceil(place - TAPS / 2).astype(np.intp) + np.arange(TAPS)
    weights = special.i0(WINDOW_SHAPE * np.sqrt(np.abs(1 - (2 * (cells - place) / TAPS) ** 2)))
    root = np.sqrt(WINDOW_SHAPE**2 - (np.pi * TAPS * orders / length) ** 2)
    return cells % length, weights, TAPS * np.sinh(root) / root, length
