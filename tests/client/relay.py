"""A TCP relay on loopback that stands for a bad network between a client and the service."""

import contextlib
import socket
import threading
from urllib.parse import urlsplit


class Relay:
    """Passes bytes on, unless it is `down`, `swallowing` them, or told to lose an answer."""

    def __init__(self, url):
        self._target = urlsplit(url)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"{self._target.scheme}://127.0.0.1:{self._listener.getsockname()[1]}"
        self.down = self.swallowing = False
        self.lose_answers_to = []
        """Each entry loses the answer to one request that starts with those bytes."""
        self.heard = bytearray()
        """All that the clients have sent."""
        self._sockets = []
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        _close(self._listener)
        self.cut()

    def cut(self):
        """Break the connections that are open."""
        while self._sockets:
            _close(self._sockets.pop())

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                if self.down:
                    _close(near)
                    continue
                far = socket.create_connection((self._target.hostname, self._target.port))
                self._sockets += [near, far]
                doomed = threading.Event()
                for job in (self._forward, self._answer):
                    threading.Thread(target=job, args=(near, far, doomed), daemon=True).start()

    def _forward(self, near, far, doomed):
        with contextlib.suppress(OSError):
            while data := near.recv(2**16):
                swallowing = self.swallowing
                self.heard += data
                if self.lose_answers_to and data.startswith(self.lose_answers_to[0]):
                    self.lose_answers_to.pop(0)
                    doomed.set()
                if not swallowing:
                    far.sendall(data)
        _close(far)

    def _answer(self, near, far, doomed):
        with contextlib.suppress(OSError):
            while (data := far.recv(2**16)) and not doomed.is_set():
                near.sendall(data)
        _close(near)


def _close(connection):
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
    connection.close()
