"""The checks that every detector driver must pass, for use with any test runner.

    @pytest.mark.parametrize("check", conformance.CHECKS)
    def test_conformance(check):
        check(open_my_rig)

A check raises AssertionError. It runs scans, so give it a simulator and never a microscope.
"""

import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from sparse4d._detector import hardware_grid
from sparse4d._readout import Readout
from sparse4d.drivers._instrument import Instrument
from sparse4d.drivers._interface import DetectorError, Exposure, SilenceError

__all__ = ["CHECKS", "SCAN_SHAPE", "Fault", "OpenRig", "Rig"]

SCAN_SHAPE = (12, 20)
"""The grid on which the checks choose their positions."""

_SHORT, _LONG = 12, 200  # frames in a run that ends by itself, and in one that is stopped
_DWELL_MS = 10.0
_FAULT_FRAME = 5
_SILENCE_S = 1.0
_PATIENCE_S = 30.0  # far more than anything here needs, even on a busy machine


@dataclass(frozen=True)
class Fault:
    """What goes wrong in the first run, once every frame before `frame` has been delivered."""

    kind: Literal["silence", "disconnection", "loss"]
    """The camera sends no more; or its connection breaks; or only that frame is left out."""
    frame: int


class Rig(Protocol):
    """A driver and the simulator behind it, which must take about the dwell for each frame."""

    @property
    def instrument(self) -> Instrument: ...

    def expected(self, exposure: Exposure) -> NDArray[Any]:
        """Return the (n, rows, columns) frames of the list. Each position's must be its own."""

    def play(self, exposure: Exposure) -> None:
        """Do what the user's software does once a run is armed, if anything. Return at once."""

    def is_active(self) -> bool:
        """Say whether the simulator is armed, exposing or scanning."""


OpenRig = Callable[[Fault | None], AbstractContextManager[Rig]]
"""Starts a fresh simulator that has the fault, and ends it afterwards."""


@dataclass
class _Outcome:
    indices: list[int] = field(default_factory=list)
    error: DetectorError | None = None


def describing_exposes_nothing(open_rig: OpenRig) -> None:
    with open_rig(None) as rig:
        _require(rig.instrument.describe().sensor is not None, "describe() gives no sensor")
        _require(not rig.is_active(), "describe() armed the camera or started the scan")
        _require_clean_run(rig, _exposure(rig, _SHORT))


def frames_come_in_plan_order(open_rig: OpenRig) -> None:
    with open_rig(None) as rig:
        for skip in (0, _SHORT):
            _require_clean_run(rig, _exposure(rig, _SHORT, skip=skip))


