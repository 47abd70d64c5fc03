"""A Merlin that obeys its settings, unlike the third-party simulator, and can fail."""

import math
import queue
import select
import threading
from contextlib import contextmanager, suppress

from tests.drivers.vendors.bench import HOST, StandIn, serving_tcp

TYPES = {1: ("U08", ">u1"), 6: ("U08", ">u1"), 12: ("U16", ">u2"), 24: ("U32", ">u4")}


def message(body):
    return b"MPX,%010d," % (len(body) + 1) + body


def frame_body(number, pixels, depth=12):
    """Return a frame, counted from 0, as a .mib file and the data socket hold it: bottom first."""
    name, dtype = TYPES[depth]
    rows, columns = pixels.shape
    header = (
        f"MQ1,{number + 1:06d},00384,01,{columns:04d},{rows:04d},{name},   1x1,01,"
        f"2026-01-01 00:00:00.000000,0.001000,0,0,0,MQ1A,2026-01-01T00:00:00.0Z,1000000ns,{depth},"
    )
    return header.encode().ljust(384, b"\0") + pixels[::-1].astype(dtype).tobytes()


class Merlin(StandIn):
    def __init__(self, fault, sensor, settings):
        super().__init__(fault, sensor)
        self.settings = {
            "IMAGEY": sensor[0],
            "IMAGEX": sensor[1],
            "COUNTERDEPTH": 12,
            "ROIROWS": sensor[0],
            "SOFTWAREVERSION": "0.77",
        } | dict(settings)
        self.requests = []
        self.refused = set()
        self.shortest_period_ms = 0
        self.obeys_rows = True
        self.clock_gap = 1.0  # between two edges of the scan's clock, in dwells
        self.backlog = b""
        self._buffers = queue.SimpleQueue()
        self._one_reader = threading.Lock()

    @property
    def depth(self):
        return int(self.settings["COUNTERDEPTH"])

    @property
    def ceiling(self):
        return 2**self.depth

    def play(self, exposure):
        self.positions = exposure.positions
        if self.armed and self.settings["TRIGGERSTART"] != "5":
            every = math.ceil(self._deaf_ms() / (self.clock_gap * exposure.dwell_ms) - 1e-6)
            self.start_scan(self.positions[::every], exposure.dwell_ms / 1e3)

    def _deaf_ms(self):
        """For this long after an edge, another is ignored."""
        time_ms = float(self.settings["ACQUISITIONTIME"])
        timed = self.settings["TRIGGERSTOP"] == "0"
        return max(time_ms, self.settings["ACQUISITIONPERIOD"]) if timed else time_ms

    def send_frame(self, number, counts):
        rows = int(self.settings["ROIROWS"]) if self.obeys_rows else len(counts)
        self.send(frame_body(number, counts[-rows:], self.depth))

    def send(self, body):
        self._buffers.put(message(body))

    def hang_up(self):
        self._buffers.put(None)

    def serve_data(self, connection):
        """Send from a queue, as a camera does that buffers frames for a slow reader."""
        connection.sendall(self.backlog)
        while True:
            with self._one_reader:
                if select.select([connection], [], [], 0)[0]:
                    return  # the reader has left, and what is queued goes to the next one
                with suppress(queue.Empty):
                    if (buffer := self._buffers.get(timeout=0.01)) is None:
                        return
                    connection.sendall(buffer)

    def serve_commands(self, connection):
        with connection.makefile("rb") as stream:
            while prefix := stream.read(15):
                request = stream.read(int(prefix[4:14]) - 1).decode()
                self.requests.append(request)
                verb, name, *value = request.split(",")
                answer = "3" if name in self.refused else self._answer(verb, name, *value)
                connection.sendall(message(f"{verb},{name},{answer}".encode()))

    def _answer(self, verb, name, value=None):
        if verb == "GET":
            return f"{self.settings[name]},0" if name in self.settings else ",2"
        if name == "ACQUISITIONPERIOD":
            self.settings[name] = max(float(value), self.shortest_period_ms)
        elif verb == "SET":
            self.settings[name] = value
        elif name == "STARTACQUISITION":
            self.armed = True
            frames = self.settings["NUMFRAMESTOACQUIRE"]
            self.send(f"HDR,\t\r\nFrames in Acquisition (Number):\t{frames}\r\nEnd\t".encode())
        elif name == "SOFTTRIGGER":
            self.start_scan(self.positions, self.settings["ACQUISITIONPERIOD"] / 1e3)
        else:
            self.halt()
        if name == "ROIROWS":
            self.settings["IMAGEY"] = value
        return "0"


@contextmanager
def merlin(fault=None, *, sensor=(256, 256), camera_settings=(), **options):
    camera = Merlin(fault, sensor, camera_settings)
    with serving_tcp(camera.serve_commands) as commands, serving_tcp(camera.serve_data) as data:
        ports = {"host": HOST, "command_port": commands, "data_port": data}
        camera.connect("merlin", ports | options)
        try:
            yield camera
        finally:
            camera.halt()
