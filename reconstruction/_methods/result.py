"""A recovered 4D data set, held as a few images and patterns instead of a cube."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d.reconstruction._device.arrays import Array, ArrayModule, to_host
from sparse4d.reconstruction._methods.inpainting.model import Model, stack_models, unstack_models
from sparse4d.reconstruction._numerics.interpolation import Interpolator, Kernel
from sparse4d.reconstruction._numerics.slices import (
    Frames,
    Indices,
    measure,
    spans,
)
from sparse4d.reconstruction._numerics.threads import each

FORMAT_VERSION = 1
PATTERNS_AT_ONCE = 256
POSITIONS_AT_ONCE = 4096
DEVICE_FIELDS = ("basis", "coefficients", "scores", "held_out_coefficients")


@dataclass(eq=False)
class Recovery:
    """The cube is `coefficients` times `basis`, plus the interpolated remainder of the frames."""

    method: str
    frames: Frames
    positions: Indices
    scan_shape: tuple[int, int]
    basis: Array | None  # (components, pixels); None when each pixel is its own component
    coefficients: Array  # (components, rows, columns)
    scores: Array  # (frames, components): the measured coefficients
    held_out: Indices
    held_out_coefficients: Array  # (components, held out), predicted without those frames
    kernel: Kernel | None  # interpolates the remainder; None when there is none to interpolate
    models: tuple[Model, ...] = ()
    xp: ArrayModule = field(default=np, repr=False)
    _onto_grid: Interpolator | None = field(init=False, default=None)
    _onto_held_out: Interpolator | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        # Built at once, so that the threads that share a recovery need no lock.
        kernel, positions = self.kernel, self.positions
        if kernel and (kernel.noise or not self.sampled.all()):
            self._onto_grid = Interpolator.on_grid(positions, self.scan_shape, kernel, self.xp)
        if kernel and len(self.held_out):
            seen, targets = np.delete(positions, self.held_out, axis=0), positions[self.held_out]
            self._onto_held_out = Interpolator.at_points(seen, targets, kernel, self.xp)

    @cached_property
    def _frame_at(self) -> Indices:
        index = np.full(self.scan_shape, -1, np.intp)
        index[tuple(self.positions.T)] = np.arange(len(self.positions))
        return index

    @property
    def sampled(self) -> NDArray[np.bool_]:
        """Where the probe has been."""
        return self._frame_at >= 0

    def project(self, weights: Array, measured: Array | None = None) -> Array:
        """Return the images (J, rows, columns) of J linear detectors, given as (pixels, J).

        A caller that has `frames @ weights` already saves a pass over the frames with `measured`.
        """
        mix, (rows, columns) = self._mix(weights).T, self.scan_shape
        if self.basis is None:
            images = self.xp.zeros((len(mix), rows, columns), np.float32)
        else:
            images = self._spread(self._measured_remainder(weights, measured))

        def add(strip: slice) -> None:
            part = mix @ self.coefficients[:, strip].reshape(mix.shape[1], -1)
            images[:, strip] += part.reshape(len(mix), strip.stop - strip.start, columns)

        if mix.size:
            each(add, spans(rows, max(1, POSITIONS_AT_ONCE // columns)), self.xp)
        return images

    def patterns(self, positions: Indices) -> Array:
        """Return (n, pixels): the frame itself where one was measured, else the estimate."""
        xp = self.xp
        positions = np.asarray(positions, np.intp).reshape(-1, 2)
        frame = self._frame_at[tuple(positions.T)]
        result = xp.full((len(positions), self.frames.shape[1]), np.nan, np.float32)
        measured, missing = np.flatnonzero(frame >= 0), np.flatnonzero(frame < 0)
        if len(measured):
            result[xp.asarray(measured)] = self._read(frame[measured])
        if self.method == "none":
            return result
        # Neighbours in a piece share the frames that they are interpolated from.
        missing = missing[np.lexsort((positions[missing] // 32).T)]
        for start in range(0, len(missing), PATTERNS_AT_ONCE):
            piece = missing[start : start + PATTERNS_AT_ONCE]
            result[xp.asarray(piece)] = self._estimate(positions[piece])
        return result

    def predict_held_out(self, weights: Array, measured: Array | None = None) -> Array:
        """Return (J, held out): the detectors' values as predicted without those frames."""
        xp = self.xp
        if not len(self.held_out):
            return xp.zeros((weights.shape[1], 0), np.float32)
        predicted = self._mix(weights).T @ self.held_out_coefficients
        if self._onto_held_out is None:
            return predicted
        seen = xp.asarray(np.delete(np.arange(len(self.positions)), self.held_out))
        return predicted + self._onto_held_out(self._measured_remainder(weights, measured)[seen])

    def _mix(self, weights: Array) -> Array:
        weights = self.xp.asarray(weights, np.float32)
        return weights if self.basis is None else self.basis @ weights

    def _measured_remainder(self, weights: Array, measured: Array | None) -> Array:
        if measured is None:
            precision = np.float64 if self.method == "none" else np.float32
            measured = measure(self.frames, self.xp.asarray(weights, precision), self.xp)
        return measured - self.scores @ self._mix(weights)

    def _spread(self, values: Array) -> Array:
        """Turn values (frames, J) into J images."""
        xp = self.xp
        if self._onto_grid is None:
            images = xp.full((values.shape[1], *self.scan_shape), np.nan, np.float32)
        else:
            images = self._onto_grid(values)
        if self.kernel is None or not self.kernel.noise:
            rows, columns = xp.asarray(self.positions.T)
            images[:, rows, columns] = values.T.astype(np.float32)
        return images

    def _read(self, indices: Indices) -> Array:
        """Read frames, one slice for each run of consecutive ones."""
        wanted, order = np.unique(indices, return_inverse=True)
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) > 1) + 1)
        blocks = [self.xp.asarray(self.frames[int(run[0]) : int(run[-1]) + 1]) for run in runs]
        return self.xp.concatenate(blocks).astype(np.float32)[self.xp.asarray(order)]

    def _estimate(self, positions: Indices) -> Array:
        rows, columns = self.xp.asarray(positions.T)
        coefficients = self.coefficients[:, rows, columns].T
        if self._onto_grid is None:
            return coefficients
        needed, weights = self._onto_grid.rows(positions)
        coefficients = coefficients - weights @ self.scores[self.xp.asarray(needed)]
        return coefficients @ self.basis + weights @ self._read(needed)

    def state(self) -> dict[str, NDArray[Any]]:
        """Return everything but the frames as plain arrays, for `numpy.savez`."""
        arrays = {name: getattr(self, name) for name in DEVICE_FIELDS}
        kernel = [self.kernel.length, self.kernel.noise] if self.kernel else []
        return {
            "format_version": np.array(FORMAT_VERSION),
            "method": np.array(self.method),
            "positions": self.positions,
            "scan_shape": np.array(self.scan_shape),
            "held_out": self.held_out,
            "kernel": np.array(kernel),
            **{name: to_host(array) for name, array in arrays.items() if array is not None},
            **stack_models(self.models),
        }

    @classmethod
    def from_state(
        cls, state: Mapping[str, NDArray[Any]], frames: Frames, xp: ArrayModule = np
    ) -> Self:
        """Restore what `state` saved, given the same frames."""
        if "format_version" not in state or int(state["format_version"]) != FORMAT_VERSION:
            raise InputError("the saved recovery has an unknown format; reconstruct it again")
        if len(state["positions"]) != frames.shape[0]:
            raise InputError("the saved recovery was made from other frames; reconstruct again")
        rows, columns = map(int, state["scan_shape"])
        arrays = {
            name: xp.asarray(state[name]) if name in state else None for name in DEVICE_FIELDS
        }
        return cls(
            method=str(state["method"]),
            frames=frames,
            positions=state["positions"],
            scan_shape=(rows, columns),
            held_out=state["held_out"],
            kernel=Kernel(*map(float, state["kernel"])) if len(state["kernel"]) else None,
            models=unstack_models(state),
            xp=xp,
            **arrays,
        )