def declared_readouts_work(open_rig: OpenRig) -> None:
    with open_rig(None) as rig:
        described = rig.instrument.describe()
        hardware, rows = described.hardware, (described.sensor or (0, 0))[0]
        bands = [(rows // 4, rows // 2)] if hardware.any_band else hardware.bands[-1:]
        readouts = [Readout(band=band) for band in bands]
        readouts += [Readout(binning=size) for size in hardware.binning]
        readouts += [Readout(factor=2)] if hardware.skip_rows else []
        for readout in (*readouts, Readout()):
            _require_clean_run(rig, _exposure(rig, 3, readout=readout))
            sensor = rig.instrument.describe().sensor
            _require(sensor == described.sensor, f"after {readout!r} the sensor is {sensor}")


def a_cancel_stops_the_run(open_rig: OpenRig) -> None:
    with open_rig(None) as rig:
        outcome = _run(rig, _exposure(rig, _LONG), lambda: _stop_from_another_thread(rig))
        count = len(outcome.indices)
        _require(outcome.error is None, f"a cancel raised: {outcome.error}")
        _require(count < _LONG, "the run went on to its end after a cancel")
        _require(outcome.indices == list(range(count)), f"a cancel lost frames: {outcome.indices}")


def no_stale_frame_follows_a_cancel(open_rig: OpenRig) -> None:
    with open_rig(None) as rig:
        exposure = _exposure(rig, _LONG, skip=_SHORT)
        with closing(rig.instrument.run(exposure, lambda: rig.play(exposure))) as run:
            next(run)
            time.sleep(10 * _DWELL_MS / 1e3)  # these frames are left unread
            _stop_from_another_thread(rig)
        _require_rest(rig)
        rig.instrument.reset()
        _require_clean_run(rig, _exposure(rig, _SHORT))


def leaving_early_stops_the_run(open_rig: OpenRig) -> None:
    with open_rig(None) as rig:
        exposure = _exposure(rig, _LONG)
        with closing(rig.instrument.run(exposure, lambda: rig.play(exposure))) as run:
            next(run)
        _require_rest(rig)


def a_lost_frame_shifts_no_other(open_rig: OpenRig) -> None:
    with open_rig(Fault("loss", _FAULT_FRAME)) as rig:
        outcome = _run(rig, _exposure(rig, _SHORT))
        others = [index for index in range(_SHORT) if index != _FAULT_FRAME]
        _require(outcome.indices == others, f"expected frames {others}, got {outcome.indices}")


def a_silent_camera_ends_the_run(open_rig: OpenRig) -> None:
    with open_rig(Fault("silence", _FAULT_FRAME)) as rig:
        began_s = time.monotonic()
        error = _require_failure(rig, _exposure(rig, _SHORT, silence_s=_SILENCE_S))
        _require(isinstance(error, SilenceError), f"expected a SilenceError, got: {error}")
        _require(time.monotonic() - began_s < _PATIENCE_S, "the driver ignores silence_s")
        _require_clean_run(rig, _exposure(rig, _SHORT, skip=_SHORT))


def a_dropped_connection_ends_the_run(open_rig: OpenRig) -> None:
    with open_rig(Fault("disconnection", _FAULT_FRAME)) as rig:
        error = _require_failure(rig, _exposure(rig, _SHORT))
        _require(not isinstance(error, SilenceError), "the driver took a hang-up for silence")
        _require_clean_run(rig, _exposure(rig, _SHORT, skip=_SHORT))


CHECKS: tuple[Callable[[OpenRig], None], ...] = (
    describing_exposes_nothing,
    frames_come_in_plan_order,
    declared_readouts_work,
    a_cancel_stops_the_run,
    no_stale_frame_follows_a_cancel,
    leaving_early_stops_the_run,
    a_lost_frame_shifts_no_other,
    a_silent_camera_ends_the_run,
    a_dropped_connection_ends_the_run,
)


def _exposure(
    rig: Rig,
    count: int,
    *,
    skip: int = 0,
    readout: Readout | None = None,
    silence_s: float = _PATIENCE_S,
) -> Exposure:
    described = rig.instrument.describe()
    if described.sensor is None:
        raise AssertionError("describe() gives no sensor")
    grid = hardware_grid(readout or Readout(), described.sensor, described.hardware)
    return Exposure(_positions(count, skip), SCAN_SHAPE, _DWELL_MS, grid, silence_s, _PATIENCE_S)


def _positions(count: int, skip: int) -> NDArray[np.int32]:
    """Take them from one shuffled list, so that runs share none and order shows."""
    shuffled = np.random.default_rng(0).permutation(SCAN_SHAPE[0] * SCAN_SHAPE[1])
    chosen = np.unravel_index(shuffled[skip : skip + count], SCAN_SHAPE)
    return np.column_stack(chosen).astype(np.int32)


def _run(rig: Rig, exposure: Exposure, after_batch: Callable[[], None] = lambda: None) -> _Outcome:
    """Run to the end, and require that each frame is its position's and that all comes to rest."""
    expected, outcome, batches = rig.expected(exposure), _Outcome(), []
    _require(
        len({frame.tobytes() for frame in expected}) == len(expected),
        "the rig shows the same frame at two positions, so a misplaced one would pass",
    )
    try:
        with closing(rig.instrument.run(exposure, lambda: rig.play(exposure))) as run:
            for batch in run:
                batches.append(batch)
                after_batch()
    except DetectorError as error:
        outcome.error = error
    # Compared only now, which also shows a driver that reuses its buffer.
    for batch in batches:
        for index, frame in enumerate(batch.frames, batch.first):
            same = 0 <= index < len(expected) and np.array_equal(frame, expected[index])
            _require(same, f"frame {index} is not the one measured at that place in the list")
            outcome.indices.append(index)
    _require_rest(rig)
    return outcome


def _require_clean_run(rig: Rig, exposure: Exposure) -> None:
    outcome, count = _run(rig, exposure), len(exposure.positions)
    _require(outcome.error is None, f"a good run failed: {outcome.error}")
    _require(outcome.indices == list(range(count)), f"of {count} frames came {outcome.indices}")


def _require_failure(rig: Rig, exposure: Exposure) -> DetectorError:
    outcome = _run(rig, exposure)
    _require(
        outcome.indices == list(range(_FAULT_FRAME)),
        f"of the {_FAULT_FRAME} frames before the fault came {outcome.indices}",
    )
    if outcome.error is None:
        raise AssertionError("the run ended short without a DetectorError")
    return outcome.error


def _require_rest(rig: Rig) -> None:
    # Well short of a long run, which would otherwise come to rest by itself.
    deadline_s = time.monotonic() + _LONG * _DWELL_MS / 2e3
    while rig.is_active():
        _require(time.monotonic() < deadline_s, "the camera or the scan was left running")
        time.sleep(_DWELL_MS / 1e3)


def _stop_from_another_thread(rig: Rig) -> None:
    stopper = threading.Thread(target=rig.instrument.stop, daemon=True)
    stopper.start()
    stopper.join(_PATIENCE_S)
    _require(not stopper.is_alive(), "stop() waits for the thread that reads the frames")


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise AssertionError(otherwise)
