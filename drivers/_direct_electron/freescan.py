"""FreeScan, Direct Electron's scan generator."""

import io
import logging
import time
from collections.abc import Mapping
from contextlib import redirect_stdout

import numpy as np

from sparse4d.drivers._direct_electron.server import Server
from sparse4d.drivers._interface import DetectorError, Exposure
from sparse4d.drivers._network import Setting
from sparse4d.drivers._series import POLL_S

BLANKING = "Scan - Blank Beam When Not Scanning"
TRIGGER = "Scan - Trigger Source"
SIMULATOR_WAIT_S = 1.0

log = logging.getLogger(__name__)


class FreeScan:
    """One command starts camera and scan together, and the server arms the camera first."""

    def __init__(self, server: Server, settings: Mapping[str, Setting]) -> None:
        self._server, self._settings = server, settings
        self._may_be_scanning = False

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
        self._may_be_scanning = True  # even if the answer is lost
        self._server.start_acquisition()

    def stop(self) -> None:
        if self._may_be_scanning:
            self._server.stop_acquisition()
            self._may_be_scanning = False

    def _take_over(self) -> None:
        server = self._server
        with server.client() as client:
            if client.read_only:
                raise DetectorError(
                    "DE-Server gives this client read-only access; close the program that holds it"
                )
        # This also proves, before the beam moves, that it can be stopped.
        server.stop_acquisition()
        deadline_s = time.monotonic() + server.timeout_s
        while server.find("Acquisition Status") == "Acquiring":
            if time.monotonic() > deadline_s:
                raise DetectorError("DE-Server is still acquiring after a stop; restart it")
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
        if kind not in ("XY Array", "XY File") or shape != exposure.scan_shape:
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
