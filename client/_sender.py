"""Push frames to the service, and keep each one until it is on disk there."""

import contextlib
import logging
import threading
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sparse4d._api import AcquisitionStatus
from sparse4d._beam_stop import BeamStop
from sparse4d._counters import Reducer
from sparse4d._errors import InputError, one_line
from sparse4d._readout import PixelGrid, recorded_grid
from sparse4d.client._connection import Connection
from sparse4d.client._delivery import Delivery
from sparse4d.client._errors import FramesNotStoredError, ServiceError
from sparse4d.client._outbox import frames_per_batch

_STOP_S = 5.0

_log = logging.getLogger("sparse4d")


class FrameSender:
    """Feeds one pass of an acquisition. Use it in a `with` block, or call `finish`.

    Ctrl-C in the block cancels the acquisition, and any other error ends it as `incomplete`.

    >>> with acquisition.sender() as sender:
    ...     for row, column in acquisition.positions():
    ...         if sender.should_stop:
    ...             break
    ...         sender.send(expose(row, column))
    """

    def __init__(
        self,
        client: Connection,
        status: AcquisitionStatus,
        pass_number: int = 0,
        *,
        first: int = 0,
        listed: int | None = None,
        grid: PixelGrid | None = None,
        on_stop: Callable[[], None] | None = None,
        buffer_bytes: int = 256 * 2**20,
        timeout_s: float = 60,
    ) -> None:
        """Connect to the acquisition's stream.

        Args:
            first: The index in the scan list of the first frame to come.
            listed: The length of the scan list. With it, frames past its end are refused here.
            grid: The plan's readout. With it, frames of the whole sensor are cut down here.
            on_stop: Called from another thread when `should_stop` turns true, and again for as
                long as it raises.
            buffer_bytes: `send` waits while more than this is unconfirmed.
            timeout_s: Give up after this long without an answer, or without a frame confirmed.
        """
        self._client, self._listed, self._grid, self._on_stop = client, listed, grid, on_stop
        self._reducer = grid and Reducer(recorded_grid(grid.sensor), grid)
        self._buffer_bytes, self._largest_stack = buffer_bytes, 1
        self._first = self._next = self._sent = first
        self._came_after_failure = status.ended_by not in (None, "cancel")
        self._beam_stop = BeamStop(self._call_on_stop if on_stop else None, overtake=False)
        self._stop_asked = threading.Lock()  # taken once, and never given back
        self._delivery = Delivery(client, status, pass_number, timeout_s, self._announce_stop)
        self._delivery.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._delivery.is_closed:
            return
        if kind is None:
            self.finish()
            return
        self._announce_stop(leaving=True)
        if not issubclass(kind, Exception):  # Ctrl-C: somebody wants it stopped
            with contextlib.suppress(ServiceError):
                self._client.request("POST", f"/v1/acquisitions/{self._delivery.status.id}/cancel")
        self.finish(self._sent + self._largest_stack)  # the loop may have been left in mid-exposure

    @property
    def timeout_s(self) -> float:
        """It may be changed at any time, from any thread."""
        return self._delivery.timeout_s

    @timeout_s.setter
    def timeout_s(self, seconds: float) -> None:
        self._delivery.timeout_s = seconds

    @property
    def should_stop(self) -> bool:
        """Expose no more: it was cancelled, a stop rule was met, or the service is gone.

        Frames that are already exposed should still be sent, and are stored.
        """
        return self._delivery.is_over or self._delivery.failure is not None

    def send(self, frames: ArrayLike, first: int | None = None) -> None:
        """Take one frame or a stack. They are copied, so the buffer may be reused at once.

        `first` is their index in the scan list; by default they follow the last ones sent.
        """
        stack = self._as_planned(np.asarray(frames))
        first = self._next if first is None else int(first)
        if not 0 <= first < 2**31 - len(stack):
            raise InputError(f"{first} is no index of a scan list; count the frames from 0")
        if self._delivery.is_ending or self._delivery.is_closed:
            raise InputError("this sender has finished; make another with acquisition.sender()")
        if self._listed is not None and first + len(stack) > self._listed:
            raise InputError(
                f"frame {first + len(stack) - 1} is past the scan list's {self._listed} positions; "
                "leave out flyback frames, and count from 0"
            )
        step, self._largest_stack = frames_per_batch(stack), max(self._largest_stack, len(stack))
        for start in range(0, len(stack), step):
            part = stack[start : start + step]
            if not self._delivery.take(first + start, part, self._buffer_bytes):
                raise self._give_up((first + start, stack[start:].copy()))
            self._next = first + start + len(part)
            self._sent = max(self._sent, self._next)

    def finish(self, exposed: int | None = None) -> AcquisitionStatus:
        """Say that no more will come, and wait until every frame is stored.

        `exposed` is how far down the list the beam may have gone, if beyond the frames sent.
        """
        if self._delivery.is_closed:
            return self._delivery.status
        if not self._delivery.is_ending:
            self._say_end(exposed)
        try:
            self._delivery.wait()
        except BaseException:  # Ctrl-C. Sending goes on for as long as the program does
            if self._delivery.outbox:
                text = "Some frames are not stored yet; call the sender's finish() again."
                warnings.warn(text, stacklevel=2)
            raise
        self._delivery.close()
        if self._delivery.outbox:
            raise self._give_up()
        return self._delivery.status

    def _say_end(self, exposed: int | None) -> None:
        if not self._stop_is_confirmed():
            exposed = self._listed or self._delivery.status.frames.planned
        nothing_exposed = not self._delivery.outbox and max(self._sent, exposed or 0) <= self._first
        if nothing_exposed and self._came_after_failure:
            self._delivery.close()  # it cannot know how far the beam went before
            return
        if nothing_exposed and self._first:
            exposed = self._first + 1  # or it would end the scan before this one
        self._delivery.end(self._sent, exposed)

    def _stop_is_confirmed(self) -> bool:
        if not (confirmed := self._beam_stop.wait(_STOP_S)):
            problem = self._beam_stop.refusal or "it has not returned"
            warnings.warn(f"The beam may be on: on_stop failed ({problem}).", stacklevel=4)
        return confirmed

    def _as_planned(self, frames: NDArray[Any]) -> NDArray[Any]:
        if frames.dtype.kind not in "uif" or frames.itemsize > 8:
            raise InputError(f"frames of {frames.dtype} cannot be sent; use integers or floats")
        stack, shape = (
            frames[None] if frames.ndim == 2 else frames,
            self._delivery.status.frame_shape,
        )
        if stack.shape[1:] == shape:
            return stack
        if self._grid and self._reducer and stack.shape[1:] == self._grid.sensor:
            return self._reduced(stack, self._reducer)
        raise InputError(
            f"an array of shape {frames.shape} is not one or more {shape[0]}x{shape[1]} frames; "
            "check the plan's sensor and readout"
        )

    def _reduced(self, frames: NDArray[Any], reducer: Reducer) -> NDArray[Any]:
        reduced = reducer(frames)
        self._delivery.outbox.full_at = reducer.full_at
        return reduced

    def _give_up(self, *untaken: tuple[int, NDArray[Any]]) -> FramesNotStoredError:
        delivery = self._delivery
        delivery.close()
        unconfirmed = [*delivery.outbox.unconfirmed(), *untaken]
        count = sum(len(frames) for _, frames in unconfirmed)
        return FramesNotStoredError(
            f"{count} frames of {delivery.status.id} are not known to be stored: "
            f"{delivery.failure}. They are in this error's `unconfirmed`; save them, or send "
            "them again",
            unconfirmed,
        )

    def _announce_stop(self, *, leaving: bool = False) -> None:
        due = (leaving or self.should_stop) and not self._delivery.is_ending
        if due and self._stop_asked.acquire(blocking=False):
            self._beam_stop.ask()

    def _call_on_stop(self) -> None:
        assert self._on_stop is not None
        try:
            self._on_stop()
        except Exception as error:
            if self._beam_stop.refusal is None:
                _log.error("the beam may be on: on_stop failed (%s)", one_line(error))
            raise
