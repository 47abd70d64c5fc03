"""A detector and whatever moves its beam, run in the one order that is safe."""

import math
import threading
import time
from collections.abc import Callable, Generator
from dataclasses import dataclass

from sparse4d._beam_stop import ANSWER_S, BeamStop
from sparse4d._detector import DetectorInfo
from sparse4d.drivers._interface import Batch, Detector, DetectorError, Exposure, ScanGenerator

_START_S = 1.0  # a stop waits this long for a start that is under way
_CONFIRM_S = 2.0  # and the end of a run this long for the stop; it is still asked for afterwards
_SLOW_STOP_S = 8.0  # longer, if it has not refused and nobody is waiting for the end
_QUIET_S = 2.0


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


@dataclass
class _Progress:
    """How far one run has come."""

    exposure: Exposure
    armed: bool = False
    starting: bool = False
    """`ScanGenerator.start` has been called and has not returned."""
    started_at_s: float | None = None
    reached: int = 0
    """The index after the furthest frame."""


class Instrument:
    """Loads the list, arms the detector, starts the beam, and stops both on every way out.

    Leave `scanner` out only where there is no beam, as in a replay.
    """

    def __init__(self, detector: Detector, scanner: ScanGenerator | None = None) -> None:
        self._detector, self._scanner = detector, scanner
        beyond_us = type(scanner) in (HandOver, InternalTrigger)
        self._beam_stop = BeamStop(None if scanner is None or beyond_us else lambda: scanner.stop())
        self._changed = threading.Condition()  # never held while the hardware is asked
        self._describing, self._disarming = threading.Lock(), threading.Lock()
        self._description: DetectorInfo | None = None
        self._in_use = self._stop_wanted = False
        self._progress: _Progress | None = None

    def describe(self) -> DetectorInfo:
        """Ask the camera what it is. A run is never disturbed: it gets the last answer."""
        with self._describing:
            if not self._in_use:
                hand_over = {"hand_over": isinstance(self._scanner, HandOver)}
                self._description = self._detector.describe().model_copy(update=hand_over)
            if self._description is None:
                raise DetectorError("the detector is in the middle of a run; ask again after it")
            return self._description

    @property
    def exposed(self) -> int:
        """How far down the list the beam may have gone in the last run."""
        if (progress := self._progress) is None:
            return 0
        if self._scanner is None or progress.started_at_s is None:
            return progress.reached
        whole, blanked_at_s = len(progress.exposure.positions), self._beam_stop.blanked_at_s
        if isinstance(self._scanner, _OutOfReach) or blanked_at_s is None or progress.starting:
            return whole
        # Frames can be lost, but no position lasts less than the dwell.
        dwells = (blanked_at_s - progress.started_at_s) * 1e3 / progress.exposure.dwell_ms
        return min(whole, max(progress.reached, math.floor(dwells) + 1))

    @property
    def may_be_exposing(self) -> bool:
        """Whether a beam that we control is about to start, or has started and is not blanked."""
        progress, scanner = self._progress, self._scanner
        if scanner is None or isinstance(scanner, _OutOfReach) or not (progress and progress.armed):
            return False
        return progress.starting or not (progress.started_at_s and self._beam_stop.blanked_at_s)

    @property
    def stop_problem(self) -> str | None:
        """Why the beam may be on after a stop. Until this is None the stop is repeated."""
        progress = self._progress
        if self._stop_wanted and progress and progress.starting:
            return "the scan generator has not answered the start"
        return self._beam_stop.problem

    def run(
        self, exposure: Exposure, on_armed: Callable[[], None] = lambda: None
    ) -> Generator[Batch, None, None]:
        """Play the list once and yield its frames. Close the generator if you leave it early."""
        with self._describing:
            if self._in_use:
                raise DetectorError("the detector is in the middle of a run; stop that one first")
            self._in_use = True
        try:
            self._require_blanked()
            self._progress = progress = _Progress(exposure)
            if not self._stop_wanted:
                yield from self._run(progress, on_armed)
        finally:
            self._in_use = False

    def stop(self) -> None:
        """End the run from any thread, and refuse to start another until `reset`.

        It does not wait long for the scan generator: see `stop_problem`.
        """
        with self._changed:
            is_news, self._stop_wanted = not self._stop_wanted, True
            progress = self._progress
            if not (is_news and progress and progress.armed):
                return
            self._changed.wait_for(lambda: not progress.starting, _START_S)
        self._stop_beam_then_camera(progress)

    def reset(self) -> None:
        """Forget an earlier `stop`."""
        with self._changed:
            self._stop_wanted = False

    def blank(self, *, insist: bool = True) -> bool:
        """Stop a beam that an earlier program may have left on. Return whether that is confirmed.

        If not, and with `insist`, the stop is repeated and no run starts until it is.
        """
        self._beam_stop.ask()
        if not (confirmed := self._beam_stop.wait(_CONFIRM_S)) and not insist:
            self._beam_stop.give_up()
        return confirmed

    def _require_blanked(self) -> None:
        if not self._beam_stop.wait(_CONFIRM_S) and (problem := self._beam_stop.problem):
            raise DetectorError(
                f"the scan could not be stopped ({problem}); blank the beam by hand"
            )

    def _run(
        self, progress: _Progress, on_armed: Callable[[], None]
    ) -> Generator[Batch, None, None]:
        frames, failure = None, None
        try:
            if self._scanner is not None:
                self._scanner.load(progress.exposure)
            self._detector.arm(progress.exposure)
            try:
                self._start(progress, on_armed)
            except BaseException as error:
                # A start that failed may still have moved the beam, so its frames are collected.
                failure = error
                self._stop_beam_then_camera(progress)
            frames = self._detector.frames()
            for batch in frames:
                self._note(progress, batch)
                yield batch
        except DetectorError:
            if failure is None:
                raise
        finally:
            try:
                self._finish(progress)
            finally:
                if isinstance(frames, Generator):
                    frames.close()
        if failure is not None:
            raise failure

    def _start(self, progress: _Progress, on_armed: Callable[[], None]) -> None:
        with self._changed:
            progress.armed, too_late = True, self._stop_wanted
            if isinstance(self._scanner, HandOver) and not too_late:
                progress.started_at_s = time.monotonic()
        if too_late:
            self._stop_beam_then_camera(progress)
            return
        on_armed()
        with self._changed:
            if self._scanner is None or self._stop_wanted:
                return
            progress.starting, progress.started_at_s = True, time.monotonic()
        try:
            self._scanner.start()
        finally:
            with self._changed:
                self._beam_stop.beam_started()
                if self._stop_wanted:  # a stop that overtook the start has stopped nothing
                    self._beam_stop.ask()
                progress.starting = False
                self._changed.notify_all()

    def _note(self, progress: _Progress, batch: Batch) -> None:
        before, whole = progress.reached, len(progress.exposure.positions)
        progress.reached = max(before, batch.first + len(batch.frames))
        if before < whole <= progress.reached:
            # Whoever takes the last frames may be slow, and must know by then if the beam is on.
            self._beam_stop.ask()
            self._beam_stop.wait(ANSWER_S)

    def _stop_beam_then_camera(self, progress: _Progress) -> None:
        self._beam_stop.ask()
        if self._beam_stop.wait(ANSWER_S) and not progress.starting:
            self._stop_camera(progress)
        else:
            threading.Thread(target=self._record_meanwhile, args=(progress,), daemon=True).start()

    def _record_meanwhile(self, progress: _Progress) -> None:
        """A beam that will not stop goes on exposing, so the camera runs while frames come."""
        reached = None
        while progress.starting or reached != progress.reached:
            reached = progress.reached
            if progress.starting:
                time.sleep(ANSWER_S)
            elif self._beam_stop.wait(_QUIET_S + progress.exposure.dwell_ms / 1e3):
                break
        self._stop_camera(progress)

    def _stop_camera(self, progress: _Progress) -> None:
        with self._disarming:
            if progress.armed:  # or else the camera may be in its next run
                self._detector.stop()

    def _finish(self, progress: _Progress) -> None:
        stop = self._beam_stop
        if stop.wait(0):  # or else one is under way, and a second would have to wait for it
            stop.ask()
        try:
            # A generator that is only slow must not fail a sound run.
            deadline_s = time.monotonic() + _SLOW_STOP_S
            while not (stop.wait(0.05) or stop.refusal or self._stop_wanted):
                if time.monotonic() > deadline_s:
                    break
            self._require_blanked()
        finally:
            with self._disarming:
                progress.armed = False
                self._detector.stop()
