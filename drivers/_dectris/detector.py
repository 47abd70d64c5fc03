"""Arms a DECTRIS detector, and reads one series from it."""

import logging
import threading
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass

from sparse4d._detector import DetectorInfo
from sparse4d.drivers._checks import checked_sensor
from sparse4d.drivers._dectris.messages import Start
from sparse4d.drivers._dectris.options import DectrisOptions
from sparse4d.drivers._dectris.readout import Camera, as_text, survey
from sparse4d.drivers._dectris.settings import configure
from sparse4d.drivers._dectris.simplon import CONFIG, SLOW_S, Simplon
from sparse4d.drivers._dectris.stream import Stream, stream_port
from sparse4d.drivers._interface import Batch, DetectorError, Exposure
from sparse4d.drivers._network import connect
from sparse4d.drivers._series import Frame, Series

STATE = "detector/status/state"
INITIALISE_S = 300.0
DTYPES = {8: "|u1", 16: "<u2", 32: "<u4"}

log = logging.getLogger(__name__)


@dataclass
class _Run:
    series: Series
    stream: Stream
    duration_s: float
    trigger_failure: DetectorError | None = None
    disarmed: bool = False

    def receive(self) -> Frame | None:
        frame = self.stream.receive()
        if frame is None and self.trigger_failure and not self.series.stopped.is_set():
            raise self.trigger_failure
        return frame


class DectrisDetector:
    def __init__(self, options: DectrisOptions) -> None:
        self._options = options
        self._simplon = Simplon(options)
        self._lock = threading.Lock()
        self._run: _Run | None = None
        self._camera: Camera | None = None
        self._stream_port_seen = False

    def describe(self) -> DetectorInfo:
        options, simplon = self._options, self._simplon
        camera = self._camera = survey(simplon, options, self._camera)
        if not self._stream_port_seen:
            # Plain TCP: without ZeroMQ's handshake, no frame of anyone's series is sent to it.
            port = stream_port(options, camera.stream_v2)
            connect("the detector's stream", options, port, options.stream_host).close()
            self._stream_port_seen = True
        name = str(simplon.value(CONFIG + "description") or "DECTRIS")[:100]
        return DetectorInfo(
            sensor=checked_sensor(*camera.sensor),
            dtype=DTYPES.get(int(simplon.number(CONFIG + "bit_depth_image")), "<u4"),
            hardware=camera.hardware,
            dwell_ms=1.0,
            description=f"{name}, stream {'V2' if camera.stream_v2 else 'V1'}"
            + (". Internal trigger: nothing moves the beam" if options.trigger == "ints" else ""),
        )

    def arm(self, exposure: Exposure) -> None:
        options, simplon = self._options, self._simplon
        state = simplon.value(STATE)
        if state in ("na", "error"):
            simplon.command("initialize", INITIALISE_S)
        elif state in ("ready", "acquire"):
            self._disarm()  # a crash left it armed
        camera = self._camera = survey(simplon, options, self._camera)
        configure(simplon, options, camera, exposure)
        period_s = simplon.number(CONFIG + "frame_time")
        stream = Stream(options, camera.stream_v2, exposure.grid)
        series = Series(exposure, hand_over=options.trigger != "ints", dropped=self._dropped)
        self._run = _Run(series, stream, len(exposure.positions) * period_s)
        with ExitStack() as on_failure:
            on_failure.callback(self._finish)
            stream.await_connection()
            start = stream.await_start(simplon.command("arm", SLOW_S))
            _check_start(start, exposure, options.channel)
            on_failure.pop_all()

    def trigger(self) -> None:
        """Start an internally timed series. The request lasts as long, so it gets a thread."""

        def request(run: _Run) -> None:
            try:
                self._simplon.command("trigger", run.duration_s + SLOW_S)
            except DetectorError as error:
                run.trigger_failure = error

        threading.Thread(target=request, args=(self._run,), daemon=True).start()

    def frames(self) -> Iterator[Batch]:
        if (run := self._run) is None:
            return
        try:
            yield from run.series.batches(run.receive)
        finally:
            self._finish()

    def stop(self) -> None:
        with self._lock:
            if self._run is None or self._run.disarmed:
                return
            self._run.series.stopped.set()
            try:
                self._disarm()
                self._run.disarmed = True
            except DetectorError as error:
                log.warning("the detector may still be armed: %s", error)

    def _dropped(self) -> int | None:
        """Return how many frames since arming found no reader ready, if the detector says."""
        try:
            return int(self._simplon.number("stream/status/dropped"))
        except DetectorError:
            return None

    def _disarm(self) -> None:
        try:
            if self._simplon.value(STATE) == "acquire":
                # Disarming alone does not end a running series. Unlike abort, this keeps its frame.
                self._simplon.command("cancel")
        finally:
            self._simplon.command("disarm")

    def _finish(self) -> None:
        self.stop()
        with self._lock:
            if self._run:
                self._run.stream.close()
            self._run = None


def _check_start(start: Start, exposure: Exposure, channel: str | None) -> None:
    """The start message comes at arming, so what it gives away costs no dose."""
    shape, planned = exposure.grid.shape, len(exposure.positions)
    if start.shape and start.shape != shape:
        raise DetectorError(
            f"the detector announces {as_text(start.shape)} frames, but the plan needs "
            f"{as_text(shape)}; check its binning and ROI, and `settings` and `sensor`"
        )
    if start.images and start.images < planned:
        raise DetectorError(
            f"the detector announces {start.images} frames, but the list has {planned} "
            "positions; check that no other program controls it"
        )
    if channel and start.channels and channel not in start.channels:
        offered = ", ".join(start.channels)[:100]
        raise DetectorError(f"there is no channel {channel}; choose one of {offered}")
