"""A recovered 4D data set, held as a few images and patterns instead of a cube."""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._device import Array, fetch
from sparse4d.reconstruction._methods.dictionary import (
    Dictionary,
    stack_dictionaries,
    unstack_dictionaries,
)
from sparse4d.reconstruction._methods.method import Recovered, State
from sparse4d.reconstruction._numerics.interpolation import Interpolator, Kernel
from sparse4d.reconstruction._numerics.slices import Indices, spans, values_at_once
from sparse4d.reconstruction._numerics.threads import each

PATTERNS_AT_ONCE = 256
POSITIONS_AT_ONCE = 4096
DEVICE_FIELDS = ("basis", "coefficients", "scores", "held_out_coefficients")


@dataclass(eq=False)
class LinearRecovered(Recovered):
    """The cube is `coefficients` times `basis`, plus the interpolated remainder of the frames."""

    samples: Samples
    kernel: Kernel | None  # interpolates the remainder; None when there is none
    basis: Array | None  # (components, pixels); None when each pixel is its own component
    coefficients: Array  # (components, rows, columns)
    scores: Array  # (frames, components): the measured coefficients
    held_out_coefficients: Array  # (components, held out), predicted without those frames
    dictionaries: tuple[Dictionary, ...] = ()
    carried_noise: float = Recovered.carried_noise

    def __post_init__(self) -> None:
        # Built at once, so that the threads that share a result need no lock.
        samples, kernel, xp = self.samples, self.kernel, self.samples.frames.xp
        self._onto_grid = self._onto_held_out = None
        if kernel:
            self._onto_grid = Interpolator.on_grid(samples.positions, samples.shape, kernel, xp)
        if kernel and len(samples.held_out):
            seen, targets = samples.positions[samples.seen], samples.positions[samples.held_out]
            self._onto_held_out = Interpolator.at_points(seen, targets, kernel, xp)

    def project(self, weights: Array, measured: Array) -> Array:
        samples, mix = self.samples, self._mix(weights)
        xp, (rows, columns) = samples.frames.xp, samples.shape
        if self.kernel and self._onto_grid:
            remainder = measured - self.scores @ mix
            images = self._onto_grid(remainder)
            if not self.kernel.noise and not samples.moved:  # exactly, not nearly
                images[:, *xp.asarray(samples.asked.T)] = remainder.T
        else:
            images = xp.zeros((mix.shape[1], rows, columns), np.float32)

        def add(strip: slice) -> None:
            part = mix.T @ self.coefficients[:, strip].reshape(len(mix), -1)
            images[:, strip] += part.reshape(len(images), -1, columns)

        if mix.size:
            at_once = values_at_once(POSITIONS_AT_ONCE * len(images), xp) // len(images)
            each(add, spans(rows, max(1, at_once // columns)), xp)
        return images

    def predict_held_out(self, weights: Array, measured: Array) -> Array:
        mix = self._mix(weights)
        predicted = mix.T @ self.held_out_coefficients
        if self._onto_held_out is None:
            return predicted
        return predicted + self._onto_held_out((measured - self.scores @ mix)[self.samples.seen])

    def patterns(self, positions: Indices) -> Array:
        frames, xp = self.samples.frames, self.samples.frames.xp
        if self._onto_grid is None:
            return self.coefficients[:, *xp.asarray(positions.T)].T
        patterns = xp.empty((len(positions), frames.shape[1]), np.float32)
        # Neighbours in a piece share the frames that they are interpolated from.
        order = np.lexsort((positions // 32).T)
        for piece in (order[part] for part in spans(len(order), PATTERNS_AT_ONCE)):
            needed, weights = self._onto_grid.rows(positions[piece])
            coefficients = self.coefficients[:, *xp.asarray(positions[piece].T)].T
            modelled = (coefficients - weights @ self.scores[needed]) @ self.basis
            patterns[xp.asarray(piece)] = modelled + weights @ frames[needed].astype(np.float32)
        return patterns

    def _mix(self, weights: Array) -> Array:
        return weights if self.basis is None else self.basis @ weights

    def learned(self) -> dict[str, NDArray[Any]]:
        return stack_dictionaries(self.dictionaries) if self.dictionaries else {}

    def state(self) -> dict[str, NDArray[Any]]:
        arrays = {name: a for name in DEVICE_FIELDS if (a := getattr(self, name)) is not None}
        return {
            "kernel": np.array(astuple(self.kernel) if self.kernel else []),
            **dict(zip(arrays, fetch(*arrays.values()), strict=True)),
            **stack_dictionaries(self.dictionaries),
        }


def restore(state: State, samples: Samples) -> Recovered:
    xp = samples.frames.xp
    basis, coefficients, scores, predicted = (
        xp.asarray(state[name]) if name in state else None for name in DEVICE_FIELDS
    )
    dictionaries = unstack_dictionaries(state)
    kernel = Kernel(*map(float, state["kernel"])) if len(state["kernel"]) else None
    return LinearRecovered(samples, kernel, basis, coefficients, scores, predicted, dictionaries)
