"""Inpaint one sparsely sampled image: its spectrum, then a Gaussian mixture over its patches."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sparse4d._settings import BpfaSettings
from sparse4d.reconstruction._device.arrays import Array, ArrayModule, to_host
from sparse4d.reconstruction._methods.dictionary import Dictionary, check_size
from sparse4d.reconstruction._methods.inpainting.mixture import Mixture
from sparse4d.reconstruction._methods.inpainting.patches import Patches
from sparse4d.reconstruction._methods.inpainting.spectrum import band_sought, spectral_estimate
from sparse4d.reconstruction._numerics.interpolation import (
    Interpolator,
    Kernel,
    Positions,
    local_gap,
)
from sparse4d.reconstruction._numerics.slices import Indices, Progress, no_progress, part_of
from sparse4d.reconstruction._numerics.threads import single_threaded_blas

# Pairs are for one channel, and for several.
PATCH_GAPS = 10  # the side of a patch with one channel; more channels need fewer samples
FEWEST_PATCH_GAPS = 2.6  # so that a patch holds several samples
LEAST_SIDE, MOST_SIDE = 9, 63
USUAL_SIDES = (27, 21)  # the most that the atoms describe well
ATOMS = (64, 128)
OVERLAP = 3  # patches over each position, along each axis; 2 costs half a decibel
SPECTRAL_SHARE = 0.3  # the spectral estimate sees farther than a patch, and errs in other places
CROWDED_SPECTRAL_SHARE = 0.1  # where the density varies, it spreads noise over the sparse parts
# What the mixture misses at the samples is put back, unless it is mostly noise. It is in channels
# below this share of signal, and in all of them at a low dose, which the power tells.
MISFIT_SHARE, MISFIT_POWER = 0.7, 120
MISFIT_NOISE, MISFIT_NEIGHBOURS = 0.8, 12  # of the kernel that puts that misfit back


@dataclass(frozen=True)
class Sizes:
    """The user's settings, completed from the data. All tiles of one image share them."""

    patch: int
    atoms: int
    seed: int
    band_limit: float  # cycles a step
    misfit_shares: Array  # (channels,): how much of each one's misfit is put back
    crowded: bool = False  # the samples lie much closer in some places

    @classmethod
    def choose(
        cls, settings: BpfaSettings, gap: float, signal_shares: Array, band_limit: float | None
    ) -> Self:
        """`signal_shares` says for each channel how much of its variance is not noise."""
        channels = len(signal_shares)
        side = PATCH_GAPS * gap / max(1.0, float(signal_shares.sum())) ** (1 / 3)
        most = np.clip(FEWEST_PATCH_GAPS * gap, USUAL_SIDES[channels > 1], MOST_SIDE)
        patch = settings.patch or OVERLAP * round(np.clip(side, LEAST_SIDE, most) / OVERLAP)
        atoms = settings.atoms or ATOMS[channels > 1]
        check_size(atoms, patch, channels)
        limit = band_sought(band_limit, gap, channels)
        put_back = (signal_shares > MISFIT_SHARE) * signal_shares.max() ** MISFIT_POWER
        return cls(patch, atoms, settings.seed, limit, put_back)


@dataclass(frozen=True)
class Channels:
    values: Array  # (samples, channels), on the host
    positions: Positions
    shape: tuple[int, int]
    held_out: Indices

    @property
    def seen(self) -> Indices:
        return np.delete(np.arange(len(self.positions)), self.held_out)

    @property
    def nearest(self) -> Indices:
        return self.positions.round().astype(np.intp)


@dataclass(frozen=True)
class Inpainting:
    image: Array  # (channels, rows, columns)
    predicted: Array  # (channels, held out), made without those samples
    dictionaries: tuple[Dictionary, ...]


@single_threaded_blas()
def inpaint(
    samples: Channels, sizes: Sizes, xp: ArrayModule, progress: Progress = no_progress
) -> Inpainting:
    """Learn from the samples that are not held out, then estimate the image from them all."""
    rng = np.random.default_rng(sizes.seed)
    seen, held_out, nearest, shape = samples.seen, samples.held_out, samples.nearest, samples.shape
    mean = samples.values[seen].mean(axis=0, dtype=np.float64)
    unit = float((samples.values[seen] - mean).std())
    values = ((samples.values - mean) / (unit or 1)).astype(np.float32)
    gap, limit = local_gap(nearest[seen], shape), sizes.band_limit
    rough = spectral_estimate(
        values[seen], samples.positions[seen], shape, gap, limit, part_of(progress, 0, 0.4)
    )
    # Patches lie on the grid, so each sample goes there, along the slope of the rough estimate.
    carried = np.zeros_like(values)
    if not np.array_equal(nearest, samples.positions):
        carried = rough.at(nearest) - rough.at(samples.positions)
    values += carried

    smooth_steps = max(1, min(gap / 2, 0.55 / limit))  # about the band's Nyquist step
    patches = Patches(sizes.patch, smooth_steps, nearest[seen], shape, xp)
    grid, start = patches.grid(OVERLAP, rng), rough.image()
    # Samples that are all alike leave no patches to learn from, and any will do.
    examples = start if start.max() > 1e-6 else start + 1
    mixture = Mixture(patches, grid, examples, sizes.atoms, rng)
    progress(0.6)
    values, carried, start = (xp.asarray(array) for array in (values, carried, start))
    late = np.isin(np.arange(len(values)), held_out)
    without, codes = mixture.features(values, rough.noise_sd, patches.covering(grid, nearest), late)
    progress(0.9)
    share = CROWDED_SPECTRAL_SHARE if sizes.crowded else SPECTRAL_SHARE
    image = patches.blend(mixture.axes, codes * (1 - share), grid)
    image += share * start.transpose(2, 0, 1)
    predicted = (1 - share) * patches.blend_at(mixture.atoms, without, grid, nearest[held_out])
    predicted += share * start[*nearest[held_out].T] - carried[held_out]

    if len(strong := np.flatnonzero(sizes.misfit_shares > 0.1)):
        misfit = (values - image[:, *nearest.T].T) * xp.asarray(sizes.misfit_shares, "f4")
        kernel = Kernel(gap, MISFIT_NOISE, MISFIT_NEIGHBOURS, gap)
        image[strong] += Interpolator.on_grid(nearest, shape, kernel, xp)(misfit[:, strong])
    image *= unit
    level = xp.asarray(mean, np.float32)
    image += level[:, None, None]
    predicted = (predicted * unit + level).T
    return Inpainting(image, predicted, (_dictionary(mixture, sizes, unit, rough.noise_sd),))


def _dictionary(mixture: Mixture, sizes: Sizes, unit: float, noise_sd: float) -> Dictionary:
    """Every patch uses every atom. Those that the image has no variety for are zero."""
    atoms = to_host(mixture.atoms).transpose(2, 0, 1)
    lengths = np.sqrt(np.einsum("kpc,kpc->k", atoms, atoms))
    shapes = np.zeros((sizes.atoms, *atoms.shape[1:]), np.float32)
    usage, weight_sd = np.zeros((2, sizes.atoms), np.float32)
    found = slice(len(atoms))
    shapes[found], usage[found] = atoms / lengths[:, None, None], 1
    weight_sd[found] = unit * lengths * mixture.weight_sd
    shapes = shapes.reshape(sizes.atoms, sizes.patch, sizes.patch, -1)
    return Dictionary(shapes, usage, weight_sd, unit * noise_sd)
