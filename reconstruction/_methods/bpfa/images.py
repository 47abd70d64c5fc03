"""Inpaint images that share one mask, each with a BPFA model of its own."""

from dataclasses import dataclass, fields
from itertools import chain, count, islice

import numpy as np

from sparse4d._settings import BpfaSettings
from sparse4d.reconstruction._device.arrays import Array, ArrayModule, to_host
from sparse4d.reconstruction._methods.bpfa.learning import Bpfa
from sparse4d.reconstruction._methods.dictionary import Dictionary, check_size
from sparse4d.reconstruction._numerics.interpolation import local_gap
from sparse4d.reconstruction._numerics.slices import Indices, spans, values_at_once

# The paper gives no values. On simulated scans, B of 4 to 7 sample gaps does about equally well.
PATCH_GAPS = 4.5
LEAST_SIDE, MOST_SIDE = 6, 48
ATOMS = 32
PRIOR_A = PRIOR_B = 1.0
BATCH_SIZE = 256
STEADY_BATCHES = 60  # the rate stays near one this long, in which random atoms take shape
RATE_DECAY = 0.6  # stochastic EM converges for a decay above one half
CHECK_BATCHES = 100
SETTLED = 0.01  # converged: the noise's mean variance changes by less from one check to the next
DRAWS = 4093  # a prime number of them, so that patches near each other get different ones
MOST_BATCHES = 2000  # values without noise would sharpen the model for ever
VALUES_AT_ONCE = 1 << 20


class Windows:
    """All the overlapping patches of a scan, numbered row by row."""

    def __init__(
        self, positions: Indices, shape: tuple[int, int], side: int, xp: ArrayModule
    ) -> None:
        self.side, self.xp = side, xp
        self.shape = max(shape[0], side), max(shape[1], side)
        self.down, self.across = (length - side + 1 for length in self.shape)
        sample_at = np.full(self.shape, -1, np.int32)
        sample_at[tuple(positions.T)] = np.arange(len(positions))
        self._sample_at = xp.asarray(sample_at.ravel())
        self._places = xp.asarray(np.indices((side, side)).reshape(2, -1).T @ (self.shape[1], 1))

    def __len__(self) -> int:
        return self.down * self.across

    def index(self, patches: Array) -> Array:
        """Return (patches, side²): the sample at each place of a patch, or -1."""
        corners = patches + patches // self.across * (self.side - 1)
        return self.xp.take(self._sample_at, corners[:, None] + self._places)

    def average(self, model: Bpfa, values: Array) -> Array:
        """Return (runs, rows, columns): each position's mean over the patches that hold it."""
        xp, side, runs = self.xp, self.side, len(values)
        # Each patch draws its atoms and takes their mean weights; the overlap averages the draws.
        choices = np.random.default_rng(0).logistic(size=(DRAWS, model.atoms.shape[2]))
        draws = xp.asarray(np.array([choices, 0 * choices], np.float32))
        total = xp.zeros((runs, *self.shape), np.float32)
        at_once = values_at_once(VALUES_AT_ONCE, xp) // (runs * self.across * side**2)
        for rows in spans(self.down, max(1, at_once)):
            numbers = xp.arange(rows.start * self.across, rows.stop * self.across)
            codes = model.code(self.index(numbers), values, draws[:, numbers % DRAWS])
            patches = model.atoms @ codes.transpose(0, 2, 1)
            patches = patches.reshape(runs, side, side, -1, self.across)
            lines = xp.zeros((runs, side, patches.shape[3], self.shape[1]), np.float32)
            for step in range(side):
                lines[..., step : step + self.across] += patches[:, :, step]
            for step in range(side):
                total[:, rows.start + step : rows.stop + step] += lines[:, step]
        down, across = (np.convolve(np.ones(n), np.ones(side)) for n in (self.down, self.across))
        return total / xp.asarray(np.outer(down, across), np.float32)


