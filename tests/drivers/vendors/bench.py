"""What the stand-in cameras share: a specimen, a paced scan with one fault, and a TCP server."""

import socket
import socketserver
import threading
from contextlib import closing, contextmanager, suppress

import numpy as np

from sparse4d import Readout
from sparse4d._detector import hardware_grid
from sparse4d.drivers import Exposure, open_instrument
from sparse4d.drivers.conformance import SCAN_SHAPE

HOST = "127.0.0.1"


def pattern(position, sensor, ceiling=4000):
    """Return the counts on the whole sensor with the beam at (row, column)."""
    return np.random.default_rng([int(position[0]), int(position[1])]).integers(0, ceiling, sensor)


def read_out(frame, first_row, rows, binning=1):
    band = frame[first_row : first_row + rows]
    return band.reshape(rows // binning, binning, -1, binning).sum(axis=(1, 3))


class StandIn:
    """A camera of our own making, and the conformance rig around it."""

    ceiling = 4000

    def __init__(self, fault, sensor):
        self.fault, self.sensor = fault, sensor
        self.armed = False
        self.instrument = None
        self.sent = 0
        self.failed = False
        self._halted = threading.Event()
        self._scan = None

    def connect(self, driver, options):
        self.instrument = open_instrument(driver, options)
        self.table = {"driver": driver} | options

    def expected(self, exposure):
        rows = exposure.grid.rows
        area = rows.first, rows.count * rows.width, rows.width
        patterns = (pattern(at, self.sensor, self.ceiling) for at in exposure.positions)
        return np.stack([read_out(frame, *area) for frame in patterns])

    def is_active(self):
        return self.armed or (self._scan is not None and self._scan.is_alive())

    def start_scan(self, positions, period_s):
        self._halted.clear()
        self.failed = False
        self._scan = threading.Thread(target=self._visit, args=(positions, period_s), daemon=True)
        self._scan.start()

    def halt(self):
        self._halted.set()
        if self._scan is not None:
            self._scan.join()
        self.armed = False

    def _visit(self, positions, period_s):
        fault, self.fault, self.sent = self.fault, None, 0
        for number, position in enumerate(positions):
            if self._halted.wait(period_s):
                return
            if fault is None or number != fault.frame:
                self.send_frame(number, pattern(position, self.sensor, self.ceiling))
                self.sent += 1
            elif fault.kind != "loss":
                self.failed = True
                if fault.kind == "disconnection":
                    self.hang_up()
                self._halted.wait()
                return
        self.scan_ended()

    def scan_ended(self):
        pass


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads = True


@contextmanager
def serving(server):
    """Run a `socketserver` server, and give its port."""
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    with server:
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


def serving_tcp(talk):
    def handle(connection, *_):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(OSError):
            talk(connection)

    return serving(_Server((HOST, 0), handle))


@contextmanager
def closed_port():
    """Give a port that is ours, and on which nothing listens."""
    with socket.socket() as reserved:
        reserved.bind((HOST, 0))
        yield reserved.getsockname()[1]


def exposure_for(instrument, count=4, *, dwell_ms=5.0, silence_s=20.0, armed_s=20.0, **readout):
    described = instrument.describe()
    positions = np.array([(index % 11, 7 * index % 20) for index in range(count)], np.int32)
    grid = hardware_grid(Readout(**readout), described.sensor, described.hardware)
    return Exposure(positions, SCAN_SHAPE, dwell_ms, grid, silence_s, armed_s)


def collect(instrument, exposure, on_armed=lambda: None):
    """Return a whole run's frames, which must come without a gap."""
    frames = []
    with closing(instrument.run(exposure, on_armed)) as run:
        for batch in run:
            assert batch.first == len(frames)
            frames.extend(batch.frames)
    return np.array(frames)


def acquire(camera, exposure):
    return collect(camera.instrument, exposure, lambda: camera.play(exposure))
