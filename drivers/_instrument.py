"""A detector and whatever moves its beam, run in the one order that is safe."""

import math
import threading
import time
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import partial

from sparse4d._beam_stop import ANSWER_S, BeamStop
from sparse4d._detector import DetectorInfo
from sparse4d.drivers._beam import Beam, Scanner
from sparse4d.drivers._interface import (
    Batch,
    Detector,
    DetectorError,
    Exposure,
    ScanError,
    ScanGenerator,
)
from sparse4d.drivers._microscope import Microscope

_START_S = 1.0  # a stop waits this long for a start that is under way
_CONFIRM_S = 2.0  # and the end of a run this long for the stop; it is still asked for afterwards
_SLOW_STOP_S = 8.0  # longer, if it has not refused and nobody is waiting for the end
_QUIET_S = 2.0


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
    played: int | None = None
    """Frames from this index on were not taken at their positions, if the generator says so."""
    failure: str | None = None
    """What the generator has reported."""


class Instrument:
    """Loads the list, arms the detector, starts the beam, and stops both on every way out.

    Leave `scanner` out only where there is no beam, as in a replay.
    """

    def __init__(self, detector: Detector, scanner: ScanGenerator | None = None) -> None:
        self._detector = detector
        self._use(Beam(scanner))
        self._changed = threading.Condition()  # never held while the hardware is asked
        self._describing, self._disarming = threading.Lock(), threading.Lock()
        self._description: DetectorInfo | None = None
        self._in_use = self._stop_wanted = False
        self._progress: _Progress | None = None

    def _use(self, beam: Beam) -> None:
        stop = partial(beam.stop, lambda: self._stop_camera(self._progress))
        self._beam, self._beam_stop = beam, BeamStop(stop if beam.can_be_stopped else None)

    def describe(self) -> DetectorInfo:
        """Ask the camera what it is. A run is never disturbed: it gets the last answer."""
        with self._describing:
            if not self._in_use:
                self._description = self._beam.described(self._detector.describe())
            if self._description is None:
                raise DetectorError("the detector is in the middle of a run; ask again after it")
            return self._description

    @property
    def exposed(self) -> int:
        """How far down the list the beam may have gone in the last run."""
        if (progress := self._progress) is None:
            return 0
        if not self._beam.exists or progress.started_at_s is None:
            return progress.reached
        whole, blanked_at_s = len(progress.exposure.positions), self._beam_stop.blanked_at_s
        if not self._beam.is_moved_by_us or blanked_at_s is None or progress.starting:
            return whole
        # Frames can be lost, but no position lasts less than the dwell and the settling.
        period_ms = progress.exposure.dwell_ms + self._beam.settle_ms
        periods = (blanked_at_s - progress.started_at_s) * 1e3 / period_ms
        return min(whole, max(progress.reached, math.floor(periods) + 1))

    @property
    def may_be_exposing(self) -> bool:
        """Whether a beam that we control is about to start, or has started and is not blanked."""
        progress, beam = self._progress, self._beam
        if not (progress and progress.armed and (beam.is_moved_by_us or beam.blanks_microscope)):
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
        self._halt(progress)

    def reset(self) -> None:
        """Forget an earlier `stop`."""
        with self._changed:
            self._stop_wanted = False

    def blank(self, *, insist: bool = True) -> bool:
        """Stop a beam that an earlier program may have left on. Return whether that is confirmed.

        If not, and with `insist`, the stop is repeated and no run starts until it is.
        """
        if insist:
            self._beam.take_blanker()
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
            self._beam.load(exposure := self._with_reports(progress))
            self._detector.arm(exposure)
            try:
                self._start(progress, on_armed)
            except BaseException as error:
                # A start that failed may still have moved the beam, so its frames are collected.
                failure = error
                self._stop_beam_then_camera(progress)
            frames = self._detector.frames()
            for batch in frames:
                self._note(progress, batch)
                if progress.played is None:
                    yield batch
                elif batch.first < progress.played:
                    yield Batch(batch.first, batch.frames[: progress.played - batch.first])
        except DetectorError:
            if failure is None and progress.failure is None:
                raise
        finally:
            try:
                self._finish(progress)
            finally:
                if isinstance(frames, Generator):
                    frames.close()
        if failure is not None:
            raise failure
        _raise_scan_failure(progress, was_stopped=self._stop_wanted)

    def _with_reports(self, progress: _Progress) -> Exposure:
        def report_failure(reason: str) -> None:
            with self._changed:
                is_news, progress.failure = not progress.failure, progress.failure or str(reason)
                if is_news and progress.armed:
                    # Its caller may hold a lock that the generator's `stop` needs.
                    threading.Thread(target=self._halt, args=(progress,), daemon=True).start()

        played = partial(setattr, progress, "played")
        return replace(progress.exposure, report_failure=report_failure, report_played=played)

    def _halt(self, progress: _Progress) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not progress.starting, _START_S)
        if progress.armed:  # or else the run is over, and the next may have begun
            self._stop_beam_then_camera(progress)

    def _start(self, progress: _Progress, on_armed: Callable[[], None]) -> None:
        with self._changed:
            progress.armed, too_late = True, self._stop_wanted or progress.failure
            if self._beam.hand_over and not too_late:
                progress.started_at_s = time.monotonic()
        if too_late:
            self._stop_beam_then_camera(progress)
            return
        on_armed()
        with self._changed:
            if not self._beam.exists or self._stop_wanted or progress.failure:
                return
            progress.starting, progress.started_at_s = True, time.monotonic()
        try:
            self._beam.start()
        finally:
            with self._changed:
                self._beam_stop.beam_started()
                # A stop that overtook the start has stopped nothing.
                if self._stop_wanted or progress.failure:
                    self._beam_stop.ask()
                progress.starting = False
                self._changed.notify_all()

    def _note(self, progress: _Progress, batch: Batch) -> None:
        before, whole = progress.reached, len(progress.exposure.positions)
        progress.reached = max(before, batch.first + len(batch.frames))
        if before < whole <= progress.reached:
            # Whoever takes the last frames may be slow, and must know by then if the beam is on.
            # A generator that follows the camera says only in its stop whether it kept step.
            self._beam_stop.ask()
            self._beam_stop.wait(_SLOW_STOP_S if self._beam.follows_camera else ANSWER_S)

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

    def _stop_camera(self, progress: _Progress | None) -> None:
        with self._disarming:
            if progress and progress.armed:  # or else the camera may be in its next run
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


def equip(instrument: Instrument, scanner: Scanner | None, microscope: Microscope | None) -> None:
    """Give what a camera's driver has opened the generator and microscope of its configuration."""
    instrument._use(Beam(instrument._beam.own, scanner, microscope))
    if microscope is not None:
        instrument._beam_stop.whom = "the scan generator or the microscope"


def _raise_scan_failure(progress: _Progress, *, was_stopped: bool) -> None:
    failure, played = progress.failure, progress.played
    if played is not None and played < progress.reached and not was_stopped:
        failure = failure or "check the clock cable from the camera"
        failure = (
            f"the camera took {progress.reached} frames while the generator played {played} "
            f"positions, so the images cannot be trusted; {failure}"
        )
    if failure:
        raise ScanError(failure)
