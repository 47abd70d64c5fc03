"""exp(iφ) in single precision, several times quicker than NumPy's complex exponential."""

import numpy as np

from sparse4d.reconstruction._device import Array, module_of


def phasors(phase: Array) -> Array:
    xp = module_of(phase)
    phase, made = phase.astype(np.float32, copy=False), xp.empty(phase.shape, np.complex64)
    made.real[...], made.imag[...] = xp.cos(phase), xp.sin(phase)
    return made
