"""Turn raw frames into counts on a common centre."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d._readout import PixelGrid, recorded_grid, reduce_frames
from sparse4d.reconstruction._detector.stand_ins import StandIns, stand_ins
from sparse4d.reconstruction._device import Array, ArrayModule, module_of, upload

Pattern = NDArray[np.float32]


@dataclass(frozen=True, eq=False)
class PixelCorrection:
    """Each step is left out where its field is None, so that clean frames pass untouched."""

    dark: Pattern | None = None
    gain: Pattern | None = None
    limits: Pattern | None = None
    """A raw value that is not below its pixel's limit is missing from that frame."""
    typical: Pattern | None = None
    """The mean counts, which stand in for such values in proportion to the rest of the frame."""
    masked: NDArray[np.bool_] | None = None
    """Missing from every frame, and filled from the nearest sound pixels."""
    expected: Pattern | None = None
    """The shape that the filling keeps. Without one it follows straight lines."""
    highest: float | None = None
    """A raw value above it only marks a full pixel, and counts as this."""
    drift: NDArray[np.float64] | None = None
    """(scan axis, detector axis), in frame pixels a scan step."""
    still_at: tuple[float, float] = (0, 0)
    _uploaded: dict[int, Array] = field(default_factory=dict, init=False, repr=False)

    def __bool__(self) -> bool:
        steps = self.dark, self.gain, self.limits, self.masked, self.highest, self.drift
        return any(step is not None for step in steps)

    def __call__(self, raw: Array, positions: NDArray[Any]) -> Array:
        """Correct (n, h, w) frames, on the device that holds them."""
        if not self:
            return raw
        xp = module_of(raw)
        with np.errstate(over="ignore", invalid="ignore"):
            counts = raw.astype(np.float32)
            if self.limits is not None:
                usable = xp.isfinite(counts) & (counts < self._on(xp, self.limits))
            if self.highest is not None:
                counts = xp.minimum(counts, np.float32(self.highest))
            if self.dark is not None:
                counts -= self._on(xp, self.dark)
            if self.gain is not None:
                counts *= self._on(xp, self.gain)
        if self.limits is not None:
            counts = self._fill_unusable(counts, usable, xp)
        if self.masked is not None:
            targets, sources, weights = (self._on(xp, part) for part in self._neighbours)
            flat = counts.reshape(len(counts), -1)
            flat[:, targets] = (flat[:, sources] * weights).sum(axis=2)
            counts = flat.reshape(counts.shape)
        if self.drift is not None:
            shifts = (positions - self.still_at) @ self.drift
            for axis in (0, 1):
                counts = _shift(counts, shifts[:, axis], axis + 1, xp)
        return counts

    def _on(self, xp: ArrayModule, own: Array) -> Array:
        """Send each of its arrays to a GPU only once."""
        if xp is not np and id(own) not in self._uploaded:
            self._uploaded[id(own)] = xp.asarray(own)
        return own if xp is np else self._uploaded[id(own)]

    def _fill_unusable(self, counts: Array, usable: Array, xp: ArrayModule) -> Array:
        typical = self._on(xp, self.typical)
        if self.masked is not None:
            usable = usable & ~self._on(xp, self.masked)
        seen = xp.where(usable, counts, np.float32(0)).sum(axis=(1, 2), keepdims=True)
        expected = (usable * typical).sum(axis=(1, 2), keepdims=True)
        brightness = seen / xp.where(expected > 0, expected, np.float32(np.inf))
        return xp.where(usable, counts, typical * brightness)

    @cached_property
    def _neighbours(self) -> StandIns:
        assert self.masked is not None
        return stand_ins(self.masked, self.expected)


def _shift(frames: Array, shifts: NDArray[np.float64], axis: int, xp: ArrayModule) -> Array:
    """Read each frame at `index + shift`. Cubic Lagrange weights keep its sum, mean and width."""
    length = frames.shape[axis]
    whole = np.floor(shifts).astype(np.intp)
    t = shifts - whole
    taps = [
        -t * (t - 1) * (t - 2) / 6,
        (t + 1) * (t - 1) * (t - 2) / 2,
        -(t + 1) * t * (t - 2) / 2,
        (t + 1) * t * (t - 1) / 6,
    ]
    weights = upload(np.array(taps)[:, :, None, None], xp, np.float32)
    shifted = xp.empty_like(frames)
    for step in np.unique(whole):
        chosen = xp.asarray(np.flatnonzero(whole == step))
        reach = xp.asarray(np.clip(np.arange(-1, length + 2) + step, 0, length - 1))
        source = xp.take(frames[chosen], reach, axis=axis)
        windows = [(slice(None),) * axis + (slice(tap, tap + length),) for tap in range(4)]
        shifted[chosen] = sum(weights[tap][chosen] * source[windows[tap]] for tap in range(4))
    return shifted


def reference_on_frame(name: str, image: Pattern | None, grid: PixelGrid) -> Pattern | None:
    """Reduce a dark or gain reference from the full sensor to the pixels that were read."""
    if image is None:
        return None
    image = np.asarray(image, np.float32)
    if image.shape == grid.shape:
        return image
    if image.shape != grid.sensor:
        raise InputError(
            f"the {name} reference is {'x'.join(map(str, image.shape))}, but the sensor is "
            f"{grid.sensor[0]}x{grid.sensor[1]}; give one that was taken with the full sensor"
        )
    summed: Pattern = reduce_frames(image[None], recorded_grid(grid.sensor), grid)[0]
    return summed if name == "dark" else summed / np.float32(grid.rows.width * grid.columns.width)
