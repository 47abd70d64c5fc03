"""BPFA inpainting of one sparsely sampled image with any number of channels."""

import numpy as np

from sparse4d._settings import BpfaSettings
from sparse4d.reconstruction._device.arrays import Array, ArrayModule, to_host
from sparse4d.reconstruction._recovery.arrays import Indices, Progress
from sparse4d.reconstruction._recovery.bpfa import Bpfa
from sparse4d.reconstruction._recovery.interpolation import Interpolator, sample_gap
from sparse4d.reconstruction._recovery.model import Model
from sparse4d.reconstruction._recovery.patches import Patches


def inpaint(
    values: Array,
    positions: Indices,
    shape: tuple[int, int],
    held_out: Indices,
    settings: BpfaSettings,
    xp: ArrayModule,
    progress: Progress,
) -> tuple[Array, Array, Model]:
    """Return the image (rows, columns, channels), the held-out predictions and the model."""
    rng = np.random.default_rng(settings.seed)
    seen = np.delete(np.arange(len(positions)), held_out)
    known = values[xp.asarray(seen)]
    mean = known.mean(axis=0)
    unit = float((known - mean).std()) or 1.0
    values, known = (values - mean) / unit, (known - mean) / unit
    side = settings.patch or int(np.clip(round(3 * sample_gap(len(seen), shape)), 8, 32))
    count = settings.atoms or 64
    patches = Patches(positions[seen], shape, side, xp)
    image = xp.ascontiguousarray(
        Interpolator.on_grid(positions[seen], shape, xp=xp)(known).transpose(1, 2, 0)
    )
    basis = xp.asarray(rng.standard_normal((side * side * values.shape[1], count), np.float32))
    for done in range(5):
        cut = patches.cut(image, patches.random(1000, rng))
        for _ in range(1 if done else 2):
            basis = cut.T @ xp.linalg.qr(cut @ basis)[0]
        turn = np.linalg.eigh(to_host(basis.T @ basis))[1]
        basis = basis @ xp.asarray(turn / 1000**0.5, np.float32)
        engine = Bpfa(basis.reshape(side * side, -1, count), 0.9, 0.15, settings, rng)
        grid = patches.grid(2, rng)
        codes = engine.step(patches.index(grid.corners), known)
        image = patches.blend(engine.atoms, codes, grid)
        progress((done + 1) / 7)
    rows, columns = xp.asarray(positions[held_out].T)
    predicted = image[rows, columns]
    patches = Patches(positions, shape, side, xp)
    grid = patches.grid(4, rng)
    image = patches.blend(engine.atoms, engine.code(patches.index(grid.corners), values)[0], grid)
    progress(1.0)
    return image * unit + mean, predicted * unit + mean, engine.model(unit)
