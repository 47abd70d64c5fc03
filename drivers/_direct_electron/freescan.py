"""FreeScan, Direct Electron's scan generator."""

import io
import logging
import threading
import time
from contextlib import closing, redirect_stdout
from dataclasses import dataclass, field

import numpy as np

from sparse4d.drivers._direct_electron.options import DirectElectronOptions
from sparse4d.drivers._direct_electron.server import Server
from sparse4d.drivers._interface import DetectorError, Exposure
from sparse4d.drivers._series import POLL_S

BLANKING = "Scan - Blank Beam When Not Scanning"
TRIGGER = "Scan - Trigger Source"
LIST_TYPES = ("XY Array", "XY File")
SIMULATOR_WAIT_S = 1.0

log = logging.getLogger(__name__)


@dataclass
class _Scan:
    """One start, so that a stop that is answered late cannot vouch for the next."""

    starting: bool = False
    inherited: bool = False
    stopped: threading.Event = field(default_factory=threading.Event)


class FreeScan:
    """One command starts camera and scan together, and the server arms the camera first."""

    def __init__(self, server: Server, options: DirectElectronOptions) -> None:
        self._server, self._options, self._settings = server, options, options.settings
        self._scan: _Scan | None = None
        self._idle_by_s = 0.0  # until then the server may be winding down after our own stop

    def load(self, exposure: Exposure) -> None:
        try:
            self._take_over()
            # The user's come first, so that none of them can repeat or change the list.
            for name, value in self._settings.items():
                self._server.ensure(name, value)
            self._one_frame_at_each_position()
            self._upload(exposure)
            self._verify(exposure)
        except BaseException:
            self._server.close()
            raise

    def start(self) -> None:
        scan = self._scan = _Scan(starting=True)  # it may play even if the answer is lost
        try:
            self._server.start_acquisition()
        finally:
            scan.starting = False

    def stop(self) -> None:
        """Stop our own list. The server's stop would end anyone's acquisition."""
        if (scan := self._scan) is None or scan.stopped.is_set():
            return
        may_overtake_the_start = scan.starting
        if not scan.inherited or self._plays_a_list_once():
            self._server.stop_acquisition(scan.stopped)
            self._idle_by_s = time.monotonic() + self._server.timeout_s
        if not may_overtake_the_start:
            scan.stopped.set()

    def inherit_scan(self) -> None:
        """An earlier process was killed in mid-scan, so the next `stop` looks for its list."""
        self._scan = self._scan or _Scan(inherited=True)

    def _plays_a_list_once(self) -> bool:
        # `stop` comes from any thread, so it needs a connection of its own.
        with closing(Server(self._options)) as server:
            return (
                server.find("Acquisition Status") != "Idle"
                and server.find("Scan - Enable") == "On"
                and server.find("Scan - Type") in LIST_TYPES
                and server.number("Scan - Repeats") == 1
            )

    def _take_over(self) -> None:
        server = self._server
        with server.client() as client:
            read_only, knows_its_rights = client.read_only, client.knows_its_rights
        if read_only:
            raise DetectorError(
                "DE-Server gives this client read-only access; close the program that holds it"
            )
        if not knows_its_rights:
            self._await_idle("DE-Server is acquiring for another program; stop it there first")
        # This also proves, before the beam moves, that it can be stopped.
        server.stop_acquisition()
        self._idle_by_s = time.monotonic() + server.timeout_s
        self._await_idle("DE-Server is still acquiring after a stop; restart it")

    def _await_idle(self, otherwise: str) -> None:
        while self._server.is_acquiring:
            if time.monotonic() > self._idle_by_s:
                raise DetectorError(otherwise)
            time.sleep(POLL_S)

    def _one_frame_at_each_position(self) -> None:
        server = self._server
        server.ensure("Scan - Enable", "On")
        server.ensure("Scan - Repeats", 1)
        server.ensure("Scan - Camera Frames Per Point", 1)
        server.ensure("Scan - Points Per Camera Frame", 1, optional=True)
        server.ensure("Scan - Subsampling", 1, optional=True)
        server.ensure("Scan - ROI Enable", "Off", optional=True)
        server.ensure("Scan - Use DE Camera", "Use Frame Time", optional=True)
        if TRIGGER not in self._settings:
            # A survey scan leaves the generator on its own clock, and so on another dwell.
            server.ensure(TRIGGER, "Camera (Before Frame)", optional=True)
        if server.find(BLANKING) is not None:
            server.ensure(BLANKING, "On")
        elif not server.is_simulator:
            log.warning("DE-Server has no %r, so the beam may stay on after the scan", BLANKING)

    def _upload(self, exposure: Exposure) -> None:
        server, (rows, columns) = self._server, exposure.scan_shape
        x_y = np.ascontiguousarray(exposure.positions[:, ::-1], np.int32)
        # The de-twin simulator takes the list but never confirms it. From a real server, that
        # could leave an earlier list in place, and so is an error.
        unconfirmed = server.is_simulator
        with server.client() as client, redirect_stdout(io.StringIO()):  # deapi prints the sizes
            client.timeout_s = SIMULATOR_WAIT_S if unconfirmed else server.timeout_s
            try:
                # The grid spans the scan's whole range, so its size sets the step.
                taken = client.set_xy_array(x_y, width=columns, height=rows)
            except TimeoutError:
                if not unconfirmed:
                    raise
                taken = True
            finally:
                client.timeout_s = server.timeout_s
        if not taken:
            raise DetectorError("DE-Server refused the scan list; see its log")

    def _verify(self, exposure: Exposure) -> None:
        server = self._server
        server.ensure("Scan - XY File Pattern ID", 0, optional=True)
        kind = server.find("Scan - Type")
        shape = int(server.number("Scan - Size Y")), int(server.number("Scan - Size X"))
        if kind not in LIST_TYPES or shape != exposure.scan_shape:
            raise DetectorError(
                f"DE-Server would scan {kind} on {shape[0]}x{shape[1]} positions instead of "
                "the list; check that its scan generator takes this scan size"
            )
        points = server.find("Scan - Points (Recorded)")
        if points is not None and float(points) != len(exposure.positions):
            raise DetectorError(
                f"DE-Server would record {points} positions, but the list has "
                f"{len(exposure.positions)}; check its scan settings"
            )
