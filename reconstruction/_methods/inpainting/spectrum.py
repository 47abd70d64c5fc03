"""An estimate of the whole image from its spectrum, by approximate message passing.

The samples' residual, spread over the grid, looks like the estimate's error plus white noise of
known covariance, so a Wiener filter can be learned from it and applied in turn. The filter is
fitted in small squares of the frequency plane, where the channels move together in a few ways;
within a square it favours peaks, if there is a lattice.

It runs on the host even beside a GPU. The band is a megabyte or so, and each step is a chain of
small products and factorisations that needs the step before.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from sparse4d._footprint import footprint
from sparse4d.reconstruction._device.arrays import Array
from sparse4d.reconstruction._methods.inpainting.band import SQUARE, Band
from sparse4d.reconstruction._numerics.interpolation import Positions
from sparse4d.reconstruction._numerics.slices import Progress, spans
from sparse4d.reconstruction._numerics.threads import each

FINEST_CYCLES_A_GAP = (2.0, 0.75)  # sought in one channel, and in several
STEPS = (7, 10)  # likewise; more gain about a tenth of a decibel
PACE = 0.85  # the share of each step that is taken; whole steps oscillate
OVERSHOOT = 0.15  # a rise in the log of the residual's variance that halves the pace
WAYS = 10  # in a square; weaker ones hold little but noise
PEAK_POWER = 1.7  # over the noise; below it a frequency is treated like the rest of its square
DIFFUSE_GAIN = 0.3  # the most for what is no peak, which the samples can only roughly settle
MOST_FEEDBACK = 0.9  # at one the residual would never shrink
DENSITY_GAPS = 3.0  # the samples' density is averaged over this distance
ALIAS_LIKENESS = 0.35  # of the mask with itself at a frequency; random masks stay far below
MOST_ALIASES = 256  # the lowest ones fence off the rest
VALUES_AT_ONCE = 50_000  # smaller pieces spend their time in Python


@dataclass(frozen=True)
class Estimate:
    band: Band
    spectrum: Array
    noise_sd: float

    def image(self) -> Array:
        """Return (rows, columns, channels)."""
        return np.ascontiguousarray(self.band.image(self.spectrum))

    def at(self, points: Positions) -> Array:
        """Return (points, channels)."""
        return self.band.sample(self.spectrum, self.band.gridding(points))


def band_sought(band_limit: float | None, gap: float, channels: int) -> float:
    """Return the finest detail to look for, in cycles a step, given the probe's `band_limit`."""
    # Optics that are declared wrongly must not blur what the samples resolve by themselves.
    return min(max(band_limit or 0.5, 0.5 / gap), FINEST_CYCLES_A_GAP[channels > 1] / gap, 0.5)


def spectral_estimate(
    values: Array,
    positions: Positions,
    shape: tuple[int, int],
    gap: float,
    limit: float,
    progress: Progress,
) -> Estimate:
    """Estimate the image behind `values` (samples, channels), which have mean zero."""
    count, channels = values.shape
    nearest = np.clip(positions.round(), 0, np.subtract(shape, 1)).astype(np.intp)
    area = _area_per_sample(nearest, shape, gap)
    band = Band(shape, limit, _aliases(nearest, area / area.mean(), shape, gap))
    gridding, weight = band.gridding(positions), area[:, None].astype(np.float32)
    wiener = _Wiener(float(np.prod(band.period) / area.sum()), count)
    spectrum = np.zeros((2 * band.down * band.across, SQUARE**2, channels), np.complex64)
    residual, pace = values, PACE
    lowest, steps = np.inf, STEPS[channels > 1]
    for step in range(steps):
        spread, power = residual * weight, np.einsum("sc,sc->c", residual, residual)
        noise = (spread.T @ spread).astype(np.float64)
        level = float(np.log(power + 1e-20).mean())
        if not step or level < lowest + OVERSHOOT:
            lowest, sound = min(level, lowest), (spectrum, residual, spread, noise)
        else:
            (spectrum, residual, spread, noise), pace = sound, pace / 2
        cleaned, freedom = wiener(spectrum + band.transform(spread, gridding), noise)
        misfit = values - band.sample(cleaned, gridding)
        # `freedom` cancels what the filter took from each sample itself.
        residual = residual + pace * (misfit + residual @ freedom - residual)
        spectrum = spectrum + pace * (cleaned - spectrum)
        progress((step + 1) / steps)
    # The noise lies between the misfit and `residual`, which is as if each sample were left out.
    noise_sd = float((misfit * misfit).mean() * (residual * residual).mean()) ** 0.25
    return Estimate(band, cleaned, noise_sd)


