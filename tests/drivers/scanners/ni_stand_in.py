"""A made-up NI card behind NI's gRPC protocol, which keeps every sample that it puts out.

As far as NI's documents say, it behaves like a card: outputs keep their last value, a task holds
its outputs, a buffer can run dry or be played again, and an expired watchdog overrides the lines.
"""

import re
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field

import grpc
import numpy as np
from nidaqmx import constants as ni
from nidaqmx._stubs import nidaqmx_pb2 as messages

from tests.drivers.vendors.bench import HOST

TRIGGER, BLANKER = 1, 4
WIRING = {
    "x_volts": [3.0, -3.0],
    "y_volts": [-1.0, 2.0],
    "trigger_line": TRIGGER,
    "blanker_line": BLANKER,
    "blanked_level": "high",
    "settle_us": 1000,
    "watchdog_s": 30,
}
CAMERA_CLOCK = {"clock": "camera", "trigger_line": None, "settle_us": None}
_SERVICE = messages.DESCRIPTOR.services_by_name["NiDAQmx"]
_DEVICE = {
    0x631: "PCIe-6361",
    0x231F: "Dev1/ao0, Dev1/ao1",
    0x2322: ", ".join(f"Dev1/port0/line{line}" for line in range(8)),
    0x299B: [-5.0, 5.0],
    0x2997: 2e6,
    0x299A: 1e7,
}


class Refused(Exception):
    """With NI's error code."""


@dataclass
class Task:
    channels: list = field(default_factory=list)
    timing: object = None
    buffer: deque = field(default_factory=deque)
    room: int = 1000
    regenerates: bool = True
    running: bool = False
    generated: int = 0
    error: int = 0
    timeout_s: float = -1
    expiry: dict = field(default_factory=dict)

    @property
    def analog(self):
        return any("/ao" in channel for channel in self.channels)


