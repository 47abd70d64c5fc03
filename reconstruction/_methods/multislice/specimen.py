"""The projected phase, and what is assumed of it: it is a sum of atoms, and most places have none.

The phase is a map of weights, none negative, blurred by an atom's shape. Each step moves the phase
against the misfit's gradient, as Adam does. One round of ADMM then draws it towards sparse weights.
Nothing ties one place to another, so no lattice is assumed.
"""

import numpy as np
from scipy import fft

from sparse4d.reconstruction._device import Array, module_of, scipy_module
from sparse4d.reconstruction._methods.multislice.sampling import Sampling

# Any atom's scattering falls to half near this frequency, and it vibrates by about this much.
ATOM_PER_NM, VIBRATION_NM = 6.0, 0.008
FIRM_WEIGHT = 4.0  # a weight of this size has to earn only half of that
COUPLING = 0.03  # of the weights to the phase, in ADMM
# The frames say least about low frequencies, so a step there is longer: by up to 1 / LEAST_GRIP.
FULL_GRIP_SEMIANGLES, LEAST_GRIP, GRIP_LOST_AT_THE_REACH = 0.75, 0.2, 0.4
MOMENTUM, MEMORY = 0.75, 0.98
LEAST_DEVIATION = 0.07  # of the typical one; it keeps the steps short where no probe came


def atom_spectrum(shape: tuple[int, int], pixel_nm: float) -> Array:
    per_nm = _frequencies(shape, pixel_nm)
    vibration = np.exp(-2 * (np.pi * VIBRATION_NM * per_nm) ** 2)
    return (vibration / (1 + (per_nm / ATOM_PER_NM) ** 2)).astype(np.float32)


def phase_of(weights: Array, pixel_nm: float) -> Array:
    xp = module_of(weights)
    transform, atom = scipy_module(xp, "fft"), xp.asarray(atom_spectrum(weights.shape, pixel_nm))
    return transform.irfft2(transform.rfft2(weights) * atom, weights.shape)


def _frequencies(shape: tuple[int, int], pixel_nm: float) -> Array:
    return np.hypot(fft.fftfreq(shape[0], pixel_nm)[:, None], fft.rfftfreq(shape[1], pixel_nm))


class Specimen:
    def __init__(
        self, weights: Array, sampling: Sampling, lit_pixels: float, demand: float
    ) -> None:
        """A weight must earn `demand` deviations of a step's gradient."""
        xp = self._xp = module_of(weights)
        self.weights, self._fft, self._lit_pixels = weights, scipy_module(xp, "fft"), lit_pixels
        per_nm = _frequencies(weights.shape, sampling.pixel_nm)
        atom = atom_spectrum(weights.shape, sampling.pixel_nm)
        grip = per_nm / (FULL_GRIP_SEMIANGLES * sampling.aperture_per_nm) + LEAST_GRIP
        grip = grip.clip(max=1) * np.exp(
            -GRIP_LOST_AT_THE_REACH * (2 * sampling.pixel_nm * per_nm) ** 2
        )
        whole = atom**2 * grip + COUPLING
        self._atom, self._kept, self._pushed, self._drawn = (
            xp.asarray(part, np.float32)
            for part in (atom, atom**2 * grip / whole, atom / whole, COUPLING / whole)
        )
        self._threshold = demand * float(np.sqrt(np.mean(atom**2))) / COUPLING
        self._spectrum = self._fft.rfft2(weights)
        self._excess, self._mean, self._square = (xp.zeros_like(weights) for _ in range(3))
        self._steps = 0

    @property
    def phase(self) -> Array:
        return self._fft.irfft2(self._spectrum * self._atom, self.weights.shape)

    def step(self, gradient: Array, rate: float) -> None:
        """`rate` is in radians."""
        xp, self._steps = self._xp, self._steps + 1
        self._mean += (1 - MOMENTUM) * (gradient - self._mean)
        self._square += (1 - MEMORY) * (gradient * gradient - self._square)
        typical = xp.sqrt(self._square.sum() / self._lit_pixels)
        push = self._mean / (xp.sqrt(self._square) + (LEAST_DEVIATION * typical + 1e-20))
        push *= rate * (1 - MEMORY**self._steps) ** 0.5
        self._spectrum *= self._kept
        self._spectrum -= self._pushed * self._fft.rfft2(push)
        self._spectrum += self._drawn * self._fft.rfft2(self.weights - self._excess)
        self._excess += self._fft.irfft2(self._spectrum, self.weights.shape)
        cost = rate * self._threshold * FIRM_WEIGHT / (FIRM_WEIGHT + self.weights)
        self.weights = xp.maximum(self._excess - cost, 0)
        self._excess -= self.weights