def _area_per_sample(positions: Positions, shape: tuple[int, int], gap: float) -> Array:
    """Return how much of the scan each sample stands for, in positions."""
    cell = max(1, int(gap))
    cells, size = (positions // cell).T, [-(-side // cell) for side in shape]
    counts = np.bincount(cells[0] * size[1] + cells[1], minlength=size[0] * size[1])
    density = ndimage.gaussian_filter(counts.reshape(size) * 1.0, DENSITY_GAPS * gap / cell)
    return np.prod(shape) / np.prod(size) / density[cells[0], cells[1]]


def _aliases(positions: Positions, weights: Array, shape: tuple[int, int], gap: float) -> Array:
    """Return the lowest frequencies (n, 2) that samples in rows or on a grid confuse with zero.

    The `weights` even out their density, or a crowded strip would pass for such a row.
    """
    size = [fft.next_fast_len(2 * side, True) for side in shape]
    mask = np.zeros(shape, np.float32)
    mask[tuple(positions.T)] = weights
    if (outline := footprint(positions, shape)) is not None:  # a strip or two patches are no grid
        mask -= outline * np.float32(mask.sum() / outline.sum())
    likeness = np.abs(fft.rfft2(mask, size))
    rows, columns = np.nonzero(
        likeness > max(ALIAS_LIKENESS * len(positions), 4 * np.linalg.norm(weights))
    )
    found = np.column_stack([fft.fftfreq(size[0])[rows], columns / size[1]])
    # The outline of the sampled region makes the peak at zero wide.
    width = np.maximum(2 / (np.ptp(positions, axis=0) + 1), 0.1 / gap)
    found = found[(np.abs(found) > width).any(axis=1)]
    return found[np.argsort(np.hypot(*found.T), kind="stable")[:MOST_ALIASES]]


class _Wiener:
    """The filter. The plane holds `padding` frequencies for each one that is independent."""

    def __init__(self, padding: float, samples: int) -> None:
        along = ndimage.gaussian_filter1d(np.eye(SQUARE), 1.0)
        self._nearby = np.kron(along, along).astype(np.float32)
        self._own_share = np.minimum(np.diag(self._nearby) * padding, 1)
        self._padding, self._samples = padding, samples
        self._amounts: dict[int, Array] = {}

    def __call__(self, noisy: Array, noise: Array) -> tuple[Array, Array]:
        """Return the filtered squares, and the share of each sample that the filter passes."""
        padding, (squares, size, channels) = self._padding, noisy.shape
        noise = noise + np.diag(1e-4 * np.diag(noise) + 1e-8 * np.trace(noise) + 1e-20)
        colour = np.linalg.cholesky(noise)
        whiten = np.linalg.inv(colour)
        # The most power that noise alone gives any direction.
        edge = (1 + ((channels + min(padding, 2)) / size) ** 0.5) ** 2
        forth, back = whiten.T.astype(np.complex64), colour.T.astype(np.complex64)

        def clean(part: slice) -> tuple[Array, Array]:
            white = _times(noisy[part].reshape(-1, channels), forth).reshape(-1, size, channels)
            white = white.transpose(0, 2, 1)
            ways = _ways(white, self._amounts.get(part.start))
            onto_ways = _adjoint(ways)
            self._amounts[part.start] = amounts = _times(onto_ways, white)
            own = amounts.real**2 + amounts.imag**2 + 1e-12
            power = own.mean(axis=2, keepdims=True)
            doubt = edge / np.maximum(power, edge)
            local = (own.reshape(-1, size) @ self._nearby).reshape(own.shape)
            peak = 1 - PEAK_POWER * np.maximum(edge * doubt**4, 1) / local
            gain = np.maximum(peak, np.minimum(1 - doubt, DIFFUSE_GAIN))
            # The gains and the directions were fitted to these values too, which costs freedom.
            for_peaks = (1 - gain) * own / local * self._own_share
            for_square = doubt * ((doubt < 1) & (doubt > 1 - DIFFUSE_GAIN)) * (padding / size)
            passed = (gain + np.where(gain == peak, for_peaks, for_square)).sum(axis=2)
            scaled = (ways * passed[:, None]).transpose(1, 0, 2).reshape(channels, -1)
            freedom = (scaled @ onto_ways.reshape(-1, channels)).real
            coloured = ways.transpose(0, 2, 1).reshape(-1, channels) @ back
            cleaned = _times(
                (gain * amounts).transpose(0, 2, 1), coloured.reshape(len(own), -1, channels)
            )
            return cleaned, np.append(freedom, (gain * own / power).sum())

        at_once = -(-squares // max(1, noisy.size // VALUES_AT_ONCE))
        cleaned, costs = zip(*each(clean, spans(squares, at_once), np), strict=True)
        both = np.sum(costs, axis=0)
        turned = both[-1] * (1 - 1 / channels) / size
        freedom = both[:-1].reshape(channels, -1) / padding + turned * np.eye(channels)
        shares, axes = np.linalg.eigh(freedom * (2 / self._samples))
        freedom = colour @ (axes * np.minimum(shares, MOST_FEEDBACK)) @ axes.T @ whiten
        return np.concatenate(cleaned), freedom.T.astype(np.float32)


def _ways(white: Array, earlier: Array | None) -> Array:
    """Return each square's strongest directions, by one power step from `earlier` amounts."""
    if white.shape[1] == 1:
        return np.ones((len(white), 1, 1), np.complex64)
    if earlier is None or white.shape[1] <= WAYS:
        return np.linalg.eigh(white @ _adjoint(white))[1][..., -WAYS:]
    span = np.linalg.qr(white @ _adjoint(earlier))[0]
    within = _adjoint(span) @ white
    return span @ np.linalg.eigh(within @ _adjoint(within))[1]


def _times(first: Array, second: Array) -> Array:
    """Return `first @ second`, which is slow for the single channel of a plain image."""
    return first * second if first.shape[-1] == 1 else first @ second


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().transpose(0, 2, 1)
