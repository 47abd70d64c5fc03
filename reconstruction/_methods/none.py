"""The method `none`: the frames as they were measured, and nothing between them."""

from dataclasses import dataclass

import numpy as np

from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._device import Array
from sparse4d.reconstruction._methods.method import Recovered
from sparse4d.reconstruction._numerics.slices import Indices
from sparse4d.reconstruction._numerics.workspace import Workspace


@dataclass(eq=False)
class Unrecovered(Recovered):
    samples: Samples
    is_raw = True

    def project(self, weights: Array, measured: Array) -> Array:
        xp = self.samples.frames.xp
        images = xp.full((measured.shape[1], *self.samples.shape), np.nan, np.float32)
        images[:, *xp.asarray(self.samples.asked.T)] = measured.T
        return images

    def predict_held_out(self, weights: Array, measured: Array) -> Array:
        shape = measured.shape[1], len(self.samples.held_out)
        return self.samples.frames.xp.full(shape, np.nan, np.float32)

    def patterns(self, positions: Indices) -> Array:
        frames = self.samples.frames
        return frames.xp.full((len(positions), frames.shape[1]), np.nan, np.float32)


def recover(samples: Samples, work: Workspace) -> Recovered:
    return Unrecovered(samples)
