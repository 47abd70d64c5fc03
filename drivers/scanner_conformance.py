"""The checks that every scan generator's driver must pass, for use with any test runner.

    @pytest.mark.parametrize("check", scanner_conformance.CHECKS)
    def test_conformance(check):
        check(open_my_rig)

A check raises AssertionError. It plays lists, so give it a simulator and never a microscope.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol

from pydantic import BaseModel

from sparse4d._beam_stop import BeamStop
from sparse4d._readout import recorded_grid
from sparse4d.drivers._interface import Exposure, ScanGenerator
from sparse4d.drivers._registry import ScannerDriver
from sparse4d.drivers.conformance import (
    _DWELL_MS,
    _FAULT_FRAME,
    _LONG,
    _PATIENCE_S,
    _SHORT,
    SCAN_SHAPE,
    _positions,
    _require,
)

__all__ = ["CHECKS", "SCAN_SHAPE", "OpenRig", "Rig"]

_QUIET_S = 10 * _DWELL_MS / 1e3  # in this time a beam that still moves would show


class Rig(Protocol):
    """A driver and the simulator behind it, which must take about the dwell at each position."""

    @property
    def driver(self) -> ScannerDriver[Any]: ...

    @property
    def options(self) -> BaseModel:
        """Those with which the driver reaches the simulator."""

    def visited(self) -> Sequence[tuple[int, int]]:
        """Return each (row, column) of `SCAN_SHAPE` that has been exposed, in order."""

    def is_blanked(self) -> bool: ...

    def play(self, exposure: Exposure) -> None:
        """Start the camera's clock, if the generator follows one. Return at once."""


OpenRig = Callable[[int | None], AbstractContextManager[Rig]]
"""Starts a fresh simulator with its beam blanked, and ends it afterwards.

Given a number, the generator fails in its first run, after that many positions.
"""


@dataclass
class _Bench:
    rig: Rig
    generator: ScanGenerator
    failures: list[str] = field(default_factory=list)

    def load(self, count: int, skip: int = 0) -> Exposure:
        exposure = Exposure(
            *(_positions(count, skip), SCAN_SHAPE, _DWELL_MS, recorded_grid((1, 1)), _PATIENCE_S),
            report_failure=self.failures.append,
        )
        self.generator.load(exposure)
        return exposure

    def start(self, exposure: Exposure, until_visited: int) -> None:
        wanted = len(self.rig.visited()) + until_visited
        self.generator.start()
        self.rig.play(exposure)
        _await(lambda: len(self.rig.visited()) >= wanted, "the list was not played")

    def require_rest(self, after: str) -> None:
        _require(self.rig.is_blanked(), f"the beam is on after {after}")
        before = len(self.rig.visited())
        time.sleep(_QUIET_S)
        at_rest = self.rig.is_blanked() and len(self.rig.visited()) == before
        _require(at_rest, f"the scan goes on after {after}")

    def require_clean_run(self, skip: int = 0) -> None:
        before, failures = len(self.rig.visited()), len(self.failures)
        self.start(exposure := self.load(_SHORT, skip), _SHORT)
        time.sleep(_QUIET_S)
        self.generator.stop()
        self.require_rest("a whole list and a stop")
        visited = [list(position) for position in self.rig.visited()[before:]]
        listed = exposure.positions.tolist()
        _require(visited == listed, f"the list was {listed}, but the beam went to {visited}")
        _require(len(self.failures) == failures, f"a good run reported: {self.failures[-1:]}")


def nothing_is_exposed_before_the_start(open_rig: OpenRig) -> None:
    with _bench(open_rig) as bench:
        if describe := bench.rig.driver.describe:
            describe(bench.rig.options)
        bench.load(_SHORT)
        bench.require_rest("open(), describe() and load()")
        _require(not bench.rig.visited(), "open(), describe() or load() exposed a position")


def each_list_is_played_once_in_its_order(open_rig: OpenRig) -> None:
    with _bench(open_rig) as bench:
        for skip in (0, _SHORT):
            bench.require_clean_run(skip)


def a_stop_blanks_and_forgets_the_list(open_rig: OpenRig) -> None:
    with _bench(open_rig) as bench:
        bench.start(bench.load(_LONG, _SHORT), 3)
        with ThreadPoolExecutor(2) as threads:
            for stop in [threads.submit(bench.generator.stop) for _ in range(2)]:
                _require(stop.exception() is None, f"two stops at once: {stop.exception()}")
        bench.require_rest("a stop")
        _require(len(bench.rig.visited()) < _LONG, "stop() waits for the list's end")
        _require(not bench.failures, f"a stop was reported as a failure: {bench.failures}")
        bench.require_clean_run()


def a_stop_is_safe_at_any_time(open_rig: OpenRig) -> None:
    with _bench(open_rig) as bench:
        bench.generator.stop()
        bench.load(_SHORT, _SHORT)
        bench.generator.stop()
        bench.generator.stop()
        bench.require_clean_run()


def describing_leaves_a_scan_alone(open_rig: OpenRig) -> None:
    """The idle driver of a second camera does this, and so does `sparse4d doctor`."""
    with _bench(open_rig) as bench:
        rig = bench.rig
        bench.start(bench.load(_LONG), 1)
        rig.driver.open(rig.options)
        if rig.driver.describe:
            rig.driver.describe(rig.options)
        wanted = min(len(rig.visited()) + 3, _LONG)
        _await(lambda: len(rig.visited()) >= wanted, "open() or describe() ended another's scan")


def a_successor_stops_the_scan(open_rig: OpenRig) -> None:
    """A driver that was killed is restarted, and its first call is `stop`."""
    with _bench(open_rig) as bench:
        bench.start(bench.load(_LONG), 1)
        stop = BeamStop(bench.rig.driver.open(bench.rig.options).stop)
        stop.ask()
        confirmed, problem = stop.wait(_PATIENCE_S), stop.problem
        stop.give_up()
        _require(confirmed, f"a generator that did not start the scan cannot stop it: {problem}")
        bench.require_rest("a stop from a generator that did not start the scan")


def a_failure_is_reported(open_rig: OpenRig) -> None:
    with _bench(open_rig, _FAULT_FRAME) as bench:
        bench.start(bench.load(_LONG, _SHORT), _FAULT_FRAME)
        _await(lambda: bool(bench.failures), "exposure.report_failure() was not called")
        bench.generator.stop()
        bench.require_rest("a failure and a stop")
        bench.require_clean_run()


CHECKS: tuple[Callable[[OpenRig], None], ...] = (
    nothing_is_exposed_before_the_start,
    each_list_is_played_once_in_its_order,
    a_stop_blanks_and_forgets_the_list,
    a_stop_is_safe_at_any_time,
    describing_leaves_a_scan_alone,
    a_successor_stops_the_scan,
    a_failure_is_reported,
)


@contextmanager
def _bench(open_rig: OpenRig, fails_after: int | None = None) -> Iterator[_Bench]:
    with open_rig(fails_after) as rig:
        generator = rig.driver.open(rig.options)
        try:
            yield _Bench(rig, generator)
        finally:
            generator.stop()


def _await(condition: Callable[[], bool], otherwise: str) -> None:
    deadline_s = time.monotonic() + _PATIENCE_S
    while not condition():
        _require(time.monotonic() < deadline_s, otherwise)
        time.sleep(_DWELL_MS / 2e3)
