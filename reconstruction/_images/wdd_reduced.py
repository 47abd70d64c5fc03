"""WDD through a fixed set of detectors, whose images any recovery can give.

The kernels of all scan frequencies lie close to a space of few dimensions. Its basis vectors are
the detectors, and each frequency of the object is a weighted sum of their images' transforms.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from sparse4d._readout import PixelGrid
from sparse4d._report import Calibration
from sparse4d.reconstruction._device import Array, module_of, scipy_module
from sparse4d.reconstruction._images.wigner import GEOMETRY, Frequencies, Probe
from sparse4d.reconstruction._numerics.slices import spans
from sparse4d.reconstruction._numerics.threads import each

Matrix = NDArray[np.float32]

DISC_RADIUS_BINS = 7.5  # finer detector sampling is binned down towards this
GRID_SEMIANGLES = 3.0  # the kernels ring far beyond the disc, and a small grid wraps that round
WINDOW_SEMIANGLES = 1.25
KERNEL_VALUES = 1 << 17


class Detail(NamedTuple):
    detectors: int
    kernels_a_semiangle: int
    """Between frequencies that lie closer than this, kernels are interpolated."""


FINAL, LIVE = Detail(176, 22), Detail(20, 11)


@dataclass(frozen=True, eq=False)
class ReducedWdd:
    frequencies: Frequencies
    probe: Probe
    """On the bins."""
    down: Matrix
    across: Matrix
    """(bins, pixels): these two bin a frame's rows and columns around the disc."""
    basis: Matrix
    """(bins, detectors), the most telling first."""
    table: NDArray[np.float32 | np.complex64]
    """(detectors, nodes): the kernels on a lattice of frequencies."""
    nodes: NDArray[np.intp]
    shares: Matrix
    """(corners, frequencies): the nodes around each frequency, and their weights."""

    def weights(self, detectors: slice = slice(None)) -> Matrix:
        """Return (pixels, detectors)."""
        planes = self.basis.T[detectors].reshape(-1, len(self.down), len(self.across))
        pixels = self.down.shape[1] * self.across.shape[1]
        return (self.down.T @ planes @ self.across).reshape(-1, pixels).T

    def read(self, frames: Array) -> Array:
        """Return `frames @ weights`. Binning first saves most of the work on large frames."""
        xp, shape = module_of(frames), (self.down.shape[1], self.across.shape[1])
        rows = xp.asarray(self.down) @ frames.reshape(-1, *shape)
        binned = rows.reshape(-1, shape[1]) @ xp.asarray(self.across.T)
        return binned.reshape(len(frames), -1) @ xp.asarray(self.basis)

    def spectrum(self, images: Array, first: int = 0, top: int = 0) -> Array:
        """Return what the images of the detectors from `first` on add to the object's spectrum.

        The images start at the scan's row `top`. Rows that they lack count as their mean.
        """
        xp, (count, height, _) = module_of(images), images.shape
        transform = scipy_module(xp, "fft")
        rows, columns, mirrored = self.frequencies.in_half_plane
        kept = int(columns.max()) + 1
        along = transform.rfft(images, axis=2)[:, :, :kept]
        planes = xp.zeros((count, self.frequencies.scan_shape[0], kept), np.complex64)
        planes[:, :, 0] = along[:, :, 0].mean(axis=1, keepdims=True)
        planes[:, top : top + height] = along
        planes = transform.fft(planes, axis=1, overwrite_x=True).reshape(count, -1)
        values = xp.take(planes, xp.asarray(rows * kept + columns), axis=1)
        values.imag *= xp.asarray(np.where(mirrored, -1, 1), np.float32)
        table = xp.asarray(self.table[first : first + count])
        corners = zip(xp.asarray(self.nodes), xp.asarray(self.shares), strict=True)
        values *= sum(xp.take(table, nodes, axis=1) * shares for nodes, shares in corners)
        return values.sum(axis=0)


def reduced_wdd(
    grid: PixelGrid, scan_shape: tuple[int, int], calibration: Calibration, detail: Detail
) -> ReducedWdd:
    """The detectors depend on the geometry alone, which seldom changes between scans."""
    return _build(grid, scan_shape, calibration.model_dump_json(include=set(GEOMETRY)), detail)


