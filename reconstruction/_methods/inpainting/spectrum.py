"""A first estimate of the whole image, from which BPFA takes its first atoms.

This is approximate message passing. The samples' residual, spread over the grid, looks like the
estimate's error plus white noise of known covariance, so a Wiener filter can be learned from it
and applied in turn. The filter is fitted in small squares of the frequency plane, where the
channels move together in a few ways; within a square it favours peaks, if there is a lattice.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from sparse4d.reconstruction._device.arrays import (
    Array,
    ArrayModule,
    module_of,
    scipy_module,
    to_host,
)
from sparse4d.reconstruction._numerics.slices import Indices, Progress, spans
from sparse4d.reconstruction._numerics.threads import each

STEPS = 10
PACE = 0.7
OVERSHOOT = 0.15  # a rise in the log of the residual's variance that halves the pace
MARGIN = 16  # keeps opposite edges of the scan apart
SQUARE = 8  # frequencies a side
PEAK_POWER = 1.7  # over the noise; below it a frequency is treated like the rest of its square
DIFFUSE_GAIN = 0.3
MOST_FEEDBACK = 0.9
DENSITY_GAPS = 3.0
ALIAS_LIKENESS = 0.35
MOST_ALIASES = 256
CHANNELS_AT_ONCE = 4
SQUARES_AT_ONCE = 48


@dataclass(frozen=True)
class Estimate:
    image: Array  # (rows, columns, channels)
    noise_sd: float


class _Band:
    """The frequencies up to `limit` cycles a step, as (squares, channels, frequencies).

    Those that lie nearer to one of the `aliases` (n, 2) than to zero are left empty.
    """

    def __init__(
        self, shape: tuple[int, int], limit: float, aliases: Array, xp: ArrayModule
    ) -> None:
        unit = 2 * SQUARE
        self.size = [unit * fft.next_fast_len(-(-(n + MARGIN) // unit), True) for n in shape]
        self.down, self.across = (int(np.ceil(min(limit, 0.5) * n / SQUARE)) for n in self.size)
        rows = np.arange(-self.down * SQUARE, self.down * SQUARE)
        y, x = rows[:, None] / self.size[0], np.arange(self.across * SQUARE) / self.size[1]
        resolved = np.ones((len(y), len(x)), np.float32)
        for down, across in aliases:
            resolved *= np.abs(y * down + x * across) < 0.499 * (down**2 + across**2)
        self.rows, self.resolved = xp.asarray(rows % self.size[0]), xp.asarray(resolved)
        self.shape, self.xp, self.fft = shape, xp, scipy_module(xp, "fft")

    def forward(self, values: Array, at: tuple[Array, Array]) -> Array:
        """Transform images that are zero but for `values` (channels, samples)."""
        images = self.xp.zeros((len(values), self.shape[0], self.size[1]), np.float32)
        images[:, at[0], at[1]] = values
        along = self.fft.rfft(images)[..., : self.across * SQUARE]
        plane = self.fft.fft(along, self.size[0], axis=1)[:, self.rows] * self.resolved
        squares = plane.reshape(len(values), 2 * self.down, SQUARE, self.across, SQUARE)
        return squares.transpose(1, 3, 0, 2, 4).reshape(-1, len(values), SQUARE**2)

    def inverse(self, squares: Array) -> Array:
        channels, width = squares.shape[1], self.across * SQUARE
        squares = squares.reshape(2 * self.down, self.across, channels, SQUARE, SQUARE)
        plane = self.xp.zeros((channels, self.size[0], width), np.complex64)
        plane[:, self.rows] = squares.transpose(2, 0, 3, 1, 4).reshape(channels, -1, width)
        along = self.fft.ifft(plane, axis=1)[:, : self.shape[0]]
        along[..., 0].imag = 0  # SciPy ignores it, but cuFFT does not
        return self.fft.irfft(along, self.size[1])[..., : self.shape[1]]


def first_estimate(
    values: Array,
    positions: Indices,
    shape: tuple[int, int],
    gap: float,
    limit: float,
    progress: Progress,
) -> Estimate:
    """Estimate the image behind `values` (samples, channels), which have mean zero."""
    xp, (count, channels) = module_of(values), values.shape
    band = _Band(shape, limit, _aliases(positions, shape, gap), xp)
    measured = xp.ascontiguousarray(values.T)
    at = xp.asarray(positions[:, 0]), xp.asarray(positions[:, 1])
    area = _area_per_sample(positions, shape, gap)
    weight = xp.asarray(area, np.float32)
    padding = float(np.prod(band.size) / area.sum())
    groups = spans(channels, CHANNELS_AT_ONCE)

    def transformed(spread: Array) -> Array:
        return xp.concatenate(each(lambda part: band.forward(spread[part], at), groups, xp), axis=1)

    def sampled(squares: Array) -> Array:
        return xp.concatenate(each(lambda part: band.inverse(squares[:, part])[:, *at], groups, xp))

    spectrum = xp.zeros((2 * band.down * band.across, channels, SQUARE**2), np.complex64)
    residual, pace = measured, PACE
    lowest, sound = np.inf, (spectrum, residual)
    for step in range(STEPS):
        level = float(xp.log((residual * residual).sum(axis=1) + 1e-20).mean())
        if level < lowest + OVERSHOOT:
            lowest, sound = min(level, lowest), (spectrum, residual)
        else:
            (spectrum, residual), pace = sound, pace / 2
        spread = residual * weight
        noise = to_host(spread @ spread.T).astype(np.float64)
        cleaned, freedom = _wiener(spectrum + transformed(spread), noise, padding, count)
        # `freedom` cancels what the filter took from each sample itself.
        residual = residual + pace * (measured - sampled(cleaned) + freedom @ residual - residual)
        spectrum = spectrum + pace * (cleaned - spectrum)
        progress((step + 1) / STEPS)
    images = xp.concatenate(each(lambda group: band.inverse(cleaned[:, group]), groups, xp))
    # The noise lies between the misfit and `residual`, which is as if each sample were left out.
    misfit = measured - images[:, *at]
    noise_sd = float((misfit * misfit).mean() * (residual * residual).mean()) ** 0.25
    return Estimate(xp.ascontiguousarray(images.transpose(1, 2, 0)), noise_sd)


def _area_per_sample(positions: Indices, shape: tuple[int, int], gap: float) -> Array:
    """Return how much of the scan each sample stands for, in positions."""
    cell = max(1, int(gap))
    cells, size = (positions // cell).T, [-(-side // cell) for side in shape]
    counts = np.bincount(cells[0] * size[1] + cells[1], minlength=size[0] * size[1])
    density = ndimage.gaussian_filter(counts.reshape(size) * 1.0, DENSITY_GAPS * gap / cell)
    return np.prod(shape) / np.prod(size) / density[cells[0], cells[1]]


def _aliases(positions: Indices, shape: tuple[int, int], gap: float) -> Array:
    """Return the lowest frequencies (n, 2) that samples in rows or on a grid confuse with zero."""
    size = [fft.next_fast_len(2 * side, True) for side in shape]
    mask = np.zeros(shape, np.float32)
    mask[tuple(positions.T)] = 1
    likeness = np.abs(fft.rfft2(mask, size))
    rows, columns = np.nonzero(
        likeness > max(ALIAS_LIKENESS * len(positions), 4 * len(positions) ** 0.5)
    )
    found = np.column_stack([fft.fftfreq(size[0])[rows], columns / size[1]])
    # The outline of the sampled region makes the peak at zero wide.
    width = np.maximum(2 / (np.ptp(positions, axis=0) + 1), 0.1 / gap)
    found = found[(np.abs(found) > width).any(axis=1)]
    return found[np.argsort(np.hypot(*found.T), kind="stable")[:MOST_ALIASES]]


def _neighbourhood() -> Array:
    """Return the matrix that averages each frequency of a square with those around it."""
    along = ndimage.gaussian_filter1d(np.eye(SQUARE), 1.0)
    return np.kron(along, along).astype(np.float32)


_NEIGHBOURHOOD = _neighbourhood()


def _wiener(noisy: Array, noise: Array, padding: float, samples: int) -> tuple[Array, Array]:
    """Return the filtered squares, and the share of each sample that the filter passes.

    The plane holds `padding` frequencies for each one that is independent.
    """
    xp, (squares, channels, size) = module_of(noisy), noisy.shape
    noise = noise + np.diag(1e-4 * np.diag(noise) + 1e-8 * np.trace(noise) + 1e-20)
    colour = np.linalg.cholesky(noise)
    whiten = np.linalg.inv(colour)
    forth, back = xp.asarray(whiten, np.float32), xp.asarray(colour, np.float32)
    nearby = xp.asarray(_NEIGHBOURHOOD)
    own_share = xp.asarray(np.minimum(np.diag(_NEIGHBOURHOOD) * padding, 1))
    # The most power that noise alone gives any direction.
    edge = (1 + ((channels + min(padding, 2)) / size) ** 0.5) ** 2

    def clean(part: slice) -> tuple[Array, Array]:
        white = (forth @ noisy[part].view(np.float32)).view(np.complex64)
        power, ways = xp.linalg.eigh(white @ white.conj().transpose(0, 2, 1) / size)
        amounts = ways.conj().transpose(0, 2, 1) @ white
        doubt = (edge / xp.maximum(power, edge))[..., None]
        own = amounts.real**2 + amounts.imag**2 + 1e-12
        local = (own.reshape(-1, size) @ nearby).reshape(own.shape)
        peak = 1 - PEAK_POWER * xp.maximum(edge * doubt**4, 1) / local
        gain = xp.maximum(peak, xp.minimum(1 - doubt, DIFFUSE_GAIN))
        # The gains and the directions were fitted to these values too, which costs freedom.
        for_peaks = (1 - gain) * own / local * own_share
        for_square = doubt * ((doubt < 1) & (doubt > 1 - DIFFUSE_GAIN)) * (padding / size)
        passed = (gain + xp.where(gain == peak, for_peaks, for_square)).sum(axis=2)
        turned = ((gain * own).sum(axis=2) / own.sum(axis=2)).sum() * (1 - 1 / channels)
        scaled = (ways * passed[:, None]).transpose(1, 0, 2).reshape(channels, -1)
        freedom = (scaled @ ways.conj().transpose(0, 2, 1).reshape(-1, channels)).real
        cleaned = back @ (ways @ (gain * amounts)).view(np.float32)
        return cleaned.view(np.complex64), freedom / padding + turned * xp.eye(channels)

    parts = each(clean, spans(squares, SQUARES_AT_ONCE * max(1, 16 // channels)), xp)
    shares, ways = np.linalg.eigh(to_host(sum(part[1] for part in parts)) * (2 / samples))
    freedom = colour @ (ways * np.minimum(shares, MOST_FEEDBACK)) @ ways.T @ whiten
    return xp.concatenate([part[0] for part in parts]), xp.asarray(freedom, np.float32)
