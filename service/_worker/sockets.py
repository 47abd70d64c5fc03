"""The worker's two sockets: frames from anywhere allowed, and commands from the API."""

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
from zmq.auth.thread import ThreadAuthenticator

from sparse4d._errors import InputError
from sparse4d._wire import MAX_PAYLOAD_BYTES
from sparse4d.service._config import Config, host_in_url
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
class Command:
    name: str
    arguments: dict[str, Any]
    caller: bytes


class Sockets:
    def __init__(self, config: Config, store: Store, resources: contextlib.ExitStack) -> None:
        context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        resources.callback(context.destroy, 200)
        self.stream, self.control = context.socket(zmq.PULL), context.socket(zmq.ROUTER)
        self.stream.rcvhwm, self.stream.maxmsgsize = _QUEUED_MESSAGES, _LARGEST_PART_BYTES
        self.control.maxmsgsize = _LARGEST_COMMAND_BYTES
        if keys := load_keys(config):
            guard = ThreadAuthenticator(context)
            guard.start()
            resources.callback(guard.stop)
            guard.configure_curve("*", str(keys.known_clients))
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

    def next_message(self) -> list[memoryview] | None:
        try:
            return [part.buffer for part in self.stream.recv_multipart(zmq.NOBLOCK, copy=False)]
        except zmq.Again:
            return None

    def commands(self, most: int = 32) -> Iterator[Command]:
        for _ in range(most):
            if not self.control.poll(0):
                return
            caller, *parts = self.control.recv_multipart()
            with contextlib.suppress(ValueError, TypeError, KeyError, IndexError, RecursionError):
                message = json.loads(parts[0])
                trusted = secrets.compare_digest(message["secret"], self._secret)
                if trusted and time.time() < message["expires"]:
                    yield Command(message["command"], message["with"], caller)

    def answer(self, command: Command, answer: Any) -> None:
        self.control.send_multipart([command.caller, to_json({"answer": answer})])

    def refuse(self, command: Command, refusal: Refusal) -> None:
        reply = {"refused": [refusal.status, str(refusal), refusal.field]}
        self.control.send_multipart([command.caller, to_json(reply)])


def _bind(target: zmq.Socket[bytes], address: str, port: int) -> int:
    target.bind(f"tcp://{host_in_url(address)}:{port or '*'}")
    return int(target.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2])
