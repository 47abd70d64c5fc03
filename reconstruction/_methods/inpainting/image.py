"""BPFA inpainting of one sparsely sampled image with any number of channels."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sparse4d._errors import InputError
from sparse4d._settings import BpfaSettings
from sparse4d.reconstruction._device.arrays import Array, module_of
from sparse4d.reconstruction._methods.inpainting.bpfa import Bpfa, likely_usage
from sparse4d.reconstruction._methods.inpainting.mixture import Mixture
from sparse4d.reconstruction._methods.inpainting.model import Model
from sparse4d.reconstruction._methods.inpainting.patches import Patches
from sparse4d.reconstruction._methods.inpainting.spectrum import first_estimate
from sparse4d.reconstruction._numerics.interpolation import local_gap
from sparse4d.reconstruction._numerics.linear import orthonormal, principal_axes
from sparse4d.reconstruction._numerics.slices import Indices, Progress, no_progress, part_of, spans
from sparse4d.reconstruction._numerics.threads import single_threaded_blas

PATCH_GAPS = 10  # the side of a patch with one channel; more channels need fewer samples
FEWEST_PATCH_GAPS = 2.6
LEAST_SIDE, MOST_SIDE = 9, 63
USUAL_SIDES = (27, 21)  # the most that the atoms describe well, in one channel and in several
OVERLAP = 3  # patches over each position, along each axis
FIRST_RATE, RATE_DECAY = 0.4, 0.51  # stochastic EM converges for a decay above one half
FIRST_STRENGTH = 2.0  # the first estimate is smoother than the truth, so its atoms are too weak
FINEST_CYCLES_A_GAP = (2.0, 0.75)  # sought in one channel, and in several
FIRST_EXAMPLES = 1200
FIRST_USAGE = 0.99
START_SHARE = 0.3  # the first estimate sees farther than a patch, and errs in other places
MOST_DICTIONARY_VALUES = 1 << 25


@dataclass(frozen=True)
class Plan:
    """The user's settings, completed from the data. All runs of one recovery share it."""

    patch: int
    atoms: int
    batch_size: int
    epochs: int
    settings: BpfaSettings
    band_limit: float  # cycles a step
    refined: bool  # False gives the published method: one dictionary and nothing else

    @classmethod
    def choose(
        cls,
        settings: BpfaSettings,
        gap: float,
        signal_shares: Array,
        band_limit: float | None,
        refined: bool,
    ) -> Self:
        """`signal_shares` says for each channel how much of its variance is not noise."""
        channels = len(signal_shares)
        side = PATCH_GAPS * gap / max(1.0, float(signal_shares.sum())) ** (1 / 3)
        most = np.clip(FEWEST_PATCH_GAPS * gap, USUAL_SIDES[channels > 1], MOST_SIDE)
        patch = settings.patch or OVERLAP * round(np.clip(side, LEAST_SIDE, most) / OVERLAP)
        atoms = settings.atoms or (64 if channels == 1 else 128)
        if patch**2 * channels * atoms > MOST_DICTIONARY_VALUES:
            raise InputError(
                f"{atoms} atoms of {patch}x{patch} in {channels} channels are more than the "
                f"limit of {MOST_DICTIONARY_VALUES:,} values; lower patch or atoms"
            )
        reach = FINEST_CYCLES_A_GAP[channels > 1]
        # Optics that are declared wrongly must not blur what the samples resolve by themselves.
        limit = min(max(band_limit or 0.5, 0.5 / gap), reach / gap, 0.5)
        batch_size, epochs = settings.batch_size or 256, settings.epochs or 1
        return cls(patch, atoms, batch_size, epochs, settings, limit, refined)


@dataclass(frozen=True)
class Samples:
    values: Array  # (samples, channels)
    positions: Indices
    shape: tuple[int, int]
    held_out: Indices

    @property
    def seen(self) -> Indices:
        return np.delete(np.arange(len(self.positions)), self.held_out)


@dataclass(frozen=True)
class Inpainting:
    image: Array  # (channels, rows, columns)
    predicted: Array  # (channels, held out), made without those samples
    models: tuple[Model, ...]


