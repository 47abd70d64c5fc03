"""Pulls one series from the detector's ZeroMQ stream."""

import time
from collections import deque
from contextlib import suppress

import zmq
from zmq.utils.monitor import recv_monitor_message

from sparse4d._readout import PixelGrid
from sparse4d.drivers._dectris.messages import End, Image, Message, Start, StreamV1, StreamV2
from sparse4d.drivers._dectris.options import DectrisOptions
from sparse4d.drivers._interface import DetectorError
from sparse4d.drivers._series import POLL_S, BadFrameError, EndOfSeries, Frame

QUEUE_BYTES = 512 * 2**20
MAX_CHANNELS = 4
RECONNECT_S = 1.0  # ZeroMQ reconnects by itself, and frames are numbered, so a blip is survived
QUIET_S = 0.5
REFILL_S = 0.002
PART_OVERHEAD_BYTES = 64


def stream_port(options: DectrisOptions, v2: bool) -> int:
    return options.stream_v2_port if v2 else options.stream_v1_port


class _Backlog:
    """Takes parts off the socket, still packed, faster than they can be decoded.

    ZeroMQ's own queue counts messages and must allow for the largest, so it holds only hundreds.
    A burst would wait in the detector instead, which drops what it cannot hold.
    """

    def __init__(self, socket: zmq.Socket[bytes]) -> None:
        self._socket = socket
        self._parts: deque[bytes] = deque()
        self._bytes = 0
        self._refill_at_s = 0.0

    def pop(self) -> bytes:
        """Return the oldest part. Raise zmq.Again if none comes within the socket's timeout."""
        if time.monotonic() > self._refill_at_s:
            with suppress(zmq.Again):
                while self._bytes < QUEUE_BYTES:
                    self._parts.append(self._socket.recv(zmq.NOBLOCK))
                    self._bytes += len(self._parts[-1]) + PART_OVERHEAD_BYTES
            self._refill_at_s = time.monotonic() + REFILL_S
        if not self._parts:
            return self._socket.recv()
        self._bytes -= len(self._parts[0]) + PART_OVERHEAD_BYTES
        return self._parts.popleft()


class Stream:
    """Use it from one thread. It is connected only during a run: a second reader takes frames."""

    def __init__(self, options: DectrisOptions, v2: bool, grid: PixelGrid) -> None:
        self._address = f"{options.stream_host or options.host}:{stream_port(options, v2)}"
        self._timeout_s, self._shape = options.timeout_s, grid.shape
        self._parser = StreamV2(options.channel) if v2 else StreamV1()
        self._start: Start | None = None
        self._down_since_s: float | None = time.monotonic()
        # The largest part is a whole frame of the widest type, not compressed, in each channel.
        largest = 2**20 + MAX_CHANNELS * 4 * grid.sensor[0] * grid.sensor[1]
        self._socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.PULL)
        self._socket.set(zmq.MAXMSGSIZE, largest)
        self._socket.set(zmq.RCVHWM, max(2, QUEUE_BYTES // largest))
        self._socket.set(zmq.RCVTIMEO, int(1e3 * POLL_S))
        self._backlog = _Backlog(self._socket)
        self._monitor: zmq.Socket[bytes] = self._socket.get_monitor_socket(
            zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
        )
        self._socket.connect(f"tcp://{self._address}")

    def close(self) -> None:
        self._socket.disable_monitor()
        self._monitor.close(linger=0)
        self._socket.close(linger=0)

    def await_connection(self) -> None:
        while (down_s := self._down_s(wait_s=POLL_S)) is not None:
            if down_s > self._timeout_s:
                raise DetectorError(
                    f"cannot reach the detector's stream at {self._address}; "
                    "check the port and the firewall"
                )

    def await_start(self, series: int | None) -> Start:
        """Skip what earlier series left in the queue, up to the start of the one just armed."""
        newest, heard_s = None, time.monotonic()
        deadline_s = heard_s + 10 * self._timeout_s
        while (now_s := time.monotonic()) < min(deadline_s, heard_s + self._timeout_s):
            # Where `arm` gives another number, ours is the last start, with nothing after it yet.
            if newest and (newest.series == series or now_s > heard_s + QUIET_S):
                self._start = newest
                return newest
            with suppress(BadFrameError):
                if message := self._message():
                    newest = message if isinstance(message, Start) else None
                    heard_s = time.monotonic()
        raise DetectorError(
            "the detector is armed, but its stream sent no start message; "
            f"check that no other program reads {self._address}"
        )

    def receive(self) -> Frame | None:
        message = self._message()
        if message is None or self._start is None:
            return None
        if isinstance(message, Image) and message.series == self._start.series:
            return message.number, message.pixels(self._shape, self._start.saturation)
        if isinstance(message, End) and message.series == self._start.series:
            raise EndOfSeries
        return None

    def _message(self) -> Message | None:
        deadline_s = time.monotonic() + POLL_S
        while time.monotonic() < deadline_s:
            try:
                part = self._backlog.pop()
            except zmq.Again:
                if (self._down_s() or 0) > RECONNECT_S:
                    raise DetectorError(
                        f"lost the connection to the detector's stream at {self._address}; "
                        "check the detector and the network"
                    ) from None
                break
            if message := self._parser.parse(part):
                return message
        return None

    def _down_s(self, wait_s: float = 0) -> float | None:
        """Return for how long the connection has been down, or None while it is up."""
        while self._monitor.poll(int(1e3 * wait_s)):
            wait_s = 0
            if recv_monitor_message(self._monitor)["event"] != zmq.EVENT_DISCONNECTED:
                self._down_since_s = None
            elif self._down_since_s is None:
                self._down_since_s = time.monotonic()
        return None if self._down_since_s is None else time.monotonic() - self._down_since_s
