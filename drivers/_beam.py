"""All that moves or blanks one camera's beam, as one scan generator."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from dataclasses import dataclass
from threading import Thread

from sparse4d._detector import DetectorInfo, ScannerInfo
from sparse4d._errors import InputError, one_line
from sparse4d.drivers._interface import Exposure, ScanError, ScanGenerator
from sparse4d.drivers._microscope import Microscope

_TURN_S = 0.2  # one part of a stop waits this long for the part before it


class _OutOfReach:
    """A beam that sparse4d can neither program nor blank."""

    def load(self, exposure: Exposure) -> None:
        pass

    def start(self) -> None:
        pass

    def stop(self) -> None:
        pass


class HandOver(_OutOfReach):
    """The user's own software plays the list once the acquisition is armed, and blanks after."""


class InternalTrigger(_OutOfReach):
    """Starts a camera that times its own frames. It neither moves nor blanks the beam."""

    def __init__(self, trigger: Callable[[], None]) -> None:
        self._trigger = trigger

    def start(self) -> None:
        self._trigger()


@dataclass(frozen=True)
class Scanner:
    """The generator of a table `[scanners.NAME]`."""

    generator: ScanGenerator
    describe: Callable[[], ScannerInfo]


class Beam:
    def __init__(
        self,
        own: ScanGenerator | None,
        scanner: Scanner | None = None,
        microscope: Microscope | None = None,
    ) -> None:
        """`own` came with the camera's driver. Beside a `scanner` it only starts the camera."""
        self.own, self._scanner, self._microscope = own, scanner, microscope
        self.hand_over = isinstance(own, HandOver) and scanner is None
        if scanner is not None and isinstance(own, HandOver):
            own = None
        paired = scanner.generator if scanner else None
        self._generators = [g for g in (paired, own) if g is not None]
        self._stoppable = [
            g for g in self._generators if type(g) not in (HandOver, InternalTrigger)
        ]
        self._info: ScannerInfo | None = None
        self.exists = bool(self._generators or microscope)
        self.is_moved_by_us = any(not isinstance(g, _OutOfReach) for g in self._generators)
        self.can_be_stopped = bool(self._stoppable or microscope)
        self.blanks_microscope = False
        """Outside a run of ours, the microscope's blanker is its user's."""
        self._chances = 0  # counts the occasions on which the beam may have come on
        self._blanked_after: int | None = None

    @property
    def settle_ms(self) -> float:
        return self._info.settle_ms if self._info else 0

    @property
    def follows_camera(self) -> bool:
        return self._info is not None and self._info.clock == "camera"

    def described(self, camera: DetectorInfo) -> DetectorInfo:
        self._ask_scanner()
        return camera.model_copy(update={"hand_over": self.hand_over, "scanner": self._info})

    def take_blanker(self) -> None:
        """Let the next stop blank the microscope."""
        self._chances += 1
        self.blanks_microscope = True

    def load(self, exposure: Exposure) -> None:
        self.blanks_microscope = False
        if microscope := self._microscope:
            blanked = microscope.is_blanked()
            self.take_blanker()
            microscope.check_unblanking(blanked=blanked and not self.hand_over)
        if self._info is None:
            self._ask_scanner()
        if self._scanner:  # another camera's driver may have died with it playing
            with self._blaming(self._scanner.generator):
                self._scanner.generator.stop()
        for generator in self._generators:
            with self._blaming(generator):
                generator.load(exposure)

    def start(self) -> None:
        # In a hand-over the beam would stand on the specimen until the user's scan begins.
        try:
            if self._microscope and not self.hand_over:
                self._microscope.unblank()
        finally:
            self._chances += 1
        for generator in self._generators:
            with self._blaming(generator):
                generator.start()

    def stop(self, stop_camera: Callable[[], None]) -> None:
        """Stop each part, whatever the others do.

        Whatever times the frames stops first, or frames of a blanked beam would pass for data.
        """
        # A second blank could come after the run's end, and fall on the user's or another's beam.
        chances = self._chances
        due = self.blanks_microscope and chances != self._blanked_after
        microscope = self._microscope if due else None
        steps = [generator.stop for generator in reversed(self._stoppable)]
        if microscope is None and not self.follows_camera and len(steps) < 2:
            for step in steps:
                step()
            return
        if self.follows_camera or not self.is_moved_by_us:
            _begin(stop_camera)
        begun = [_begin(step) for step in steps]
        if microscope is not None:
            if not all(step.done() and step.exception() is None for step in begun):
                _begin(stop_camera)
            microscope.blank()
        for outcome in begun:
            outcome.result()
        if microscope is not None:
            self._blanked_after = chances

    @contextlib.contextmanager
    def _blaming(self, generator: ScanGenerator) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # a vendor's library may raise anything
            if generator is self.own:
                raise
            raise ScanError(one_line(error)) from error

    def _ask_scanner(self) -> None:
        if self._scanner is None:
            return
        info, waits_for_triggers = self._scanner.describe(), isinstance(self.own, HandOver)
        if info.clock == "camera" and waits_for_triggers:
            raise InputError(
                f"the scan generator {info.name} and the camera each wait for the other's clock; "
                "make the generator the clock, or set the camera's trigger to its internal one"
            )
        if info.clock == "generator" and not waits_for_triggers and self.own is not None:
            raise InputError(
                f"the scan generator {info.name} and the camera each keep their own time; make "
                "the camera the generator's clock, or give the camera an external trigger"
            )
        self._info = info


def _begin(step: Callable[[], None]) -> Future[None]:
    """Run it on a thread that cannot hold up the process's exit, and give it a moment."""
    outcome: Future[None] = Future()

    def run() -> None:
        try:
            step()
            outcome.set_result(None)
        except BaseException as error:  # whatever a vendor's library raises
            outcome.set_exception(error)

    Thread(target=run, name="stop-beam", daemon=True).start()
    wait([outcome], _TURN_S)
    return outcome
