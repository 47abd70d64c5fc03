"""What all cameras' streams have in common: numbered frames, silence, and a tail after a stop."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d.drivers._interface import Batch, DetectorError, Exposure, SilenceError

POLL_S = 0.02
TAIL_S = 1.0  # after a stop, this long without a frame means that none is in flight
BATCH_BYTES = 4 * 2**20
BAD_FRAMES_IN_A_ROW = 3  # one is damage; several mean that the beam is being spent for nothing
_TOO_FAST = "lengthen the dwell, or give its stream a faster link"
_CUT_SHORT = "check that it drops no frames and that no other program controls it"

Frame = tuple[int, NDArray[Any]]
"""The camera's own frame number, counted from 0, and the pixels."""

log = logging.getLogger(__name__)


class BadFrameError(DetectorError):
    """One message cannot be read. The next one may well be."""


class EndOfSeries(Exception):
    """The camera says that it has sent everything."""


class Series:
    """Turns one run's frames into batches, and decides when the run is over.

    `delay_s` is how long the camera may hold a frame back, `dropped` asks it how many frames it
    took and discarded, and `remedy` is what helps against missed triggers.
    """

    def __init__(
        self,
        exposure: Exposure,
        *,
        hand_over: bool,
        delay_s: float = 0,
        dropped: Callable[[], int | None] = lambda: None,
        remedy: str = "lengthen the dwell",
    ) -> None:
        self.stopped = threading.Event()
        self._exposure = exposure
        self._first_frame_s = exposure.armed_s if hand_over else exposure.silence_s
        self._delay_s, self._dropped, self._remedy = delay_s, dropped, remedy
        self._reached = self._received = 0
        self._quiet_s = 0.0
        self._bad_in_a_row = 0

    def batches(self, receive: Callable[[], Frame | None]) -> Iterator[Batch]:
        """Yield what `receive` gives. It returns None when nothing came for about POLL_S."""
        first, opened_s = 0, 0.0
        held: list[NDArray[Any]] = []
        try:
            for frame in self._frames(receive):
                if held and not (frame and _extends(first, held, frame, opened_s)):
                    yield Batch(first, np.stack(held))
                    held = []
                if frame:
                    if not held:
                        first, opened_s = frame[0], time.monotonic()
                    held.append(frame[1])
        except DetectorError:
            if held:
                yield Batch(first, np.stack(held))
            raise
        if held:
            yield Batch(first, np.stack(held))

    def _frames(self, receive: Callable[[], Frame | None]) -> Iterator[Frame | None]:
        planned = len(self._exposure.positions)
        stopping = False
        while self._reached < planned:
            if self.stopped.is_set() and not stopping:
                stopping, self._quiet_s = True, 0.0
            if self._quiet_s > self._patience_s(stopping):
                if stopping:
                    return
                raise SilenceError(self._silence())
            try:
                yield self._next(receive)
            except EndOfSeries:
                # A camera that ends without its last frames has lost them or was stopped there.
                if self.stopped.is_set():
                    return
                raise DetectorError(
                    f"the camera ended the series after frame {self._reached} of {planned}; "
                    + (self._all_dropped(self._dropped()) or _CUT_SHORT)
                ) from None
        if self._received < planned and (dropped := self._dropped()):
            log.warning("the camera dropped %d frames; %s", dropped, _TOO_FAST)

    def _next(self, receive: Callable[[], Frame | None]) -> Frame | None:
        # Only time spent waiting counts as silence, not the time for which the consumer held us.
        began_s = time.monotonic()
        try:
            frame = receive()
        except BadFrameError as error:
            frame = None
            self._bad_in_a_row += 1
            if self._bad_in_a_row >= BAD_FRAMES_IN_A_ROW:
                raise
            log.warning("skipped a message from the camera: %s", error)
        self._quiet_s += time.monotonic() - began_s
        if frame is None:
            return None
        if not 0 <= frame[0] < len(self._exposure.positions):
            log.warning("skipped frame %d, which lies outside the scan list", frame[0])
            return None
        self._bad_in_a_row = 0
        if frame[0] >= self._reached:
            self._reached, self._quiet_s = frame[0] + 1, 0.0
            self._received += 1
        return frame

    def _patience_s(self, stopping: bool) -> float:
        if stopping:
            limit_s = min(TAIL_S, self._exposure.silence_s)
        else:
            limit_s = self._exposure.silence_s if self._reached else self._first_frame_s
        return limit_s + self._delay_s + self._exposure.dwell_ms / 1e3

    def _silence(self) -> str:
        dropped = self._dropped()
        if not self._reached and not dropped:
            return (
                f"no frame came within {self._first_frame_s:g} s of arming; "
                "check that the scan was started and that its triggers reach the camera"
            )
        counted = "" if dropped is None else f"it counts {dropped} dropped frames, so "
        cause = self._all_dropped(dropped) or (
            f"{counted}if the scan ran to its end, the camera missed triggers and later frames "
            f"lie at wrong positions; {self._remedy}"
        )
        return (
            f"the camera was silent for {self._exposure.silence_s:g} s after frame {self._reached} "
            f"of {len(self._exposure.positions)}; {cause}"
        )

    def _all_dropped(self, dropped: int | None) -> str | None:
        """Return the explanation, if the camera's own count covers every absent frame."""
        if not dropped or self._received + dropped < len(self._exposure.positions):
            return None
        return (
            f"it took every frame but dropped {dropped}, so the others lie at their right "
            f"positions; {_TOO_FAST}"
        )


def _extends(first: int, held: list[NDArray[Any]], frame: Frame, opened_s: float) -> bool:
    number, pixels = frame
    return (
        number == first + len(held)
        and pixels.dtype == held[0].dtype
        and len(held) * pixels.nbytes < BATCH_BYTES
        and time.monotonic() - opened_s < POLL_S
    )