@dataclass(frozen=True)
class Problem:
    """What all the runs share."""

    positions: Indices
    shape: tuple[int, int]
    held_out: Indices
    settings: BpfaSettings

    @property
    def sizes(self) -> tuple[int, int]:
        """B and K."""
        side = np.clip(PATCH_GAPS * local_gap(self.positions, self.shape), LEAST_SIDE, MOST_SIDE)
        # A patch that fills the scan would be the only one to learn from.
        side = min(side, max(2, max(self.shape) // 3))
        patch, atoms = self.settings.patch or round(side), self.settings.atoms or ATOMS
        check_size(atoms, patch, 1)
        return patch, atoms

    @property
    def bytes_a_run(self) -> int:
        """About the most that one run holds at once: a batch or a row of patches, and images."""
        (patch, atoms), (rows, columns) = self.sizes, self.shape
        batch = min(max(self.settings.batch_size or BATCH_SIZE, columns), rows * columns)
        return 16 * (batch * (patch**2 + atoms) + atoms * patch**2 + rows * columns)


def inpaint_each(
    problem: Problem, first: int, table: Array, xp: ArrayModule
) -> tuple[Array, Array, list[Dictionary]]:
    """Return the images behind the rows of `table`, the held-out predictions, and the models.

    Rows are numbered from `first`. A row's result does not depend on which others come with it.
    """
    (side, atoms), (rows, columns) = problem.sizes, problem.shape
    seen = np.delete(np.arange(len(problem.positions)), problem.held_out)
    table = xp.asarray(table, np.float32)
    mean = table[:, seen].mean(axis=1, keepdims=True)
    unit = table[:, seen].std(axis=1, keepdims=True) + 1e-30
    values = (table - mean) / xp.where(unit > 1e-30, unit, 1)
    known, windows = values[:, seen], Windows(problem.positions[seen], problem.shape, side, xp)
    starts = [np.random.default_rng([problem.settings.seed, first + n]) for n in range(len(table))]
    model = learn(Bpfa.at_random(side**2, atoms, starts, xp), windows, known, problem.settings)
    images = windows.average(model, known)
    predicted = images[:, *xp.asarray(problem.positions[problem.held_out].T)] * unit + mean
    if len(problem.held_out):
        images = Windows(problem.positions, problem.shape, side, xp).average(model, values)
    images = images[:, :rows, :columns] * unit[..., None] + mean[..., None]
    lengths = xp.linalg.norm(model.atoms, axis=1)
    learned = (
        (model.atoms / (lengths[:, None] + 1e-30))
        .transpose(0, 2, 1)
        .reshape(-1, atoms, side, side, 1),
        model.usage,
        lengths * unit * xp.sqrt(model.weight_variance)[:, None],
        unit[:, 0] * xp.sqrt(model.noise_variance),
    )
    return images, predicted, [Dictionary(*run) for run in zip(*map(to_host, learned), strict=True)]


def learn(model: Bpfa, windows: Windows, values: Array, settings: BpfaSettings) -> Bpfa:
    """Step through the patches in random order, for `epochs` or until each run has converged."""
    xp, rng = windows.xp, np.random.default_rng(settings.seed)
    prior = settings.a or PRIOR_A, settings.b or PRIOR_B
    batches = -(-len(windows) // (settings.batch_size or BATCH_SIZE))
    last = batches * settings.epochs if settings.epochs else MOST_BATCHES
    epochs = (np.array_split(rng.permutation(len(windows)), batches) for _ in count())
    running = xp.arange(len(values))
    before, lately = xp.zeros((2, len(values)), np.float32)
    result = model.only(running)
    for done, batch in enumerate(islice(chain.from_iterable(epochs), last), 1):
        size = len(batch), model.atoms.shape[2]
        draws = xp.asarray(np.array([rng.logistic(size=size), rng.standard_normal(size)], "f4"))
        rate = min(1, STEADY_BATCHES / done) ** RATE_DECAY
        index = windows.index(xp.asarray(batch))
        model = model.step(index, values, draws, rate, len(windows), prior)
        lately = lately + model.noise_variance
        if done == last or (not settings.epochs and done % CHECK_BATCHES == 0):
            for field in fields(model):
                getattr(result, field.name)[running] = getattr(model, field.name)
            moving = xp.abs(lately - before) > SETTLED * before
            if not bool(moving.any()):
                break
            model, values, running = model.only(moving), values[moving], running[moving]
            before, lately = lately[moving], 0 * lately[moving]
    return result
