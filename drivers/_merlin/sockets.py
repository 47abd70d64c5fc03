"""The two connections to Merlin."""

import math
import socket
import time
from contextlib import suppress

from sparse4d._errors import one_line
from sparse4d.drivers._interface import DetectorError
from sparse4d.drivers._merlin import protocol
from sparse4d.drivers._merlin.options import MerlinOptions
from sparse4d.drivers._network import connect
from sparse4d.drivers._series import POLL_S, BadFrameError, Frame

QUIET_S = 0.05
PARTING_S = 0.5


class _Connection:
    def __init__(self, name: str, options: MerlinOptions, port: int, max_body_bytes: int) -> None:
        self._name, self._timeout_s = f"Merlin's {name} port", options.timeout_s
        self._socket = connect(self._name, options, port)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._splitter = protocol.Splitter(max_body_bytes)

    def close(self) -> None:
        self._socket.close()

    def _read(self, deadline_s: float) -> bytes:
        """Return what arrives by the deadline, which may be nothing."""
        if (left_s := deadline_s - time.monotonic()) <= 0:
            return b""
        try:
            self._socket.settimeout(left_s)
            received = self._socket.recv(2**18)
        except TimeoutError:
            return b""
        except OSError as error:
            raise self._lost(one_line(error)) from None
        if not received:
            raise self._lost("Merlin closed it")
        return received

    def _body(self, deadline_s: float) -> bytearray | None:
        while (body := self._splitter.pop()) is None and (received := self._read(deadline_s)):
            self._splitter.feed(received)
        return body

    def _lost(self, cause: str) -> DetectorError:
        return DetectorError(
            f"lost the connection to {self._name} ({cause}); check its software and the network"
        )


class Commands(_Connection):
    def __init__(self, options: MerlinOptions) -> None:
        super().__init__("command", options, options.command_port, protocol.MAX_HEADER_BYTES)

    def get(self, name: str) -> str | None:
        """Return a setting, or None if this software does not have it."""
        reply = self._ask(f"GET,{name}")
        return None if reply.refusal else reply.value

    def number(self, name: str) -> float | None:
        try:
            value = float(self.get(name) or "")
        except ValueError:
            return None
        return value if math.isfinite(value) else None

    def integer(self, name: str) -> int | None:
        return None if (value := self.number(name)) is None else int(value)

    def set(self, name: str, value: float | str) -> None:
        # Fixed-point, because nothing says that Merlin reads exponents.
        self._order(
            f"SET,{name},{value:.6f}" if isinstance(value, float) else f"SET,{name},{value}"
        )

    def run(self, name: str) -> None:
        self._order(f"CMD,{name}")

    def _order(self, request: str) -> None:
        if refusal := self._ask(request).refusal:
            raise DetectorError(f"Merlin refused {request}: {refusal}")

    def _ask(self, request: str) -> protocol.Reply:
        deadline_s = time.monotonic() + self._timeout_s
        try:
            self._socket.settimeout(self._timeout_s)
            self._socket.sendall(protocol.encode(request))
        except OSError as error:
            raise self._lost(one_line(error)) from None
        body = self._body(deadline_s)
        if body is None:
            raise self._lost(f"no answer to {request} within {self._timeout_s:g} s")
        if body.endswith(b","):
            # LiberTEM's simulator declares one byte too few, which leaves the code behind.
            body += self._splitter.pop_byte() or self._read(deadline_s)[:1]
        return protocol.parse_reply(request, body)


class Frames(_Connection):
    """Reads one acquisition. Whatever comes before its header is from an earlier one."""

    def __init__(self, options: MerlinOptions, sensor: tuple[int, int], planned: int) -> None:
        largest = protocol.MAX_HEADER_BYTES + 4 * sensor[0] * sensor[1]
        super().__init__("data", options, options.data_port, largest)
        self._planned = planned
        self._begun = False

    def close(self) -> None:
        """Wait for Merlin to hang up too, or it could send the next run to this connection."""
        deadline_s = time.monotonic() + PARTING_S
        with suppress(OSError, DetectorError):
            self._socket.shutdown(socket.SHUT_WR)
            while self._read(deadline_s):
                pass
        super().close()

    def discard_backlog(self) -> None:
        deadline_s = time.monotonic() + self._timeout_s
        while self._read(min(deadline_s, time.monotonic() + QUIET_S)):
            pass

    def await_header(self) -> bool:
        """Look for the acquisition header for a moment, and say whether it has come."""
        deadline_s = time.monotonic() + POLL_S
        while not self._begun:
            try:
                body = self._body(deadline_s)
            except BadFrameError:
                continue
            if body is None:
                break
            if body.startswith(b"HDR"):
                self._begin(body)
        return self._begun

    def receive(self) -> Frame | None:
        if not self.await_header():
            return None
        body = self._body(time.monotonic() + POLL_S)
        if body is None:
            return None
        if body.startswith(b"HDR"):
            raise DetectorError(
                "Merlin began another acquisition in the middle of this one; "
                "check that no other program controls it"
            )
        return protocol.parse_frame(body)

    def _begin(self, header: bytearray) -> None:
        announced = protocol.announced_frames(header)
        if announced and announced < self._planned:
            raise DetectorError(
                f"Merlin will take {announced} frames, but the list has {self._planned} "
                "positions; scan fewer, or check that no other program controls it"
            )
        self._begun = True
