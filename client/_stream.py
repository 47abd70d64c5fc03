"""One ZeroMQ connection to the worker."""

from pathlib import Path

import zmq

from sparse4d._errors import InputError

CurveKeys = tuple[bytes, bytes]
_QUEUED_MESSAGES = 64  # they are the outbox's own bytes, so this costs no memory


def load_keys(path: str | Path | None) -> CurveKeys:
    """Return the public and the secret key in a ZeroMQ certificate."""
    from zmq.auth.certs import load_certificate

    remedy = "pass the service's client.key_secret file as `keys`, or in SPARSE4D_CLIENT_KEY"
    if path is None:
        raise InputError(f"this service takes frames only from known senders; {remedy}")
    try:
        public, secret = load_certificate(path)
        valid = secret is not None and zmq.curve_public(secret) == public
    except (OSError, ValueError, zmq.ZMQError):
        valid = False
    if not valid or secret is None:
        raise InputError(f"{path} holds no key pair; {remedy}")
    return public, secret


class Stream:
    """Never blocks. Once `broken`, whatever it was given may be lost."""

    def __init__(self, address: str, server_key: str | None, keys: CurveKeys | None) -> None:
        self.address = address
        context: zmq.Context[zmq.Socket[bytes]] = zmq.Context.instance()
        self._socket = context.socket(zmq.PUSH)
        self._socket.immediate = True  # refuse messages while there is nobody to take them
        self._socket.sndhwm = _QUEUED_MESSAGES
        self._socket.linger = 0
        self._socket.ipv6 = "[" in address
        if server_key and keys:
            self._socket.curve_serverkey = server_key.encode()
            self._socket.curve_publickey, self._socket.curve_secretkey = keys
        self._disconnections = self._socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        self._socket.connect(address)

    @property
    def broken(self) -> bool:
        return bool(self._disconnections.poll(0))

    def offer(self, parts: list[bytes]) -> bool:
        """Queue a message if there is room for it."""
        try:
            self._socket.send_multipart(parts, zmq.NOBLOCK, copy=False)
        except zmq.Again:
            return False
        return True

    def wait_for_room(self, seconds: float) -> None:
        self._socket.poll(int(seconds * 1000), zmq.POLLOUT)

    def close(self, linger_s: float = 0) -> None:
        self._socket.disable_monitor()
        self._disconnections.close(0)
        self._socket.close(int(linger_s * 1000))
