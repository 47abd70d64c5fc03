"""How commands travel from the API to the worker: JSON over a loopback ZeroMQ socket.

The port and a secret are in the data folder, so only whoever can read that can give commands.
"""

import functools
import json
import time
from collections.abc import Callable
from typing import Any, get_args

import zmq
from pydantic import TypeAdapter
from pydantic_core import to_json

from sparse4d.service._commands import Answer, Command
from sparse4d.service._refusal import Refusal
from sparse4d.service._store.layout import Store
from sparse4d.service._store.records import WorkerRecord

_CONNECT_MS = 500
_ALIVE_EVERY_MS = 1000
_GRACE_S = 1.0
_KINDS = {kind.__name__: kind for kind in Command.__subclasses__()}
_adapter: Callable[[Any], TypeAdapter[Any]] = functools.cache(TypeAdapter)


def ask_worker(store: Store, command: Command[Answer], timeout_s: float = 10) -> Answer:
    """Return the worker's answer, or raise its refusal."""
    away = Refusal(503, "the worker is not answering; try again shortly, or see the service's log")
    try:
        worker = WorkerRecord.read(store.worker)
    except (OSError, ValueError):
        raise away from None
    # The worker drops a command that has expired: nothing may start after we have said no.
    expires, kind = time.time() + timeout_s, type(command).__name__
    message = {"secret": worker.secret, "expires": expires, "command": kind, "with": command}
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
    [answer_type] = get_args(vars(type(command))["__orig_bases__"][0])
    answer: Answer = _adapter(answer_type).validate_python(reply["answer"])
    return answer


def parse_command(kind: str, fields: Any) -> Command[Any]:
    command: Command[Any] = _adapter(_KINDS[kind]).validate_python(fields)
    return command
