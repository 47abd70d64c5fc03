"""Foresee the method `joint` quickly enough to stop a scan on it.

Interpolation would ask for twice the dose that `joint` needs, and `joint` itself takes as long as
a short scan. Its first stage, on a few components, is a little worse and much quicker.
"""

import numpy as np

from sparse4d.reconstruction._device import Array, module_of, to_host
from sparse4d.reconstruction._methods.canvas import Painted
from sparse4d.reconstruction._methods.inpainting.spectrum import band_sought, spectral_estimate
from sparse4d.reconstruction._numerics.slices import no_progress

COMPONENTS = 16
LATER_GAIN_DB = 1.5  # the most that the later stages add to the first
MOST_GAIN_DB = 10  # over interpolation


class Forecast(Painted):
    """The live images, with the held-out frames predicted about as well as `joint` will."""

    def predict_held_out(self, weights: Array, measured: Array) -> Array:
        samples, xp, values = self.samples, module_of(measured), to_host(measured)
        seen, noise_sd = samples.seen, np.sqrt(samples.variance.ravel() @ to_host(weights) ** 2)
        level, unit = values[seen].mean(axis=0), np.where(noise_sd > 0, noise_sd, np.inf)
        scaled = (values[seen] - level) / unit
        power, ways = np.linalg.eigh(scaled.T.astype(np.float64) @ scaled)
        ways = ways[:, power > 1e-6 * power[-1]][:, ::-1][:, :COMPONENTS]
        scores = scaled @ ways
        spread, gap = scores.std(), samples.coverage.gap * (len(values) / len(seen)) ** 0.5
        limit = band_sought(samples.band_limit, gap, COMPONENTS)
        known, positions = (scores / spread).astype(np.float32), samples.positions
        estimate = spectral_estimate(known, positions[seen], samples.shape, gap, limit, no_progress)
        predicted = estimate.at(positions[samples.held_out])
        predicted = spread * predicted @ ways.T * noise_sd + level
        return xp.asarray(predicted.T, np.float32)
