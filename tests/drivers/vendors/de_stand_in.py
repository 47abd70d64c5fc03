"""A DE-Server whose frames follow the uploaded list, and which can fail."""

import math
import queue
import socketserver
import struct
import time
from contextlib import ExitStack, contextmanager, suppress

import numpy as np

from sparse4d.drivers._direct_electron.client import Client
from tests.drivers.vendors.bench import HOST, StandIn, read_out, serving, serving_tcp

from deapi.buffer_protocols import pb  # isort: skip  (after the driver's quiet import)

HEADER_BYTES, UINT16 = 1024, 5
BUFFER = "Grabbing - Frames Per Buffer"
PAUSES = [
    f"Scan - {name} (microseconds)"
    for name in ("Initial Delay", "Flyback Time Going Positive", "Flyback Time Going Negative")
]
FAILED, TIMEOUT, FINISHED, OK = 1, 3, 4, 5
KINDS = {
    bool: (pb.AnyParameter.P_BOOL, "p_bool"),
    int: (pb.AnyParameter.P_INT, "p_int"),
    float: (pb.AnyParameter.P_FLOAT, "p_float"),
    str: (pb.AnyParameter.P_STRING, "p_string"),
}
FIELDS = dict(KINDS.values())


def acknowledgement(*values, error=False):
    packet = pb.DEPacket(type=pb.DEPacket.P_ACKNOWLEDGE)
    answer = packet.acknowledge.add(command_id=0, error=error)
    for value in values:
        kind, field = KINDS[type(value)]
        answer.parameter.add(type=kind, **{field: value})
    return struct.pack("<I", packet.ByteSize()) + packet.SerializeToString()


