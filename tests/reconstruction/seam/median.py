"""A method that is not linear in the frames: each pixel's median over the nearest five."""

import numpy as np
from scipy.spatial import KDTree

from sparse4d.reconstruction._methods.method import OwnImage, Recovered

NEIGHBOURS = 5


class Medians(Recovered):
    def __init__(self, samples, nearest):
        self.samples, self.nearest = samples, nearest
        self.frames = samples.frames[:].astype(np.float32)
        self.cube = np.median(self.frames[nearest], axis=2)

    def project(self, weights, measured):
        return np.moveaxis(self.cube @ weights, -1, 0)

    def predict_held_out(self, weights, measured):
        positions, seen = self.samples.positions, self.samples.seen
        nearest = KDTree(positions[seen]).query(positions[self.samples.held_out], NEIGHBOURS)[1]
        return (np.median(self.frames[seen[nearest]], axis=1) @ weights).T

    def patterns(self, positions):
        return self.cube[tuple(positions.T)]

    def own_images(self):
        return {"brightest": OwnImage(self.cube.max(axis=2), "counts a pixel")}

    def state(self):
        return {"nearest": self.nearest}


def recover(samples, work):
    everywhere = np.moveaxis(np.indices(samples.shape), 0, -1)
    return Medians(samples, KDTree(samples.positions).query(everywhere, NEIGHBOURS)[1])


def restore(state, samples):
    return Medians(samples, state["nearest"])
