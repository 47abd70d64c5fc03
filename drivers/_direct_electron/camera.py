"""A Direct Electron camera: its readout, its frame rate and its movie buffers."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from sparse4d._detector import DetectorInfo, Hardware
from sparse4d._errors import InputError
from sparse4d._readout import PixelGrid
from sparse4d.drivers._checks import check_period, checked_sensor
from sparse4d.drivers._direct_electron.pauses import Pauses
from sparse4d.drivers._direct_electron.server import Server
from sparse4d.drivers._interface import Batch, DetectorError, Exposure
from sparse4d.drivers._series import BadFrameError, EndOfSeries, Frame, Series

DTYPES = {"DE8u": "<u1", "DE16u": "<u2", "DE16s": "<i2", "DE32f": "<f4"}
RATE = "Frames Per Second"
BUFFER_WAIT_MS = 100
UNTURNED = {"Flip Horizontally": "Off", "Flip Vertically": "Off", "Rotation": "None"}


class Camera:
    def __init__(self, server: Server, pauses: Pauses) -> None:
        self._server, self._pauses = server, pauses
        self._run: tuple[Series, _MovieBuffers] | None = None

    def describe(self) -> DetectorInfo:
        try:
            return self._survey()
        finally:
            self._server.close()  # an idle client could keep the vendor's own program read-only

    def arm(self, exposure: Exposure) -> None:
        server = self._server
        try:
            hardware = self._survey().hardware
            if server.find("Camera Position Status") == "Retracted":
                raise DetectorError("the camera is retracted and would record nothing; insert it")
            server.ensure("Exposure Mode", "Normal")
            # A band's place is given on the sensor, so its frames must not be turned.
            for name, value in UNTURNED.items():
                server.ensure(f"Image Processing - {name}", value, optional=True)
            self._select_readout(exposure.grid)
            self._set_rate(exposure, hardware)
            delay_s = self._pauses.shorten(len(exposure.positions), 1 / server.number(RATE))
        except BaseException:
            server.close()
            raise
        series = Series(exposure, hand_over=False, delay_s=delay_s)
        self._run = series, _MovieBuffers(server, exposure.grid.shape)

    def frames(self) -> Iterator[Batch]:
        if self._run is None:
            return
        series, buffers = self._run
        try:
            # Buffers of a run that was never started would be those of an earlier one.
            if self._server.started:
                yield from series.batches(buffers.receive)
        finally:
            self._run = None
            self._server.close()

    def stop(self) -> None:
        # The scan generator's stop has ended the camera's acquisition too.
        if run := self._run:
            run[0].stopped.set()

    def _survey(self) -> DetectorInfo:
        server = self._server
        rows, columns = (int(server.number(f"Sensor Size {axis} (pixels)")) for axis in "YX")
        # The top rate holds for the rows now read; `arm` checks the real figure for the plan's.
        rows_now = server.number("Hardware ROI Size Y") / server.number("Hardware Binning Y")
        top_rate = float(server.find(f"{RATE} (Max)") or 0)
        row_ms = 1e3 / (top_rate * rows_now) if top_rate * rows_now > 0 else 0
        bins = server.find("Feature - Hardware Binning") in ("On", "Enable")
        name, version = server.find("Camera Name"), server.find("Server Software Version")
        return DetectorInfo(
            sensor=checked_sensor(rows, columns),
            hardware=Hardware(
                any_band=True, binning=(2,) if bins else (), band_with_binning=True, row_ms=row_ms
            ),
            dwell_ms=max(1.0, round(row_ms * rows + 0.05, 1)),
            simulated=server.is_simulator,
            description=f"Direct Electron {name} with FreeScan, DE-Server {version}"[:500],
        )

    def _select_readout(self, grid: PixelGrid) -> None:
        server = self._server
        for axis, pixels in (("X", grid.columns), ("Y", grid.rows)):
            server.ensure(f"Binning {axis}", 1)
            server.ensure(f"Hardware Binning {axis}", pixels.width)
        for axis, pixels in (("X", grid.columns), ("Y", grid.rows)):
            offset, size = f"Hardware ROI Offset {axis}", f"Hardware ROI Size {axis}"
            wanted = pixels.first, pixels.stop - pixels.first
            if (server.number(offset), server.number(size)) != wanted:
                # Each of the two limits the other, so the offset makes room first.
                for name, value in ((offset, 0), (size, wanted[1]), (offset, wanted[0])):
                    server.set(name, value)
            if (taken := (int(server.number(offset)), int(server.number(size)))) != wanted:
                raise InputError(
                    f"the camera turns the band {list(wanted)} into {list(taken)}; ask for that"
                )
            image = f"Image Size {axis} (pixels)"
            if server.number(image) != pixels.count:
                server.ensure(f"Crop Offset {axis}", 0)
                server.set(f"Crop Size {axis}", pixels.count)
            if server.number(image) != pixels.count:
                raise DetectorError(
                    f"DE-Server gives {image} as {server.number(image):g}, but the plan needs "
                    f"{pixels.count}; turn off its cropping and super-resolution"
                )

    def _set_rate(self, exposure: Exposure, hardware: Hardware) -> None:
        server, wanted = self._server, 1e3 / exposure.dwell_ms
        server.set(RATE, min(wanted, float(server.find(f"{RATE} (Max)") or wanted)))
        rate = server.number(RATE)
        if not 0 < rate < 1.02 * wanted:
            raise InputError(
                f"the camera cannot dwell for {exposure.dwell_ms:g} ms (it chose {rate:g} "
                "frames/s); change the dwell"
            )
        check_period(exposure, hardware, 1e3 / rate)


class _MovieBuffers:
    """Reads the server's buffers, each a header with frame numbers and then the frames."""

    def __init__(self, server: Server, shape: tuple[int, int]) -> None:
        self._server, self._shape = server, shape
        self._layout: Any = None
        self._waiting: deque[Frame] = deque()

    def receive(self) -> Frame | None:
        if not self._waiting:
            self._fetch()
        return self._waiting.popleft() if self._waiting else None

    def _fetch(self) -> None:
        with self._server.client() as client:
            layout = self._layout = self._layout or client.get_movie_buffer_info()
            capacity = layout.headerBytes + layout.imageBufferBytes
            try:
                status, _, count, buffer = client.get_movie_buffer(b"", capacity, 0, BUFFER_WAIT_MS)
            except UnboundLocalError:  # how deapi reports that the request was refused
                raise DetectorError("DE-Server refused to send frames; see its log") from None
        if status.name == "FINISHED":
            raise EndOfSeries
        if status.name == "OK":
            self._unpack(buffer, count)
        elif status.name != "TIMEOUT":
            raise DetectorError("DE-Server reports that the acquisition failed; see its log")

    def _unpack(self, buffer: bytes, count: int) -> None:
        layout, (rows, columns) = self._layout, self._shape
        try:
            header = buffer[: layout.headerBytes]
            numbers = np.frombuffer(header, "<i8", count, layout.frameIndexStartPos)
            dtype = DTYPES[layout.imageDataType.name]
            pixels = np.frombuffer(buffer, dtype, count * rows * columns, layout.headerBytes)
            frames = list(zip(numbers.tolist(), pixels.reshape(-1, rows, columns), strict=True))
        except (ValueError, KeyError):
            raise BadFrameError(
                f"a movie buffer of {len(buffer)} bytes does not hold {count} numbered frames of "
                f"{rows}x{columns} pixels"
            ) from None
        self._waiting.extend(frames)
