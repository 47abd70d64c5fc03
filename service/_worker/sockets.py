"""The worker's two sockets: frames from anywhere allowed, and commands from the API."""

import asyncio
import contextlib
import json
import secrets
import socket
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import zmq
from pydantic_core import to_json
from zmq.auth.base import Authenticator

from sparse4d._errors import InputError
from sparse4d._wire import MAX_PAYLOAD_BYTES
from sparse4d.service._commands import Command
from sparse4d.service._config import Config, host_in_url
from sparse4d.service._control import parse_command
from sparse4d.service._keys import load_keys
from sparse4d.service._refusal import Refusal
from sparse4d.service._store.layout import Store
from sparse4d.service._store.records import WorkerRecord

# Each sender can make us hold at most this many messages of at most this size. A part a little
# over the limit is counted as oversized; ZeroMQ drops a larger one with its connection, unread.
_QUEUED_MESSAGES = 16
_LARGEST_PART_BYTES = MAX_PAYLOAD_BYTES + 32 * 2**20
_LARGEST_COMMAND_BYTES = 4 * 2**20


@dataclass(frozen=True)
class Request:
    command: Command[Any]
    caller: bytes
    expires: float
    """In seconds since 1970. After it the API has told its own caller that nothing was done."""

    @property
    def expired(self) -> bool:
        return time.time() >= self.expires


class Sockets:
    def __init__(self, config: Config, store: Store, resources: contextlib.ExitStack) -> None:
        context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        resources.callback(context.destroy, 200)
        self.stream, self.control = context.socket(zmq.PULL), context.socket(zmq.ROUTER)
        self.stream.rcvhwm, self.stream.maxmsgsize = _QUEUED_MESSAGES, _LARGEST_PART_BYTES
        self.control.maxmsgsize = _LARGEST_COMMAND_BYTES
        self.to_watch = [self.stream, self.control]
        self._guard: Authenticator | None = None
        if keys := load_keys(config):
            # pyzmq's own thread takes the default event loop, which cannot serve it on Windows.
            self._guard = Authenticator(context)
            self._guard.start()
            resources.callback(self._guard.stop)
            self._guard.configure_curve("*", str(keys.known_clients))
            self.to_watch.append(self._guard.zap_socket)
            self.stream.curve_server = True
            self.stream.curve_publickey, self.stream.curve_secretkey = keys.public, keys.secret
        self._secret = secrets.token_hex(16)
        address = str(socket.getaddrinfo(config.host, 0, type=socket.SOCK_STREAM)[0][4][0])
        self.record = WorkerRecord(
            stream_host=address,
            stream_port=self._bind_stream(address, config, store),
            control_port=_bind(self.control, "127.0.0.1", 0),
            secret=self._secret,
        )

    def _bind_stream(self, address: str, config: Config, store: Store) -> int:
        self.stream.ipv6 = ":" in address
        if not config.stream_port:
            # The last worker's port, so that senders find their way back by themselves.
            with contextlib.suppress(OSError, ValueError, zmq.ZMQError):
                return _bind(self.stream, address, WorkerRecord.read(store.worker).stream_port)
        try:
            return _bind(self.stream, address, config.stream_port)
        except zmq.ZMQError as error:
            raise InputError(
                f"cannot take frames on {config.host}:{config.stream_port} ({error.strerror}); "
                "choose another stream_port"
            ) from None

    def admit_senders(self, most: int = 32) -> None:
        """Check the keys of those that wait to connect."""
        for _ in range(most):
            if self._guard is None or not self._guard.zap_socket.poll(0):
                return
            asyncio.run(self._guard.handle_zap_message(self._guard.zap_socket.recv_multipart()))

    def next_message(self) -> list[memoryview] | None:
        try:
            return [part.buffer for part in self.stream.recv_multipart(zmq.NOBLOCK, copy=False)]
        except zmq.Again:
            return None

    def requests(self, most: int = 32) -> Iterator[Request]:
        for _ in range(most):
            if not self.control.poll(0):
                return
            caller, *parts = self.control.recv_multipart()
            with contextlib.suppress(ValueError, TypeError, KeyError, IndexError, RecursionError):
                message = json.loads(parts[0])
                if secrets.compare_digest(message["secret"], self._secret):
                    command = parse_command(message["command"], message["with"])
                    yield Request(command, caller, float(message["expires"]))

    def answer(self, request: Request, answer: Any) -> None:
        self.control.send_multipart([request.caller, to_json({"answer": answer})])

    def refuse(self, request: Request, refusal: Refusal) -> None:
        reply = {"refused": [refusal.status, str(refusal), refusal.field]}
        self.control.send_multipart([request.caller, to_json(reply)])


def _bind(target: zmq.Socket[bytes], address: str, port: int) -> int:
    target.bind(f"tcp://{host_in_url(address)}:{port or '*'}")
    return int(target.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2])
