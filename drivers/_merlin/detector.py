"""Sets Merlin up for a run, and reads it."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass

from sparse4d._detector import DetectorInfo, Hardware, frame_ms
from sparse4d._errors import InputError
from sparse4d.drivers._checks import check_period, checked_sensor
from sparse4d.drivers._interface import Batch, DetectorError, Exposure
from sparse4d.drivers._merlin.options import MerlinOptions
from sparse4d.drivers._merlin.protocol import MAX_FRAME_NUMBER
from sparse4d.drivers._merlin.sockets import Commands, Frames
from sparse4d.drivers._series import BadFrameError, Frame, Series

CHIP_SIDE = 256
REDUCED_ROWS = (4, 8, 16, 32, 64, 128)
ROW_MS_PER_BIT = CHIP_SIDE / (8 * 120e3)  # a chip's row leaves on eight lines at 120 MHz
DTYPES = {1: "|u1", 6: "|u1", 12: "<u2", 24: "<u4"}
TRIGGERS = {"rising": 1, "falling": 2, "rising-lvds": 3, "falling-lvds": 4, "internal": 5}
BUSY, ARMED = 1, 4
BOTH_COUNTERS = 2
SETTLE_S = 1.0

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Camera:
    sensor: tuple[int, int]
    depth: int
    continuous: bool
    reduces_rows: bool
    margin: float

    @property
    def row_ms(self) -> float:
        # Chips are read side by side, so a tall frame takes no longer than one chip.
        return self.depth * ROW_MS_PER_BIT * min(1, CHIP_SIDE / self.sensor[0])

    @property
    def hardware(self) -> Hardware:
        # The rows that the chip sends first are the bottom of the frame.
        bands = tuple((CHIP_SIDE - rows, rows) for rows in REDUCED_ROWS if self.reduces_rows)
        return Hardware(bands=bands, row_ms=self.row_ms / (1 - self.margin))

    @property
    def usual_dwell_ms(self) -> float:
        readout_ms = self.hardware.row_ms * self.sensor[0]
        return max(1.0, round((1 if self.continuous else 2) * readout_ms + 0.05, 1))

    def timing_ms(self, exposure: Exposure) -> tuple[float, float]:
        """Return how long a frame counts and how long it lasts before the margin begins."""
        rows = exposure.grid.rows.count
        period_ms = (1.0 - self.margin) * frame_ms(self.hardware, rows, exposure.dwell_ms)
        blind_ms = 0 if self.continuous else self.row_ms * rows
        if period_ms <= blind_ms:
            raise InputError(
                f"in this mode Merlin is blind for the {blind_ms:.3g} ms in which it reads a "
                "frame, which leaves no time to count; raise the dwell above that"
            )
        return period_ms - blind_ms, period_ms


@dataclass
class _Run:
    exposure: Exposure
    sensor: tuple[int, int]
    series: Series
    commands: Commands
    data: Frames
    cropped: bool = False
    disarmed: bool = False


class MerlinDetector:
    """Holds its connections only while it needs them, since Merlin serves one client."""

    def __init__(self, options: MerlinOptions) -> None:
        self._options = options
        self._lock = threading.Lock()  # `stop` shares the command socket with the run's thread
        self._run: _Run | None = None
        self._data_port_seen = False

    def describe(self) -> DetectorInfo:
        with closing(Commands(self._options)) as commands:
            camera = self._survey(commands)
            version = commands.get("SOFTWAREVERSION") or "unknown"
            in_use = commands.integer("DETECTORSTATUS") in (BUSY, ARMED)
        # A second reader could take frames from another program's acquisition.
        if not self._data_port_seen and not in_use:
            Frames(self._options, camera.sensor, planned=0).close()
            self._data_port_seen = True
        internal = self._options.trigger == "internal"
        return DetectorInfo(
            sensor=camera.sensor,
            dtype=DTYPES[camera.depth],
            hardware=camera.hardware,
            dwell_ms=camera.usual_dwell_ms,
            # A full 1-bit counter is simply a count.
            saturation_counts=2**camera.depth - 1 if camera.depth > 1 else None,
            description=f"Merlin, {camera.depth}-bit counters, software {version[:40]}"
            + (". Internal trigger: nothing moves the beam" if internal else ""),
        )

    def arm(self, exposure: Exposure) -> None:
        if len(exposure.positions) > MAX_FRAME_NUMBER:
            raise InputError(
                f"Merlin numbers at most {MAX_FRAME_NUMBER:,} frames; scan fewer positions, "
                "then extend the acquisition"
            )
        with ExitStack() as on_failure:
            commands = on_failure.enter_context(closing(Commands(self._options)))
            commands.run("ABORT")  # ends whatever a crash left running, and empties its buffers
            camera = self._survey(commands)
            data = Frames(self._options, camera.sensor, len(exposure.positions))
            on_failure.callback(data.close)
            for name, value in self._settings(camera, exposure).items():
                commands.set(name, value)
            _check_settings(commands, camera, exposure)
            data.discard_backlog()
            hand_over = self._options.trigger != "internal"
            series = Series(exposure, hand_over=hand_over, remedy=_remedy(self._options))
            self._run = _Run(exposure, camera.sensor, series, commands, data)
            on_failure.callback(self._finish)
            with self._lock:
                commands.run("STARTACQUISITION")
                self._await_armed(commands, data)
            on_failure.pop_all()

    def trigger(self) -> None:
        with self._lock:
            if self._run:
                self._run.commands.run("SOFTTRIGGER")

    def frames(self) -> Iterator[Batch]:
        if (run := self._run) is None:
            return
        try:
            yield from run.series.batches(lambda: _receive(run))
        finally:
            self._finish()

    def stop(self) -> None:
        with self._lock:
            if self._run is None or self._run.disarmed:
                return
            try:
                self._run.commands.run("STOPACQUISITION")  # unlike ABORT, it keeps buffered frames
                self._run.disarmed = True
            except DetectorError as error:
                log.warning("Merlin may still be armed: %s", error)
            self._run.series.stopped.set()

    def _finish(self) -> None:
        self.stop()
        with self._lock:
            if self._run:
                self._run.commands.close()
                self._run.data.close()
            self._run = None

    def _survey(self, commands: Commands) -> _Camera:
        options = self._options
        depth = options.counter_depth or commands.integer("COUNTERDEPTH")
        if depth is None or depth not in DTYPES:
            raise DetectorError("Merlin does not give its counter depth; set `counter_depth`")
        rows, columns = options.sensor or (commands.integer("IMAGEY"), commands.integer("IMAGEX"))
        if rows is None or columns is None:
            raise DetectorError("Merlin does not give its frame size; set `sensor`")
        reduces = options.reduced_rows
        if reduces is None:
            reduces = commands.integer("ROIROWS") is not None
        # Where a quad's reduced rows lie is not published, so only a single chip offers them.
        reduces = reduces and rows <= CHIP_SIDE and columns == CHIP_SIDE
        # IMAGEY may still show the band of the last run.
        sensor = checked_sensor(CHIP_SIDE if reduces else rows, columns)
        margin = options.trigger_margin if _times_triggered_frames(options) else 0
        return _Camera(sensor, depth, options.continuous and depth < 24, reduces, margin)

    def _settings(self, camera: _Camera, exposure: Exposure) -> dict[str, float | str]:
        options, frames, continuous = self._options, len(exposure.positions), camera.continuous
        count_ms, period_ms = camera.timing_ms(exposure)
        if _clock_ends_frames(options):
            # The time is then a span in which edges are ignored, against ringing.
            count_ms, period_ms = count_ms / 2, period_ms - count_ms / 2
            period_ms = max(period_ms, camera.row_ms * exposure.grid.rows.count)
        band = {"ROIROWS": exposure.grid.rows.count} if camera.reduces_rows else {}
        return {
            "FILEFORMAT": 0,
            # Off first, since 24-bit counters and continuous reading exclude each other.
            **({} if continuous else {"CONTINUOUSRW": 0}),
            "COUNTERDEPTH": camera.depth,
            **({"CONTINUOUSRW": 1} if continuous else {}),
            **band,
            "ACQUISITIONTIME": count_ms,
            "ACQUISITIONPERIOD": period_ms,
            "NUMFRAMESTOACQUIRE": frames,
            "NUMFRAMESPERTRIGGER": frames if options.trigger == "internal" else 1,
            "TRIGGERSTART": TRIGGERS[options.trigger],
            "TRIGGERSTOP": 0,
            **options.settings,
        }

    def _await_armed(self, commands: Commands, data: Frames) -> None:
        """STARTACQUISITION answers at once, and a trigger that comes too early is lost."""
        began_s = time.monotonic()
        while not data.await_header():
            status, waited_s = commands.integer("DETECTORSTATUS"), time.monotonic() - began_s
            # Some versions never say more than "busy".
            if status == ARMED or (status == BUSY and waited_s > SETTLE_S):
                return
            if waited_s > self._options.timeout_s:
                raise DetectorError(
                    f"Merlin did not arm within {self._options.timeout_s:g} s (status {status}); "
                    "look at its window for the cause"
                )


def _clock_ends_frames(options: MerlinOptions) -> bool:
    stop = options.settings.get("TRIGGERSTOP", 0)
    return options.trigger != "internal" and stop not in (0, "0")


def _times_triggered_frames(options: MerlinOptions) -> bool:
    return options.trigger != "internal" and not _clock_ends_frames(options)


def _remedy(options: MerlinOptions) -> str:
    """A frame that Merlin times grows with the dwell, so a longer dwell alone is no help."""
    if _times_triggered_frames(options):
        return "raise the detector's `trigger_margin`"
    if _clock_ends_frames(options):
        return "check that one more edge ends the last frame, or lengthen the dwell"
    return "lengthen the dwell"


def _check_settings(commands: Commands, camera: _Camera, exposure: Exposure) -> None:
    if commands.integer("ENABLECOUNTER1") == BOTH_COUNTERS or commands.integer("COLOURMODE"):
        raise DetectorError(
            "with two counters or colour mode Merlin sends several frames for each position; "
            "set ENABLECOUNTER1 and COLOURMODE to 0"
        )
    # Merlin lengthens a period that it cannot keep, and reports success.
    check_period(exposure, camera.hardware, commands.number("ACQUISITIONPERIOD") or 0)


def _receive(run: _Run) -> Frame | None:
    if (frame := run.data.receive()) is None:
        return None
    number, pixels = frame
    rows, columns = run.exposure.grid.shape
    if pixels.shape not in ((rows, columns), run.sensor):
        raise BadFrameError(
            f"Merlin sends {pixels.shape[0]}x{pixels.shape[1]} frames, but the plan needs "
            f"{rows}x{columns}; check its ROI and gap settings, and the `sensor` option"
        )
    if len(pixels) > rows and not run.cropped:
        run.cropped = True
        log.warning("Merlin ignored ROIROWS, so the band saves no time; set reduced_rows = false")
    return number, pixels[-rows:]
