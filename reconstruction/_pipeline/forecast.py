"""Foresee the method `joint` quickly enough to stop a scan on it.

Interpolation would ask for twice the dose that `joint` needs, and `joint` itself takes as long as
a short scan. Its first stage, on a few components, is a little worse and much quicker.
"""

import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._device import ArrayModule, to_host
from sparse4d.reconstruction._methods.inpainting.spectrum import first_estimate
from sparse4d.reconstruction._numerics.interpolation import sample_gap
from sparse4d.reconstruction._numerics.slices import no_progress
from sparse4d.reconstruction._pipeline.revision import Coverage

COMPONENTS = 16
FINEST_CYCLES_A_GAP = 0.75


def forecast(
    values: NDArray[np.float32],
    noise_sd: NDArray[np.float32],
    coverage: Coverage,
    band_limit: float | None,
    xp: ArrayModule,
) -> NDArray[np.float32]:
    """Return (n, held out): the detectors' `values` (frames, n) as other frames predict them."""
    seen = np.delete(np.arange(len(values)), coverage.held_out)
    level, unit = values[seen].mean(axis=0), np.where(noise_sd > 0, noise_sd, np.inf)
    scaled = (values[seen] - level) / unit
    power, ways = np.linalg.eigh(scaled.T.astype(np.float64) @ scaled)
    ways = ways[:, power > 1e-6 * power[-1]][:, ::-1][:, :COMPONENTS]
    scores = scaled @ ways
    spread, gap = scores.std(), sample_gap(len(seen), coverage.shape)
    limit = min(max(band_limit or 0.5, 0.5 / gap), FINEST_CYCLES_A_GAP / gap)
    known, positions = xp.asarray(scores / spread, np.float32), coverage.positions[seen]
    estimate = first_estimate(known, positions, coverage.shape, gap, limit, no_progress)
    rows, columns = xp.asarray(coverage.positions[coverage.held_out].T)
    predicted = spread * to_host(estimate.image[rows, columns]) @ ways.T * noise_sd + level
    return np.asarray(predicted.T, np.float32)
