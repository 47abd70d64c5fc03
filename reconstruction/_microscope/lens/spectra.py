"""Each bright-field pixel's transform over the visited positions, with nothing filled in.

Angles and scan frequencies are x + iy in semi-angles, and places are in wavelengths over the
semi-angle. All but the binning of the frames is done on the host, on a few MB.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from sparse4d._readout import Axis, PixelGrid
from sparse4d.reconstruction._device import Array, module_of
from sparse4d.reconstruction._numerics.phasors import phasors

Complex = NDArray[np.complex64]
Floats = NDArray[np.float32]

MOST_BINS_A_RADIUS = 11
FREQUENCIES = 192
HIGHEST_FREQUENCY = 1.6  # the aperture passes 2, but the source's size leaves nothing there
COMPONENTS, SEARCHED_COMPONENTS = 32, 8
MOST_CELLS_A_SIDE = 384


@dataclass(frozen=True, eq=False)
class DiscBins:
    """The bright-field disc, binned until it has a few hundred pixels at most."""

    down: Floats
    across: Floats
    inside: NDArray[np.bool_]
    angles: Complex
    """Of the bins `inside`, on the detector's axes."""
    pitch: float

    @classmethod
    def on(cls, grid: PixelGrid, centre: tuple[float, float], radius_px: float) -> Self:
        step = (grid.rows.step + grid.columns.step) / 2
        size = int(np.ceil(radius_px / step / MOST_BINS_A_RADIUS))

        def binned(axis: Axis, middle: float) -> tuple[Floats, NDArray[np.float64]]:
            bins = np.arange(axis.count // size)[:, None] == np.arange(axis.count) // size
            angles = (bins @ axis.centres / size - middle) / radius_px
            return bins[np.abs(angles) < 1].astype(np.float32), angles[np.abs(angles) < 1]

        (down, y), (across, x) = binned(grid.rows, centre[0]), binned(grid.columns, centre[1])
        angles = (x + 1j * y[:, None]).astype(np.complex64)
        inside = np.abs(angles) < 1
        return cls(down, across, inside, angles[inside], size * step / radius_px)

    def read(self, frames: Array) -> Array:
        """Turn frames (n, pixels) into (n, bins)."""
        xp, (rows, columns) = module_of(frames), (self.down.shape[1], self.across.shape[1])
        if self.down.sum() <= len(self.down):  # each bin is one pixel
            pixels = self.down.argmax(axis=1)[:, None] * columns + self.across.argmax(axis=1)
            return xp.take(frames, xp.asarray(pixels[self.inside]), axis=1)
        lines = xp.asarray(self.down) @ frames.reshape(-1, rows, columns)
        bins = (lines.reshape(-1, columns) @ xp.asarray(self.across.T)).reshape(len(frames), -1)
        return xp.take(bins, xp.asarray(np.flatnonzero(self.inside)), axis=1)


@dataclass(frozen=True, eq=False)
class Components:
    """The leading patterns of the frames, the strongest first."""

    ways: Floats
    """(bins, components)"""
    power: Floats
    """Over that of the noise, and so at least one."""

    @classmethod
    def of(cls, contrast: Floats) -> Self:
        power, ways = np.linalg.eigh((contrast.T @ contrast).astype(np.float64))
        power = np.maximum(power / max(float(np.median(power)), 1e-4 * power[-1]), 1)
        leading = slice(-1, -1 - COMPONENTS, -1)
        return cls(ways[:, leading].astype(np.float32), power[leading].astype(np.float32))


@dataclass(frozen=True, eq=False)
class Spectra:
    disc: DiscBins
    lit: Floats
    """(bins,): the mean frame's amplitude, which is about one."""
    frequencies: Complex
    """The strongest first, on the scan's axes, and from one half of the plane."""
    values: Complex
    """(frequencies, bins)"""
    damped: Components | None = None

    def whitened(self, components: Components) -> Self:
        """Sparse positions alias the strong patterns onto every frequency, as a coloured noise."""
        spectra = replace(self, damped=components)
        return replace(spectra, values=spectra.like_values(self.values))

    def like_values(self, values: Complex) -> Complex:
        """Whiten a model (..., bins), if the data are."""
        if self.damped is None:
            return values
        ways, rows = self.damped.ways, values.reshape(-1, values.shape[-1])
        taken = ways * (1 - self.damped.power**-0.5)
        return values - (rows @ ways @ taken.T).reshape(values.shape)

    def at(self, rows: NDArray[np.intp]) -> Self:
        return replace(self, frequencies=self.frequencies[rows], values=self.values[rows])

    def adding(self, contrast: Floats, places: NDArray[Any]) -> Self:
        """Return them with the frames' `contrast` at `places` (x + iy) taken in."""
        phases = _phases(self.frequencies, places)
        real, imaginary = np.cos(phases) @ contrast, np.sin(phases, out=phases) @ contrast
        return replace(self, values=self.values + real - np.complex64(1j) * imaginary)


def waves(frequencies: Complex, places: NDArray[Any]) -> Complex:
    """Return (frequencies, places)."""
    return np.asarray(phasors(_phases(frequencies, places)))


def _phases(frequencies: Complex, places: NDArray[Any]) -> Floats:
    turns = np.column_stack([frequencies.real, frequencies.imag]) * np.float32(2 * np.pi)
    return np.asarray(turns @ np.array([places.real, places.imag], np.float32))


def contrast_of(counts: Floats) -> tuple[Floats, Floats]:
    """Return the frames' contrast, over a noise that is alike in all bins, and `Spectra.lit`.

    A weak phase object only moves electrons about within the disc. So each frame loses its share
    of the mean frame, and a flickering source goes with it.
    """
    mean = counts.mean(axis=0)
    typical = float(np.median(mean))
    lit = np.sqrt(np.maximum(mean / typical, 0.05))
    contrast = counts - np.outer(counts.sum(axis=1) / mean.sum(), mean)
    return contrast / (typical * lit), lit


def strongest_frequencies(
    contrast: Floats, components: Components, places: NDArray[Any], step: float, pitch: float
) -> Complex:
    """Search the leading components of the frames, on a grid that holds the whole field."""
    weights = components.ways * np.sqrt(components.power - 1) / components.power
    scores = contrast @ weights[:, :SEARCHED_COMPONENTS]
    cell = max(step, 0.25)
    offsets = np.array([places.imag - places.imag.min(), places.real - places.real.min()])
    cell = max(cell, offsets.max() / MOST_CELLS_A_SIDE)
    cells = np.rint(offsets / cell).astype(np.intp)
    shape = [fft.next_fast_len(int(side) + 1) for side in cells.max(axis=1)]
    flat = cells[0] * shape[1] + cells[1]
    images = np.array([np.bincount(flat, s, shape[0] * shape[1]) for s in scores.T], np.float32)
    strength = (np.abs(fft.rfft2(images.reshape(-1, *shape))) ** 2).sum(axis=0)
    y, x = fft.fftfreq(shape[0], cell)[:, None], fft.rfftfreq(shape[1], cell)
    size = np.hypot(y, x)
    # On the grid's last line a frequency cannot be told from its opposite.
    usable = (size < HIGHEST_FREQUENCY) & (np.maximum(np.abs(y), x) < 0.49 / cell)
    usable &= (size > min(pitch / 2, 0.1 / cell)) & ((x > 0) | (y > 0))
    chosen = (x + 1j * y)[usable][np.argsort(-strength[usable], kind="stable")[:FREQUENCIES]]
    return np.asarray(chosen, np.complex64)