class Card:
    def __init__(self):
        self.volts, self.port = (0.0, 0.0), 1 << BLANKER
        self.trace = []
        """(X, Y, the state of port 0) after each tick or untimed write."""
        self.dwelt = []
        """(X, Y) wherever the lit beam stood for a whole trigger, or for a frame of the camera."""
        self.on_dwelt = lambda volts: None
        self.calls, self.tasks, self.refusals = [], {}, {}
        self.runs_dry_after = self.rate_hz = None
        self.expired, self.most_buffered = False, 0
        self.answering = threading.Event()
        self.answering.set()
        self._lock = threading.RLock()
        self._started_at = self._calmed_at = self._triggered_at = None

    @property
    def blanked(self):
        return bool(self.port >> BLANKER & 1)

    def keep_time(self, ended):
        while not ended.wait(0.005):
            with self._lock:
                now = time.monotonic()
                for task in self.tasks.values():
                    if task.running and 0 < task.timeout_s < now - self._calmed_at:
                        self.expired = True
                        self._put(lines=task.expiry)
                while (coils := self._clocked("")) and (
                    coils.generated < (now - self._started_at) * coils.timing.rate
                ):
                    self._tick(coils)

    def edge(self):
        """The camera begins a frame. Return where the beam is, or None if it is blanked."""
        with self._lock:
            if coils := self._clocked("/Dev1/PFI0"):
                self._tick(coils)
                self.dwelt += [self.volts] * (not self.blanked and not coils.error)
            return None if self.blanked else self.volts

    def _clocked(self, source):
        coils = (t for t in self.tasks.values() if t.analog and t.running and not t.error)
        return next((task for task in coils if task.timing.source == source), None)

    def _tick(self, coils):
        source = coils.timing.source or "/Dev1/ao/SampleClock"
        others = (task for task in self.tasks.values() if task.timing and not task.analog)
        follower = next((t for t in others if t.running and t.timing.source == source), None)
        if self.runs_dry_after is not None and len(self.dwelt) >= self.runs_dry_after:
            self.runs_dry_after, coils.error = None, -200290
        elif (volts := self._next(coils)) is not None:
            state = self._next(follower) if follower and not follower.error else None
            self._put(volts, None if state is None else _levels(follower, state))

    def _next(self, task):
        if not task.buffer:
            task.error = -200290
            return None
        task.generated += 1
        task.running = task.generated < task.timing.samps_per_chan
        sample = task.buffer.popleft()
        task.buffer += [sample] * task.regenerates
        return sample

    def _put(self, volts=None, lines=None):
        before = *self.volts, self.port
        self.volts = volts or self.volts
        overridden = [task.expiry for task in self.tasks.values() if self.expired and task.expiry]
        for line, high in ((overridden or [{}])[0] if self.expired else lines or {}).items():
            self.port = self.port & ~(1 << line) | high << line
        if volts or before[2] != self.port:
            self.trace.append((*self.volts, self.port))
        was_high, is_high = before[2] >> TRIGGER & 1, self.port >> TRIGGER & 1
        if is_high and not was_high:
            self._triggered_at = None if self.blanked else self.volts
        elif is_high and (self.blanked or self.volts != self._triggered_at):
            self._triggered_at = None
        elif was_high and not is_high and self._triggered_at:
            self.dwelt.append(self._triggered_at)
            self.on_dwelt(self._triggered_at)

    def answer(self, name, request, context):
        self.answering.wait()
        with self._lock:
            self.calls.append(name)
            try:
                if name in self.refusals:
                    raise Refused(self.refusals[name])
                return self._answer(name, request) or {}
            except Refused as refusal:
                context.set_trailing_metadata([("ni-error", str(refusal))])
        return context.abort(grpc.StatusCode.UNKNOWN, "The made-up card refuses.")

    def _answer(self, name, request):
        if name.startswith("GetSystemInfo"):
            return None
        if name.startswith("GetDeviceAttribute"):
            if request.device_name != "Dev1":
                raise Refused(-200220)
            return {"value": _DEVICE[request.attribute_raw]}
        if name in ("CreateTask", "CreateWatchdogTimerTaskEx"):
            is_new = request.session_name not in self.tasks
            self.tasks.setdefault(
                request.session_name, Task(timeout_s=getattr(request, "timeout", -1))
            )
            return {"task": {"name": request.session_name}, "new_session_initialized": is_new}
        if request.task.name not in self.tasks:
            raise Refused(-200088)
        return getattr(self, f"_{name}")(self.tasks[request.task.name], request)

    def _GetTaskAttributeString(self, task, request):
        return {"value": request.task.name}

    def _CreateAOVoltageChan(self, task, request):
        task.channels.append(request.physical_channel)

    def _CreateDOChan(self, task, request):
        task.channels += request.lines.split(",")

    def _CfgSampClkTiming(self, task, request):
        assert request.sample_mode_raw == ni.AcquisitionType.FINITE.value
        task.timing = request

    def _GetTimingAttributeDouble(self, task, request):
        return {"value": self.rate_hz or 1e8 / round(1e8 / task.timing.rate)}

    def _SetWriteAttributeInt32(self, task, request):
        task.regenerates = request.value_raw == ni.RegenerationMode.ALLOW_REGENERATION.value

    def _SetBufferAttributeUInt32(self, task, request):
        task.room = request.value

    def _GetWriteAttributeUInt32(self, task, request):
        channels = len(task.channels) if task.analog else 1
        return {
            "value": {0x217E: channels, 0x1460: task.room - len(task.buffer)}[request.attribute_raw]
        }

    def _GetWriteAttributeUInt64(self, task, request):
        return {"value": task.generated or 2**64 - 1}

    def _WriteAnalogF64(self, task, request):
        rows = dict(
            zip(task.channels, np.reshape(request.write_array, (2, -1)).tolist(), strict=True)
        )
        return self._write(
            task, list(zip(rows["Dev1/ao0"], rows["Dev1/ao1"], strict=True)), request
        )

    def _WriteDigitalU32(self, task, request):
        return self._write(task, list(request.write_array), request)

    def _WriteDigitalScalarU32(self, task, request):
        self._write(task, [request.value], request)

    def _write(self, task, samples, request):
        others = (other for other in self.tasks.values() if other is not task and other.timing)
        if any(set(task.channels) & set(other.channels) for other in others):
            raise Refused(-50103)
        if task.error or (self.expired and not task.analog):
            raise Refused(task.error or -200678)
        if task.timing is None:
            assert request.auto_start
            self._put(*((samples[-1], None) if task.analog else (None, _levels(task, samples[-1]))))
        elif len(task.buffer) + len(samples) > task.room:
            raise Refused(-200292)
        else:
            assert not request.auto_start
            task.buffer += samples
            self.most_buffered = max(self.most_buffered, len(task.buffer))
        return {"samps_per_chan_written": len(samples)}

    def _StartTask(self, task, request):
        task.running = True
        if task.timing is None:
            self._calmed_at = time.monotonic()
        elif task.analog:
            self._started_at = time.monotonic()

    def _IsTaskDone(self, task, request):
        if task.error:
            raise Refused(task.error)
        return {"is_task_done": not task.running}

    def _ClearTask(self, task, request):
        del self.tasks[request.task.name]
        if task.error:
            raise Refused(task.error)

    def _CfgWatchdogDOExpirStates(self, task, request):
        numbers = re.findall(r"line(\d+)", request.channel_names)
        highs = (state == ni.Level.HIGH.value for state in request.expir_state_array)
        task.expiry = dict(zip(map(int, numbers), highs, strict=True))

    def _ControlWatchdogTask(self, task, request):
        if request.action_raw == ni.WDTTaskAction.CLEAR_EXPIRATION.value:
            self.expired = task.running = False
        elif self.expired:
            raise Refused(-200644)
        self._calmed_at = time.monotonic()


def _levels(task, state):
    lines = (int(channel.rpartition("line")[2]) for channel in task.channels)
    return {line: state >> line & 1 for line in lines}


class _Calls(grpc.GenericRpcHandler):
    def __init__(self, card):
        self._card = card

    def service(self, call):
        name = call.method.rpartition("/")[2]
        method = _SERVICE.methods_by_name[name]
        asked, answered = (
            getattr(messages, t.name) for t in (method.input_type, method.output_type)
        )
        return grpc.unary_unary_rpc_method_handler(
            lambda request, context: answered(**self._card.answer(name, request, context)),
            asked.FromString,
            answered.SerializeToString,
        )


@contextmanager
def ni_card(**options):
    """Its `table` is the generator's in a configuration. An option of None is left out."""
    card, ended = Card(), threading.Event()
    server = grpc.server(ThreadPoolExecutor(8), [_Calls(card)])
    table = WIRING | {"host": HOST, "port": server.add_insecure_port(f"{HOST}:0")} | options
    card.table = {key: value for key, value in table.items() if value is not None}
    server.start()
    threading.Thread(target=card.keep_time, args=(ended,), daemon=True).start()
    try:
        yield card
    finally:
        ended.set()
        card.answering.set()
        server.stop(0)


def position_at(volts, shape):
    """Where the made-up coils put the beam, with `WIRING` and no rotation."""
    across, down = (3 - volts[0]) / 6, (volts[1] + 1) / 3
    at = (np.array([down, across]) - 0.5) * max(shape) + np.array(shape) / 2 - 0.5
    np.testing.assert_allclose(at, np.round(at), atol=1e-9)
    return round(at[0]), round(at[1])
