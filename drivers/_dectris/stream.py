"""Pulls one series from the detector's ZeroMQ stream."""

import time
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


def stream_port(options: DectrisOptions, v2: bool) -> int:
    return options.stream_v2_port if v2 else options.stream_v1_port


class Stream:
    """Use it from one thread. It is connected only during a run: a second reader takes frames."""

    def __init__(self, options: DectrisOptions, v2: bool, grid: PixelGrid) -> None:
        self._address = f"{options.host}:{stream_port(options, v2)}"
        self._timeout_s, self._shape = options.timeout_s, grid.shape
        self._parser = StreamV2(options.channel) if v2 else StreamV1()
        self._start: Start | None = None
        self._down_since_s: float | None = time.monotonic()
        # The largest part is a whole frame of the widest type, not compressed, in each channel.
        largest = 2**20 + MAX_CHANNELS * 4 * grid.sensor[0] * grid.sensor[1]
        self._socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.PULL)
        self._socket.maxmsgsize = largest
        self._socket.rcvhwm = max(2, QUEUE_BYTES // largest)
        self._socket.rcvtimeo = int(1e3 * POLL_S)
        self._monitor = self._socket.get_monitor_socket(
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

    def await_start(self, series: int | None) -> None:
        """Skip what earlier series left in the queue, up to the start of the one just armed."""
        newest, heard_s = None, time.monotonic()
        deadline_s = heard_s + 10 * self._timeout_s
        while (now_s := time.monotonic()) < min(deadline_s, heard_s + self._timeout_s):
            # Where `arm` gives another number, ours is the last start, with nothing after it yet.
            if newest and (newest.series == series or now_s > heard_s + QUIET_S):
                self._start = newest
                return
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
                part = self._socket.recv()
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
