"""A fitted model, and the frames that it predicts."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from sparse4d.reconstruction._device import Array, ArrayModule, to_host
from sparse4d.reconstruction._methods.multislice.conditions import Conditions
from sparse4d.reconstruction._methods.multislice.exposures import LEAST_BACKGROUND, Exposures
from sparse4d.reconstruction._methods.multislice.sampling import Matrix, Sampling
from sparse4d.reconstruction._methods.multislice.specimen import phase_of
from sparse4d.reconstruction._methods.multislice.waves import Spots, Waves
from sparse4d.reconstruction._numerics.slices import Indices, spans, values_at_once
from sparse4d.reconstruction._numerics.threads import each

WAVE_VALUES = 1 << 16  # in one piece of work on a processor
BRIGHT = 0.05  # of the disc's level
MOST_JUDGED = 128  # frames
NOISE_DOUBT = 1.25  # the noise's size is itself an estimate


class Misfit(NamedTuple):
    """Mean squares, each over its bin's variance."""

    left: float
    whole: float
    """What the mean frame leaves."""
    noise: float

    @property
    def unexplained(self) -> float:
        """The share of the frames' contrast. Noise alone counts as explained."""
        contrast = max(self.whole - self.noise, (NOISE_DOUBT - 1) * self.noise, 1e-9)
        return max(self.left - NOISE_DOUBT * self.noise, 0) / contrast


def frames_at_once(sampling: Sampling, waves: Waves) -> int:
    values = values_at_once(WAVE_VALUES, waves.xp) // (1 if waves.xp is np else waves.slices)
    return max(1, values // (waves.modes * sampling.window**2))


def room_for(places: NDArray[np.float64], window: int) -> tuple[Indices, tuple[int, int]]:
    """Return the origin and shape of a specimen that holds the window of every place."""
    origin = np.floor(places.min(axis=0)).astype(np.intp) - window // 2
    sides = np.ceil(places.max(axis=0)).astype(np.intp) + window // 2 - origin
    rows, columns = (fft.next_fast_len(int(side), real=True) for side in sides)
    return origin, (rows, columns)


@dataclass(frozen=True, eq=False)
class Model:
    """Host arrays only. A bin expects `gain` times the wave's intensity, plus `floor`."""

    sampling: Sampling
    conditions: Conditions
    gain: Matrix
    floor: Matrix
    weights: Matrix
    """Of the atoms, on the specimen's pixels."""
    origin: Indices
    """The place of the first of those."""
    sparsity: float = 0.35
    """What a weight must earn, in deviations of the whole gradient's noise."""

    @classmethod
    def empty(cls, sampling: Sampling, conditions: Conditions, exposures: Exposures) -> Self:
        """Return a vacuum that gives the mean frame."""
        side, mean, sound = sampling.window, exposures.mean, exposures.sound
        middle = Spots.at(np.full((1, 2), side // 2), side, side, np)
        nothing = np.zeros((side, side), np.float32)
        vacuum = Waves(sampling, conditions, np).there(nothing, middle).intensity[:, 0]
        bright = vacuum > BRIGHT
        level = mean[bright].sum() / max((vacuum * sound)[bright].sum(), BRIGHT)
        gain = np.where(bright, mean / vacuum.clip(BRIGHT), level * sound)
        floor = np.where(bright, 0.02 * mean, 0.7 * np.maximum(mean - gain * vacuum, 0.1 * mean))
        origin, shape = room_for(exposures.places, side)
        return cls(sampling, conditions, gain, floor, np.zeros(shape, np.float32), origin)

    @property
    def phase(self) -> Matrix:
        return to_host(phase_of(self.weights, self.sampling.pixel_nm))

    def misfit(self, exposures: Exposures, frames: Indices, xp: ArrayModule) -> Misfit:
        frames = frames[:: -(-len(frames) // MOST_JUDGED)]
        counted, mean = exposures.counts[frames], exposures.mean
        expected = to_host(Camera(self, xp)(exposures.places[frames]))
        squares = (counted - expected) ** 2, (counted - mean) ** 2
        variance = mean + exposures.background
        noise = counted + (exposures.background - LEAST_BACKGROUND)
        return Misfit(*(float(np.mean(part / variance)) for part in (*squares, noise)))


class Camera:
    """Call it with places (n, 2) for what the bins expect there: (n, bin rows, bin columns)."""

    def __init__(self, model: Model, xp: ArrayModule) -> None:
        self._model, self._xp = model, xp
        self.waves = Waves(model.sampling, model.conditions, xp)
        self._phase = xp.asarray(model.phase)
        self._gain, self._floor = xp.asarray(model.gain), xp.asarray(model.floor)

    def __call__(self, places: NDArray[np.float64]) -> Array:
        xp, side, shape = self._xp, self._model.sampling.window, self._phase.shape
        inside = np.clip(places - self._model.origin, side // 2, np.subtract(shape, side // 2))
        spots = Spots.at(inside, side, shape[1], xp)
        frames = xp.empty((len(places), *self._gain.shape), np.float32)

        def expose(part: slice) -> None:
            intensity = self.waves.there(self._phase, spots.some(part)).intensity
            frames[part] = intensity.transpose(1, 0, 2) * self._gain + self._floor

        each(expose, spans(len(places), frames_at_once(self._model.sampling, self.waves)), xp)
        return frames
