"""A made-up microscope in the test's own process, and a driver that reaches it over loopback.

Its beam plays on whatever happens to the service, and it keeps the truth about each exposure.
"""

import contextlib
import os
import resource
import signal
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Client, Listener
from pathlib import Path

from pydantic import BaseModel

from sparse4d.drivers import (
    Batch,
    DetectorError,
    DetectorInfo,
    Driver,
    HandOver,
    Hardware,
    Instrument,
    ScannerDriver,
    SilenceError,
)
from tests.drivers.vendors.configs import table
from tests.service.specimen import OPTICS, QUICK, SENSOR, SHAPE, frames_at

FRAME_MS = 2.0
GRID = SHAPE[0] * SHAPE[1]
PAIRED = ("left", "right")  # two cameras on one plug-in generator

# Installed as `sitecustomize`. While the file `hang` exists, the data folder does not answer.
SLOW_DISK = """
import os, sys, time
HERE = os.path.dirname(__file__)
real_stat, real_fsync = os.stat, os.fsync

def hang(path):
    while str(path).startswith(HERE + "/data") and os.access(HERE + "/hang", os.F_OK):
        time.sleep(0.02)

def stat(path, *more, **named):
    hang(path)
    return real_stat(path, *more, **named)

def fsync(descriptor):
    path, size = os.readlink(f"/proc/self/fd/{descriptor}"), os.fstat(descriptor).st_size
    hang(path)
    if path.endswith(".journal") and os.access(HERE + "/synced", os.F_OK):
        time.sleep(0.1)
        with open(HERE + "/synced", "a") as notes:
            print(size, file=notes)
    real_fsync(descriptor)

os.stat, os.fsync = stat, fsync
sys.addaudithook(lambda event, arguments: event == "open" and hang(arguments[0]))
"""


class Microscope:
    def __init__(self, column=None):
        """With a `column` behind temscript, the detectors are `PAIRED` instead of `rig`."""
        self.column, self.detectors = column, PAIRED if column else ("rig",)
        self.wrong_starts = []
        """Those over a scan that was still playing, or under a blanked column."""
        self.runs_dry = False
        self.visits = defaultdict(list)
        """The positions exposed, by dwell: each acquisition gets a dwell of its own."""
        self.stops, self.calls = [], []
        """When `ScanGenerator.stop` was called; and the names of all calls."""
        self.refusals = self.frames_to_lose = 0
        self.jammed = self.mute = self.unblanked = self.recording = self.holding_frames = False
        self.may_arm = threading.Event()
        self.may_arm.set()
        self._lock, self._buffer, self._dwell_ms, self._requests = threading.Lock(), [], 0, 0
        self._player = ThreadPoolExecutor()
        self._listener = Listener(("127.0.0.1", 0), backlog=64)
        self.port = self._listener.address[1]
        threading.Thread(target=self._serve, daemon=True).start()

    def request(self, count, dwell_ms=10, detector="rig", **scan):
        self._requests += 1
        scan |= {"shape": SHAPE, "ratio": count / GRID, "dwell_ms": dwell_ms + self._requests / 1e6}
        plan = {"detector": detector, "scan": scan, "optics": OPTICS}
        return {"plan": plan, "reconstruction": QUICK}

    def visited(self, request):
        return list(self.visits[request["plan"]["scan"]["dwell_ms"]])

    def mend(self):
        self.refusals = self.frames_to_lose = 0
        self.jammed = self.mute = self.holding_frames = self.runs_dry = False
        self.may_arm.set()

    def _serve(self):
        while True:
            threading.Thread(
                target=self._answer, args=[self._listener.accept()], daemon=True
            ).start()

    def _answer(self, connection):
        with connection, contextlib.suppress(OSError, EOFError):
            name, *arguments = connection.recv()
            if name not in ("read", "await_failure"):
                self.calls.append(name)
            connection.send(getattr(self, f"_on_{name}")(*arguments))

    def _on_describe(self):
        pass

    def _on_load(self, positions, dwell_ms):
        self._list, self._dwell_ms = positions, dwell_ms

    def _on_arm(self):
        self.may_arm.wait()
        with self._lock:
            self._buffer, self.recording = [], True

    def _on_start(self):
        if self.unblanked or self._column_is_blanked():
            self.wrong_starts.append(self._dwell_ms)
        self.unblanked = scan = object()
        arguments = scan, self._list, self._dwell_ms
        self._outcome = self._player.submit(self._play, *arguments)

    def _on_await_failure(self):
        return self._outcome.result()

    def _column_is_blanked(self):
        return self.column is not None and self.column.blanked

    def _play(self, scan, positions, dwell_ms):
        began = time.monotonic()
        for index, position in enumerate(positions):
            time.sleep(
                max(began + (index + 1) * max(dwell_ms, FRAME_MS) / 1e3 - time.monotonic(), 0)
            )
            with self._lock:
                if self.unblanked is not scan:
                    return None
                if self.runs_dry:
                    self.runs_dry = False
                    return "the generator ran dry"
                if self._column_is_blanked():
                    continue
                self.visits[dwell_ms].append(tuple(position))
                if self.frames_to_lose and index + 1 < len(positions):
                    self.frames_to_lose -= 1
                elif self.recording:
                    self._buffer.append(index)
        return None

    def _on_stop(self, called_at):
        self.stops.append(called_at)
        while self.mute and self.unblanked:
            time.sleep(0.01)
        with self._lock:
            if self.unblanked and (self.jammed or self.refusals):
                self.refusals = max(self.refusals - 1, 0)
                return "the generator is busy"
            self.unblanked = False
            return None

    def _on_disarm(self):
        self.recording = False

    def _on_read(self):
        with self._lock:
            count = 1 if self.holding_frames and self.recording else None
            taken, self._buffer[:count] = self._buffer[:count], []
            return taken, self.recording


