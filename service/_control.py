"""How the API gives the worker commands: JSON over a loopback ZeroMQ socket.

The port and a secret are in the data folder, so only whoever can read that can give commands.
"""

import json
import time
from typing import Any

import zmq
from pydantic_core import to_json

from sparse4d.service._refusal import Refusal
from sparse4d.service._store.layout import Store
from sparse4d.service._store.records import WorkerRecord

_CONNECT_MS = 500
_ALIVE_EVERY_MS = 1000
_GRACE_S = 1.0


def ask_worker(store: Store, command: str, timeout_s: float = 10, /, **arguments: Any) -> Any:
    """Return the worker's answer, or raise its refusal."""
    away = Refusal(503, "the worker is not answering; try again shortly, or see the service's log")
    try:
        worker = WorkerRecord.read(store.worker)
    except (OSError, ValueError):
        raise away from None
    # The worker drops a command that has expired: nothing may start after we have said no.
    expires = time.time() + timeout_s
    message = {"secret": worker.secret, "expires": expires, "command": command, "with": arguments}
    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context.instance()
    with context.socket(zmq.DEALER) as socket:
        socket.linger, socket.immediate, socket.sndtimeo = 0, True, _CONNECT_MS
        socket.connect(f"tcp://127.0.0.1:{worker.control_port}")
        try:
            socket.send(to_json(message))
        except zmq.Again:
            raise away from None
        while not socket.poll(_ALIVE_EVERY_MS):
            if time.time() > expires + _GRACE_S or WorkerRecord.read(store.worker) != worker:
                raise away
        reply = json.loads(socket.recv())
    if "refused" in reply:
        raise Refusal(*reply["refused"])
    return reply["answer"]