@single_threaded_blas()
def inpaint(samples: Samples, plan: Plan, progress: Progress = no_progress) -> Inpainting:
    """Learn from the samples that are not held out, then estimate the image from them all."""
    xp, rng = module_of(samples.values), np.random.default_rng(plan.settings.seed)
    seen, shape = xp.asarray(samples.seen), samples.shape
    mean = samples.values[seen].mean(axis=0, dtype=np.float64)
    unit = float((samples.values[seen] - mean).std()) or 1.0
    values = ((samples.values - mean) / unit).astype(np.float32)
    positions = samples.positions[samples.seen]
    gap = local_gap(positions, shape)
    start = first_estimate(
        values[seen], positions, shape, gap, plan.band_limit, part_of(progress, 0, 0.4)
    )
    smooth_steps = max(1, min(gap / 2, 0.55 / plan.band_limit))  # about the band's Nyquist step
    patches = Patches(plan.patch, smooth_steps, positions, shape, xp)

    atoms = _first_atoms(patches, start.image, plan.atoms, rng)
    usage = likely_usage(atoms, gap**-2, start.noise_sd, FIRST_USAGE)
    engine = Bpfa(atoms, usage, start.noise_sd, plan.settings, rng)
    _train(engine, patches, values[seen], plan, part_of(progress, 0.45, 0.6))

    mixture = Mixture(engine, patches, start.image, gap**-2) if plan.refined else None

    # Patches that hold a held-out sample are coded twice: with it, and without.
    grid = patches.grid(OVERLAP, rng)
    index = patches.index(grid.corners, samples.positions)
    is_held_out = np.isin(np.arange(len(values) + 1), samples.held_out)[index]
    twice = np.flatnonzero(is_held_out.any(axis=1))
    once, index = len(index), np.vstack([index, np.where(is_held_out[twice], -1, index[twice])])
    if mixture:
        corners = np.vstack([grid.corners, grid.corners[twice]])
        atoms, codes = mixture.atoms, mixture.code(corners, xp.asarray(index), values)
    else:
        atoms, codes = engine.atoms, engine.code(xp.asarray(index), values)
    progress(0.9)
    image = patches.blend(atoms, codes[:once], grid)
    codes[xp.asarray(twice)] = codes[once:]
    targets = samples.positions[samples.held_out]
    predicted = patches.blend_at(atoms, codes[:once], grid, targets)

    def finished(estimate: Array, first: Array) -> Array:
        share = START_SHARE * plan.refined
        estimate *= (1 - share) * unit
        estimate += first * (share * unit) + mean.astype(np.float32)
        return xp.ascontiguousarray(xp.moveaxis(estimate, -1, 0))

    predicted = finished(predicted, start.image[tuple(xp.asarray(targets.T))])
    return Inpainting(finished(image, start.image), predicted, (engine.model(unit),))


def _first_atoms(patches: Patches, image: Array, count: int, rng: np.random.Generator) -> Array:
    """Return the principal patches of `image`, and faint random ones if those are too few."""
    xp = patches.xp
    examples = patches.cut(image, patches.random(FIRST_EXAMPLES, rng))
    atoms = examples[:count].T
    for _ in range(2):
        atoms = examples.T @ orthonormal(examples @ atoms)
    atoms = atoms @ principal_axes(atoms)[0] * (FIRST_STRENGTH / len(examples) ** 0.5)
    faint = 1e-3 * rng.standard_normal((len(atoms), count - atoms.shape[1]), np.float32)
    return patches.enlarge(xp.hstack([atoms, xp.asarray(faint)]))


def _train(engine: Bpfa, patches: Patches, values: Array, plan: Plan, progress: Progress) -> None:
    """An epoch draws about as many patches as would tile the image."""
    count = max(256, int(np.prod(patches.shape)) // plan.patch**2 // 256 * 256)
    batches = spans(count, plan.batch_size) * plan.epochs
    for done, batch in enumerate(batches):
        if not batch.start:
            index = patches.index(patches.random(count, engine.rng), patches.positions)
        engine.learn(
            patches.xp.asarray(index[batch]), values, FIRST_RATE / (done + 1) ** RATE_DECAY
        )
        progress((done + 1) / len(batches))