class Options(BaseModel):
    port: int
    hand_over: bool = False


def call(port, *message):
    with Client(("127.0.0.1", port)) as connection:
        connection.send(message)
        return connection.recv()


class Generator:
    def __init__(self, port):
        self._port = port

    def load(self, exposure):
        call(self._port, "load", exposure.positions.tolist(), exposure.dwell_ms)
        self._report_failure = exposure.report_failure

    def start(self):
        call(self._port, "start")
        threading.Thread(target=self._watch, args=[self._report_failure], daemon=True).start()

    def _watch(self, report_failure):
        if reason := call(self._port, "await_failure"):
            report_failure(reason)

    def stop(self):
        if refusal := call(self._port, "stop", time.monotonic()):
            raise DetectorError(refusal)


class Camera:
    def __init__(self, port):
        self._port = port

    def describe(self):
        call(self._port, "describe")
        return DetectorInfo(sensor=SENSOR, hardware=Hardware(overhead_ms=FRAME_MS))

    def arm(self, exposure):
        self._exposure = exposure
        call(self._port, "arm")

    def frames(self):
        positions, heard_at = self._exposure.positions, time.monotonic()
        while True:
            indices, recording = call(self._port, "read")
            for index in indices:
                yield Batch(index, frames_at(positions[index : index + 1]))
                heard_at = time.monotonic()
            if len(positions) - 1 in indices or not recording:
                return
            if time.monotonic() - heard_at > self._exposure.silence_s:
                raise SilenceError("the camera is silent")
            time.sleep(0.02)

    def stop(self):
        call(self._port, "disarm")


DRIVER = Driver(
    Options,
    lambda given: Instrument(
        Camera(given.port), HandOver() if given.hand_over else Generator(given.port)
    ),
)
SCANNER = ScannerDriver(Options, lambda given: Generator(given.port))


def installed(folder, microscope, hand_over=False):
    """Return the configuration and the environment of a service with the microscope's detectors."""
    (record := folder / "rig-1.dist-info").mkdir(exist_ok=True)
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: rig\nVersion: 1\n")
    points = {"detectors": "DRIVER", "scan_generators": "SCANNER"}
    (record / "entry_points.txt").write_text(
        "".join(f"[sparse4d.{group}]\nrig = {__name__}:{name}\n" for group, name in points.items())
    )
    (folder / "sitecustomize.py").write_text(SLOW_DISK)
    rig = {"driver": "rig", "port": microscope.port}
    config = "[limits]\nsilence_s = 30\n"  # longer than any outage that a test stages
    config += "[detectors.simulated]\nremote = true\n"
    config += table("detectors.hand-over", rig | {"hand_over": True}) * hand_over
    if microscope.column is None:
        config += table("detectors.rig", rig)
    else:
        config += table("scanners.coils", rig) + table("microscope", microscope.column.table)
        for name in PAIRED:
            camera = rig | {"hand_over": True, "scanner": "coils", "serial": name}
            config += table(f"detectors.{name}", camera)
    return config, {"PYTHONPATH": os.pathsep.join(map(str, [folder, Path(__file__).parents[2]]))}


@contextlib.contextmanager
def hanging_disk(service):
    (flag := service.data_dir.with_name("hang")).touch()
    try:
        yield
    finally:
        flag.unlink()


@contextlib.contextmanager
def frozen_worker(service):
    worker = service.child("worker")
    worker.suspend()
    try:
        yield
    finally:
        worker.resume()


@contextlib.contextmanager
def dead_worker(service):
    with contextlib.ExitStack() as stack:
        stack.callback(os.kill, service.process.pid, signal.SIGCONT)
        service.process.send_signal(signal.SIGSTOP)  # so that it is not replaced yet
        service.child("worker").kill()
        yield


@contextlib.contextmanager
def full_disk(service):
    worker = service.child("worker").pid
    resource.prlimit(worker, resource.RLIMIT_FSIZE, (0, -1))
    try:
        yield
    finally:
        resource.prlimit(worker, resource.RLIMIT_FSIZE, (-1, -1))
