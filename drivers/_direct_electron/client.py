"""deapi's client, made to raise on failure and to keep to our time limit."""

import logging
import socket
import time
from typing import Any

# Importing deapi sends every library's messages to the terminal, unless logging is set up.
logging.root.addHandler(_placeholder := logging.NullHandler())
try:
    import deapi
finally:
    logging.root.removeHandler(_placeholder)

# It logs every buffer, and every failure that is raised here anyway.
logging.getLogger("DECameraClientLib").setLevel(logging.CRITICAL)


class Client(deapi.Client):  # type: ignore[misc]
    """Overrides two private methods, which is why deapi is pinned to one minor version."""

    usingMmf = False  # shared memory works on Windows only, and only with a local server

    def __init__(self, timeout_s: float) -> None:
        super().__init__()
        self.timeout_s = timeout_s
        self.accepted = False
        """Whether the server accepted the last command: `start_acquisition` does not say."""

    @property
    def knows_its_rights(self) -> bool:
        """Before DE-Server 2.8.3 build 12436, `read_only` is false whoever holds the server."""
        return bool(self.commandVersion >= 17)

    def _sendCommand(self, command: Any = None) -> Any:
        response = super()._sendCommand(command)
        self.accepted = response is not False
        return response

    def _recvFromSocket(self, sock: socket.socket, size: int) -> bytes:
        # deapi waits 40 s or more, then returns what it has, and reports a hang-up as a refusal.
        deadline_s = time.monotonic() + self.timeout_s
        pieces, left = [], size
        while left > 0:
            sock.settimeout(max(deadline_s - time.monotonic(), 1e-3))
            try:
                piece = sock.recv(min(left, 2**22))
            except ConnectionError as error:
                raise OSError(str(error)) from None
            if not piece:
                raise OSError("the server closed it")
            pieces.append(piece)
            left -= len(piece)
        return b"".join(pieces)