class DeServer(StandIn):
    def __init__(self, fault, sensor):
        super().__init__(fault, sensor)
        self.properties = {
            "Server Software Version": "2.8.3.12436",
            "Camera Name": "Stand-in",
            "Feature - Hardware Binning": "On",
            "Exposure Mode": "Dark",
            "Autosave Movie": "On",
            "Frames Per Second": 40.0,
            "Image Processing - Flip Vertically": "Enable",
            "Scan - Enable": "Off",
            "Scan - Type": "Raster",
            "Scan - Trigger Source": "DE-FreeScan",
            "Scan - Repeats": 3,
            "Scan - Camera Frames Per Point": 2,
            "Scan - Blank Beam When Not Scanning": "Off",
            BUFFER: 4,
        } | dict.fromkeys(PAUSES, 0)
        for axis, size in zip("YX", sensor, strict=True):
            self.properties |= {
                f"Sensor Size {axis} (pixels)": size,
                f"Hardware ROI Size {axis}": size,
                f"Hardware ROI Offset {axis}": 0,
                f"Hardware Binning {axis}": 1,
                f"Binning {axis}": 1,
                f"Scan - Size {axis}": 128,
            }
        self.positions = np.empty((0, 2), int)
        self.read_only = False
        self.place = "Extended"
        self.answers_stop = True
        self.stop_delay_s = 0
        self.stops = 0
        self.refused = set()
        self.locked = set()
        self.row_quantum = 1
        self.commands = []
        self._frames, self._held = queue.SimpleQueue(), []

    def play(self, exposure):
        pass

    def send_frame(self, number, counts):
        first, rows = (self.properties[f"Hardware ROI {name} Y"] for name in ("Offset", "Size"))
        binning = self.properties["Hardware Binning Y"]
        self._frames.put((number, read_out(counts, first, rows, binning).astype("<u2")))

    def hang_up(self):
        self._frames.put(None)

    def serve_stop(self, request, client, _):
        if request[0] == b"PyClientStopAcq" and self.answers_stop:
            self.stops += 1
            time.sleep(self.stop_delay_s)
            self.halt()
            request[1].sendto(b"Stopped", client)

    def serve_commands(self, connection):
        with connection.makefile("rb") as stream:
            while size := stream.read(4):
                [command] = pb.DEPacket.FromString(stream.read(*struct.unpack("<I", size))).command
                values = [getattr(value, FIELDS[value.type]) for value in command.parameter]
                code = command.command_id % 100
                self.commands.append(code)
                if code in self.refused:
                    connection.sendall(acknowledgement(error=True))
                elif code == Client.SET_SCAN_XY_ARRAY:
                    connection.sendall(acknowledgement())
                    connection.sendall(self._take_list(stream, *values))
                else:
                    connection.sendall(self._answer(code, *values))

    def _take_list(self, stream, width, height, count):
        x, y = np.frombuffer(stream.read(8 * count), "<i4").reshape(2, count)
        self.positions = np.column_stack([y, x])
        self.properties |= {
            "Scan - Size X": width,
            "Scan - Size Y": height,
            "Scan - Type": "XY Array",
        }
        return acknowledgement()

    def _answer(self, code, *values):
        known = self._all_properties()
        match code:
            case Client.LIST_CAMERAS:
                return acknowledgement("Stand-in")
            case Client.LIST_PROPERTIES:
                return acknowledgement("Camera Name")
            case Client.GET_CLIENT_READ_ONLY:
                return acknowledgement(self.read_only)
            case Client.SET_CLIENT_READ_ONLY_DEPRECATED:
                return acknowledgement()
            case Client.GET_PROPERTY if values[0] in known:
                return acknowledgement(known[values[0]])
            case Client.SET_PROPERTY if values[0] in self.properties.keys() - self.locked:
                name, value = values
                if name == "Hardware ROI Offset Y":
                    value -= value % self.row_quantum
                self.properties[name] = value
                return acknowledgement()
            case Client.START_ACQUISITION:
                self._frames, self._held = queue.SimpleQueue(), []
                repeated = np.tile(self.positions, (known["Scan - Repeats"], 1))
                self.start_scan(repeated, 1 / known["Frames Per Second"])
                return acknowledgement()
            case Client.GET_MOVIE_BUFFER_INFO:
                width, height = (known[f"Image Size {axis} (pixels)"] for axis in "XY")
                size = 2 * known[BUFFER] * width * height
                layout = HEADER_BYTES, size, 0, HEADER_BYTES, width, height, known[BUFFER]
                return acknowledgement(*layout, UINT16)
            case Client.GET_MOVIE_BUFFER:
                return self._movie_buffer(values[0] / 1e3)
        return acknowledgement(error=True)

    def _all_properties(self):
        known = dict(self.properties)
        for axis in "XY":
            size = known[f"Hardware ROI Size {axis}"] // known[f"Hardware Binning {axis}"]
            known[f"Image Size {axis} (pixels)"] = size
        return known | {
            "Frames Per Second (Max)": 32_000 / known["Image Size Y (pixels)"],
            "Camera Position Status": self.place,
            "Acquisition Status": "Acquiring" if self.is_active() else "Idle",
            "Scan - Points (Recorded)": len(self.positions) * known["Scan - Repeats"],
            "Scan - Points (Not Recorded)": self.unrecorded,
        }

    @property
    def unrecorded(self):
        """Whole buffers of delay, at least one, and a flyback for each row."""
        known = self.properties
        delay, *flybacks = (
            math.ceil(known[name] * known["Frames Per Second"] / 1e6) for name in PAUSES
        )
        lead_in = known[BUFFER] * max(1, math.ceil(delay / known[BUFFER]))
        return lead_in + known["Scan - Size Y"] * sum(flybacks)

    def _visit(self, positions, period_s):
        if not self._halted.wait(self.unrecorded * period_s):
            super()._visit(positions, period_s)

    def _movie_buffer(self, timeout_s):
        """Send a buffer when it is full, or when no more frames can come."""
        held, size = self._held, self.properties[BUFFER]
        active = self.is_active()
        with suppress(queue.Empty):
            while len(held) < size and None not in held:
                held.append(self._frames.get(timeout=timeout_s if active else 0))
        if held == [None]:
            raise ConnectionAbortedError
        if not held or (len(held) < size and active and not self.failed):
            return acknowledgement(TIMEOUT if active else FINISHED, 0, 0)
        frames = [frame for frame in held if frame]
        del held[: len(frames)]
        numbers, pixels = zip(*frames, strict=True)
        buffer = np.array(numbers, "<i8").tobytes().ljust(HEADER_BYTES) + np.stack(pixels).tobytes()
        return acknowledgement(OK, len(buffer), len(frames)) + buffer


@contextmanager
def _serving_both(camera):
    """Listen on one port number for commands by TCP and for the stop by UDP."""
    for _ in range(20):
        with ExitStack() as stack:
            port = stack.enter_context(serving_tcp(camera.serve_commands))
            try:
                stop_server = socketserver.UDPServer((HOST, port), camera.serve_stop)
            except OSError:
                continue
            yield stack.enter_context(serving(stop_server))
            return


@contextmanager
def direct_electron(fault=None, **options):
    camera = DeServer(fault, (32, 48))
    with _serving_both(camera) as port:
        camera.connect("direct-electron", {"host": HOST, "port": port} | options)
        try:
            yield camera
        finally:
            camera.halt()