@lru_cache(4)
def _build(
    grid: PixelGrid, scan_shape: tuple[int, int], geometry: str, detail: Detail
) -> ReducedWdd:
    calibration = Calibration.model_validate_json(geometry)
    frequencies = Frequencies.passed(scan_shape, calibration)
    probe, down, across = _binned(Probe.on(grid, calibration))
    reach = WINDOW_SEMIANGLES * probe.semiangle + probe.pitch
    rows, columns = probe.window(reach)
    window = np.hypot(probe.y[rows, None], probe.x[columns]) < reach
    inside, bins = np.flatnonzero(window), len(probe.y) * len(probe.x)
    make = probe.kernels_within(reach)

    def kernels(shifts: NDArray[np.float64], basis: Array | None = None) -> Array:
        def some(part: slice) -> Array:
            made = make(shifts[part]).reshape(-1, window.size).take(inside, axis=1)
            return made if basis is None else made @ basis

        return np.concatenate(each(some, spans(len(shifts), max(1, KERNEL_VALUES // bins)), np))

    # An aberrated probe's kernels are complex, and spread over more dimensions.
    count = detail.detectors * (2 if probe.terms else 1)
    sample = kernels(_spiral(2 * probe.semiangle, max(128, 2 * detail.detectors)))
    if probe.terms:
        sample = np.concatenate([sample.real, sample.imag])
    basis = _basis(kernels(np.zeros((1, 2)))[0].real, sample, count)
    spacing = min(probe.semiangle / detail.kernels_a_semiangle, _slowest_turn(probe))
    shifts, nodes, shares = _lattice(frequencies, spacing)
    on_square = np.zeros((window.size, basis.shape[1]), np.float32)
    on_square[window.ravel()] = basis
    table = np.ascontiguousarray(kernels(shifts, basis).T)
    probe = replace(probe, y=probe.y[rows], x=probe.x[columns])
    return ReducedWdd(
        frequencies, probe, down[rows], across[columns], on_square, table, nodes, shares
    )


forget_geometries = _build.cache_clear


def _binned(probe: Probe) -> tuple[Probe, NDArray[np.float32], NDArray[np.float32]]:
    """Return the probe on a coarser grid around the disc, and the matrices that bin each axis."""
    coarsest = probe.semiangle / DISC_RADIUS_BINS
    if probe.slope:  # a wide probe must fit the real-space window that a bin leaves
        coarsest = min(coarsest, np.pi / (4 * probe.slope))

    def axis(angles: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float32], float]:
        pitch = angles[1] - angles[0] if len(angles) > 1 else probe.pitch
        size = max(1, min(int(coarsest / pitch + 0.25), len(angles)))
        bins = np.arange(len(angles) // size)[:, None] == np.arange(len(angles)) // size
        centres = bins @ angles / size
        wanted = min(int(2 * GRID_SEMIANGLES * probe.semiangle / (size * pitch)), len(angles))
        count = fft.next_fast_len(max(16, wanted), real=True)
        kept = np.sort(np.argsort(np.abs(centres), kind="stable")[:count])
        return centres[kept], bins[kept].astype(np.float32), size * pitch

    (y, down, pitch_y), (x, across, pitch_x) = axis(probe.y), axis(probe.x)
    return replace(probe, y=y, x=x, pitch=(pitch_y + pitch_x) / 2), down, across


def _slowest_turn(probe: Probe) -> float:
    """Return the change of frequency, in mrad, that turns an aberrated kernel's phase by 0.2."""
    return 0.2 / probe.slope if probe.slope else np.inf


def _spiral(reach: float, count: int) -> NDArray[np.float64]:
    """Return angles over a disc, closer together near zero, where the object is strongest."""
    steps = np.arange(count) + 0.5
    radii, turns = reach * steps / count, np.pi * (np.sqrt(5) - 1) * steps
    return np.column_stack([radii * np.sin(turns), radii * np.cos(turns)])


def _lattice(
    frequencies: Frequencies, spacing: float
) -> tuple[NDArray[np.float64], NDArray[np.intp], Matrix]:
    """Return nodes at most `spacing` mrad apart, each frequency's corners, and their shares."""
    strides = np.maximum(spacing // np.hypot(*frequencies.steps.T), 1).astype(np.intp)
    cells, within = np.divmod(frequencies.orders, strides)
    offsets = np.array(list(np.ndindex(*np.minimum(strides, 2))))[:, None]
    shares = np.where(offsets, within / strides, 1 - within / strides).prod(axis=2)
    lowest = cells.min(axis=0)
    size = tuple(cells.max(axis=0) - lowest + 2)
    corners = np.ravel_multi_index(tuple((cells - lowest + offsets).T), size).T
    used = np.zeros(np.prod(size), bool)
    used[corners] = True
    orders = (np.argwhere(used.reshape(size)) + lowest) * strides
    return orders @ frequencies.steps, (used.cumsum() - 1)[corners], shares.astype(np.float32)


def _basis(first: Array, kernels: Array, count: int) -> NDArray[np.float32]:
    """Return orthonormal columns: `first`, and then those that span most of `kernels`."""
    first = first.astype(np.float64) / (np.linalg.norm(first) or 1)
    rest = kernels - np.outer(kernels @ first, first)
    power, mixtures = np.linalg.eigh(rest @ rest.T)
    strong = np.flatnonzero(power > 1e-9 * float((kernels * kernels).sum()))[::-1][: count - 1]
    leading = rest.T @ (mixtures[:, strong] / np.sqrt(power[strong]))
    return np.column_stack([first, leading]).astype(np.float32)
