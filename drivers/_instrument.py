"""A detector and whatever moves its beam, run in the one order that is safe."""

import math
import threading
import time
from collections.abc import Callable, Generator

from sparse4d._detector import DetectorInfo
from sparse4d._errors import one_line
from sparse4d.drivers._interface import Batch, Detector, DetectorError, Exposure, ScanGenerator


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


class Instrument:
    """Loads the list, arms the detector, starts the beam, and stops both on every way out.

    Leave `scanner` out only where there is no beam, as in a replay.
    """

    def __init__(self, detector: Detector, scanner: ScanGenerator | None = None) -> None:
        self._detector, self._scanner = detector, scanner
        self._lock = threading.RLock()  # a stop comes wholly before the start, or wholly after it
        self._describing = threading.Lock()
        self._description: DetectorInfo | None = None
        self._in_use = False
        self._stop_wanted = False
        self._armed = False
        self._stop_failure: Exception | None = None
        self._exposure: Exposure | None = None
        self._started_s: float | None = None
        self._blanked_s: float | None = None
        self._reached = 0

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
        if self._scanner is None or self._exposure is None or self._started_s is None:
            return self._reached
        whole = len(self._exposure.positions)
        if isinstance(self._scanner, _OutOfReach) or self._blanked_s is None:
            return whole
        # Frames can be lost, but no position lasts less than the dwell.
        dwells = (self._blanked_s - self._started_s) * 1e3 / self._exposure.dwell_ms
        return min(whole, max(self._reached, math.floor(dwells) + 1))

    def run(
        self, exposure: Exposure, on_armed: Callable[[], None] = lambda: None
    ) -> Generator[Batch, None, None]:
        """Play the list once and yield its frames. Close the generator if you leave it early."""
        with self._describing:
            if self._in_use:
                raise DetectorError("the detector is in the middle of a run; stop that one first")
            self._in_use = True
        try:
            yield from self._run(exposure, on_armed)
        finally:
            self._in_use = False

    def stop(self) -> None:
        """End the run from any thread, and refuse to start another until `reset`."""
        with self._lock:
            self._stop_wanted = True
            if self._armed:
                self._halt()

    def reset(self) -> None:
        """Forget an earlier `stop`."""
        with self._lock:
            self._stop_wanted = False

    def _run(
        self, exposure: Exposure, on_armed: Callable[[], None]
    ) -> Generator[Batch, None, None]:
        with self._lock:
            self._exposure, self._reached = exposure, 0
            self._started_s = self._blanked_s = self._stop_failure = None
            if self._stop_wanted:
                return
        try:
            if self._scanner is not None:
                self._scanner.load(exposure)
            self._detector.arm(exposure)
        except BaseException:
            self._halt()
            raise
        try:
            yield from self._expose(on_armed)
        finally:
            with self._lock:
                self._armed = False
            if self._stop_failure is not None:
                raise self._stop_failure

    def _expose(self, on_armed: Callable[[], None]) -> Generator[Batch, None, None]:
        failure = None
        try:
            self._start(on_armed)
        except BaseException as error:
            # A start that failed may still have moved the beam, so its frames are collected.
            failure = error
            self._halt()
        frames = None
        try:
            frames = self._detector.frames()
            for batch in frames:
                self._reached = max(self._reached, batch.first + len(batch.frames))
                yield batch
        except DetectorError:
            if failure is None:
                raise
        finally:
            self._halt()
            if isinstance(frames, Generator):
                frames.close()
        if failure is not None:
            raise failure

    def _start(self, on_armed: Callable[[], None]) -> None:
        with self._lock:
            self._armed = True
            if self._stop_wanted:
                self._halt()
                return
            if isinstance(self._scanner, HandOver):
                self._started_s = time.monotonic()
        on_armed()
        with self._lock:
            if self._scanner is not None and not self._stop_wanted:
                self._started_s = time.monotonic()
                self._scanner.start()

    def _halt(self) -> None:
        """Stop the beam, then the detector, so that nothing is exposed unrecorded."""
        with self._lock:
            try:
                if self._scanner is not None:
                    self._scanner.stop()
            except Exception as error:
                self._stop_failure = DetectorError(
                    f"the scan could not be stopped ({one_line(error)}); blank the beam by hand"
                )
            else:
                self._stop_failure = None
                self._blanked_s = self._blanked_s or time.monotonic()
            self._detector.stop()
