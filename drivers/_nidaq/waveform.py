"""A scan list as samples: volts for X and Y, and the levels of the trigger and the blanker."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d.drivers._interface import Exposure
from sparse4d.drivers._nidaq.options import NidaqOptions

LONGER_AT_MOST = 1.01  # a position's time, over the dwell and the settling that the estimate counts
SPARE_SAMPLES = 8  # blanked, after the list; the camera's stray edges are counted in them
_TICK_UNIT_S = 50e-9  # a whole number of periods of both timebases, 20 and 100 MHz
_LONGEST_TICK_S = 0.01
_TICKS_TRIED = 200

Samples = tuple[NDArray[np.float64], NDArray[np.uint32]]
"""(2, n) volts, X before Y, and (n,) states of port 0."""


@dataclass(frozen=True)
class Timing:
    """Each position lasts a whole number of the sample clock's ticks."""

    tick_s: float
    settle_ticks: int
    dwell_ticks: int


def timing(options: NidaqOptions, dwell_ms: float, fastest_hz: float) -> Timing:
    """Choose the coarsest tick, and so the fewest samples, that shortens nothing."""
    dwell_s, settle_s = dwell_ms / 1e3, options.settle_us / 1e6
    if options.clock == "camera":
        candidates = [Timing(dwell_s, 0, 1)]
    else:
        fewest = _rounded_up(dwell_s / _LONGEST_TICK_S)
        counts = range(fewest, fewest + _TICKS_TRIED)
        ticks_s = {n: _rounded_up(dwell_s / n / _TICK_UNIT_S) * _TICK_UNIT_S for n in counts}
        candidates = [
            Timing(tick_s, settle_ticks, count)
            for count, tick_s in ticks_s.items()
            if ((settle_ticks := _rounded_up(settle_s / tick_s)) + count) * tick_s
            <= LONGER_AT_MOST * (dwell_s + settle_s)
        ]
    if not candidates or candidates[0].tick_s * fastest_hz < 1 - 1e-9:
        step_us = _rounded_up(1e6 / fastest_hz)
        raise InputError(
            f"the card's {fastest_hz:,.0f} samples a second cannot time a dwell of "
            f"{dwell_ms:g} ms; make the dwell, and any settle_us, multiples of {step_us} µs"
        )
    return candidates[0]


def _rounded_up(ratio: float) -> int:
    return max(1, math.ceil(ratio - 1e-9))


def port_state(options: NidaqOptions, *, lit: bool, triggering: bool = False) -> int:
    blanker_is_high = lit != (options.blanked_level == "high")
    return blanker_is_high << options.blanker_line | triggering << options.trigger_line


class Waveform:
    """Made a piece at a time, so that its memory does not grow with the list."""

    def __init__(self, options: NidaqOptions, exposure: Exposure, timing: Timing) -> None:
        positions, shape = exposure.positions, exposure.scan_shape
        if not len(positions) or positions.min() < 0 or (positions.max(axis=0) >= shape).any():
            raise InputError(f"the list must lie within its {shape[0]}x{shape[1]} grid")
        self._options, self._positions, self._shape = options, positions, shape
        self._settle_ticks = timing.settle_ticks
        settling = port_state(options, lit=not options.blank_while_settling)
        dwelling = port_state(options, lit=True, triggering=options.clock == "generator")
        counts = timing.settle_ticks, timing.dwell_ticks
        self._states = np.repeat(np.array([settling, dwelling], np.uint32), counts)
        self.samples_per_position = len(self._states)
        self.samples = len(positions) * self.samples_per_position + SPARE_SAMPLES

    def pieces(self, samples: int) -> Iterator[Samples]:
        """Yield whole positions, as many as fit in `samples` but at least one, and then the end."""
        options, step = self._options, max(1, samples // self.samples_per_position)
        blanked = port_state(options, lit=False)
        for first in range(0, len(self._positions), step):
            volts = self._volts(self._positions[first : first + step])
            states = np.tile(self._states, volts.shape[1])
            if first == 0:  # on the way from where it was parked
                states[: self._settle_ticks] = blanked
            yield np.repeat(volts, self.samples_per_position, axis=1), states
        end = np.repeat(np.array(options.park, np.float64)[:, None], SPARE_SAMPLES, axis=1)
        end[:, :1] = self._volts(self._positions[-1:])  # blanked before it moves
        yield end, np.full(SPARE_SAMPLES, blanked, np.uint32)

    def _volts(self, positions: NDArray[np.int32]) -> NDArray[np.float64]:
        options, angle = self._options, math.radians(self._options.rotation_deg)
        centred = positions - (np.array(self._shape) - 1) / 2
        y, x = centred.T * (options.field_fraction / max(self._shape))
        cos, sin = math.cos(angle), math.sin(angle)
        turned = np.stack([cos * x - sin * y, sin * x + cos * y])
        ends = np.array([options.x_volts, options.y_volts])
        volts: NDArray[np.float64] = ends.mean(axis=1, keepdims=True) + np.diff(ends) * turned
        return volts
