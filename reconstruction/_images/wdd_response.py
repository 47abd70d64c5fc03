"""How the phase's detectors and the phase answer each other, at a sample of frequencies."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._images.wdd_reduced import Matrix, ReducedWdd

Complex = NDArray[np.complex64]

SAMPLED_FREQUENCIES = 256


@dataclass(frozen=True, eq=False)
class Response:
    sizes: NDArray[np.float64]
    """(frequencies,), in semi-angles."""
    to_phase: Complex
    """(detectors, frequencies): how their images' transforms add up to the phase's."""
    from_phase: Complex
    """The same shape: what they read of a weak object for which WDD gives a unit of phase."""
    level: Matrix
    """(detectors,): how their means add up to what the phase is divided by."""
    weights: Matrix
    """(pixels, detectors)"""


@lru_cache(2)
def response(wdd: ReducedWdd) -> Response | None:
    """None if no frequency passes."""
    orders, shape, probe = wdd.frequencies.orders, wdd.frequencies.scan_shape, wdd.probe
    sizes = np.hypot(*wdd.frequencies.shifts.T) / probe.semiangle
    by_size = np.argsort(sizes, kind="stable")[1:]
    if not len(by_size):
        return None
    # The squares put as many on each ring, although the outer ones hold more.
    places = np.linspace(0, 1, SAMPLED_FREQUENCIES, endpoint=False) ** 2 * len(by_size)
    chosen = by_size[np.unique(places.astype(np.intp))]
    index = np.zeros(shape, np.int32)
    index[*(orders % shape).T] = np.arange(len(orders))

    def kernels(some: NDArray[np.integer]) -> Complex:
        return np.asarray((wdd.table[:, wdd.nodes[:, some]] * wdd.shares[:, some]).sum(axis=1))

    to_phase = (kernels(chosen) - kernels(index[*(-orders[chosen] % shape).T]).conj()) / 2j
    shifts, centred = wdd.frequencies.shifts[chosen], probe.apertures(np.zeros((1, 2)), np)
    seen = centred.conj() * probe.apertures(shifts, np)
    seen -= centred * probe.apertures(-shifts, np).conj()
    from_phase = (seen.reshape(len(chosen), -1) @ wdd.basis).T
    gains = (to_phase * from_phase).sum(axis=0)
    passed = np.abs(gains) > 0.02 * np.abs(gains).max()
    if not passed.any():
        return None
    return Response(
        sizes[chosen][passed],
        to_phase[:, passed],
        from_phase[:, passed] / gains[passed],
        kernels(np.zeros(1, np.intp))[:, 0].real,
        wdd.weights(),
    )
