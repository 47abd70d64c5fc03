"""Every call to NI-DAQmx. One thread at a time may use a card."""

import contextlib
from collections.abc import Iterator
from typing import Any, Literal, Self

import nidaqmx
import numpy as np
from nidaqmx import constants as ni
from nidaqmx.error_codes import DAQmxErrors
from nidaqmx.stream_writers import AnalogMultiChannelWriter, DigitalSingleChannelWriter
from nidaqmx.system import Device
from nidaqmx.system.watchdog import WatchdogTask
from nidaqmx.types import DOExpirationState

from sparse4d._errors import one_line
from sparse4d.drivers._interface import DetectorError
from sparse4d.drivers._nidaq.options import NidaqOptions
from sparse4d.drivers._nidaq.waveform import Samples, port_state

Role = Literal["coils", "lines", "watchdog"]

_RAN_DRY = "the card ran out of samples (an underflow); lengthen the dwell, or unload its computer"
_EXPIRED = "the card's watchdog blanked the beam, as the driver was held up; unload its computer"
_CAUSES = {
    **dict.fromkeys((-200290, -200621, -200016, -200018), _RAN_DRY),
    DAQmxErrors.CANT_RESET_EXPIRED_WATCHDOG: _EXPIRED,
    DAQmxErrors.WRITE_FAILED_BECAUSE_WATCHDOG_EXPIRED: _EXPIRED,
    DAQmxErrors.WATCHDOG_TIMER_NOT_SUPPORTED: "the card has no watchdog; set watchdog_s = 0",
    DAQmxErrors.PAL_RESOURCE_RESERVED: "another program holds the card's outputs; close it",
    DAQmxErrors.INVALID_DEVICE_ID: "there is no such card; give `device` its name in NI MAX",
}
_NEVER_S = -1
_NOT_STARTED = 2**63  # a task that has had no tick may count 2**64 - 1 samples


class Card:
    def __init__(self, options: NidaqOptions) -> None:
        self._options, self._device = options, options.device
        self._tasks: dict[Role, Any] = {}
        self._channel: Any = None
        if options.host:
            from sparse4d.drivers._nidaq.channel import channel_with_deadline

            self._channel = channel_with_deadline(options.host, options.port, options.timeout_s)
        self._outputs = [f"{self._device}/ao{n}" for n in (options.x_output, options.y_output)]
        used = [options.blanker_line, *[options.trigger_line] * (options.clock == "generator")]
        self._lines = {n: f"{self._device}/port0/line{n}" for n in sorted(used)}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._channel is not None:
            self._channel.close()

    def survey(self) -> str:
        """Return the card's model if it has all that the options name. It only reads."""
        with self._explained():
            device = Device(self._device, grpc_options=self._session())
            model, reach_volts = str(device.product_type), device.ao_voltage_rngs or [0]
            present = [*device.ao_physical_chans.channel_names, *device.do_lines.channel_names]
        for name in (*self._outputs, *self._lines.values()):
            if name.lower() not in map(str.lower, present):
                raise DetectorError(f"the {model} has no {name}; choose another output or line")
        asked_volts = *self._options.x_volts, *self._options.y_volts
        if min(asked_volts) < min(reach_volts) or max(asked_volts) > max(reach_volts):
            raise DetectorError(
                f"the {model} gives {min(reach_volts):g} to {max(reach_volts):g} V; keep x_volts "
                "and y_volts within that"
            )
        return model

    def fastest_hz(self) -> float:
        with self._explained():
            device = Device(self._device, grpc_options=self._session())
            return float(min(device.ao_max_rate, device.do_max_rate))

    def start_watchdog(self) -> None:
        if not self._options.watchdog_s:
            return
        blanked, levels = port_state(self._options, lit=False), (ni.Level.LOW, ni.Level.HIGH)
        states = [DOExpirationState(at, levels[blanked >> n & 1]) for n, at in self._lines.items()]
        with self._explained():
            watchdog = self._open("watchdog", self._options.watchdog_s)
            watchdog.cfg_watchdog_do_expir_states(states)
            watchdog.start()

    def calm_watchdog(self) -> None:
        if "watchdog" in self._tasks:
            with self._explained():
                self._tasks["watchdog"].reset_timer()

    def prepare(self, rate_hz: float, samples: int, buffer_samples: int) -> float:
        """Set both tasks to play `samples` once, and return the rate that the card will keep."""
        options, outer = self._options, self._options.clock == "camera"
        source = f"/{self._device}/{options.clock_terminal}" if outer else ""
        edge = ni.Edge[options.clock_edge.upper()]
        with self._explained():
            coils, lines = self._coils_task(), self._lines_task()
            for task, clock in (
                (coils, source),
                (lines, source or f"/{self._device}/ao/SampleClock"),
            ):
                task.timing.cfg_samp_clk_timing(
                    rate_hz, clock, edge, ni.AcquisitionType.FINITE, samples
                )
                # Or a buffer that ran dry would be played again, and expose its positions twice.
                task.out_stream.regen_mode = ni.RegenerationMode.DONT_ALLOW_REGENERATION
                task.out_stream.output_buf_size = buffer_samples
            return float(coils.timing.samp_clk_rate)

    def room(self) -> int:
        """Return how many samples can be written without waiting."""
        with self._explained():
            return int(min(task.out_stream.space_avail for task in self._playing()))

    def write(self, samples: Samples) -> None:
        """The one way to the outputs for a list, so the range is checked here."""
        volts, states = samples
        for axis, ends in zip(volts, (self._options.x_volts, self._options.y_volts), strict=True):
            if not min(ends) <= axis.min() <= axis.max() <= max(ends):
                raise DetectorError("a position lies outside the voltage range, and was not played")
        coils, lines = self._playing()
        with self._explained():
            AnalogMultiChannelWriter(coils.out_stream).write_many_sample(
                np.ascontiguousarray(volts)
            )
            DigitalSingleChannelWriter(lines.out_stream).write_many_sample_port_uint32(states)

    def start(self) -> None:
        coils, lines = self._playing()
        with self._explained():
            lines.start()  # it waits for the other's clock
            coils.start()

    def is_done(self) -> bool:
        """This is also where an underflow comes to light."""
        with self._explained():
            coils_are_done, _ = (task.is_task_done() for task in self._playing())
            return bool(coils_are_done)

    def generated(self) -> int:
        with self._explained():
            count = int(self._tasks["coils"].out_stream.total_samp_per_chan_generated)
        return count if count < _NOT_STARTED else 0

    def blank_and_park(self) -> None:
        """Outputs keep their last value when a task ends, so both are written afresh.

        If that fails the watchdog is left to run out, which blanks too.
        """
        with self._explained():
            try:
                self._close("coils")  # first, so that the beam does not move on without triggers
            finally:
                self._close("lines")
                self._blank()
            try:
                writer = AnalogMultiChannelWriter(self._coils_task().out_stream, auto_start=True)
                writer.write_many_sample(np.array(self._options.park, np.float64).reshape(2, 1))
            finally:
                self._close("coils")
            if self._options.watchdog_s or "watchdog" in self._tasks:
                self._close("watchdog")

    def _blank(self) -> None:
        try:
            self._write_blanked()
        except nidaqmx.DaqError as error:
            if "WATCHDOG_EXPIRED" not in error.error_type.name:
                raise
            # Until it is cleared, the card ignores the lines. They stay blanked meanwhile.
            (self._tasks.get("watchdog") or self._open("watchdog")).clear_expiration()
            self._write_blanked()

    def _write_blanked(self) -> None:
        try:
            writer = DigitalSingleChannelWriter(self._lines_task().out_stream, auto_start=True)
            writer.write_one_sample_port_uint32(port_state(self._options, lit=False))
        finally:
            self._close("lines")

    def _playing(self) -> tuple[Any, Any]:
        return self._tasks["coils"], self._tasks["lines"]

    def _coils_task(self) -> Any:
        task, options = self._open("coils"), self._options
        for output, ends in zip(self._outputs, (options.x_volts, options.y_volts), strict=True):
            task.ao_channels.add_ao_voltage_chan(output, min_val=min(ends), max_val=max(ends))
        return task

    def _lines_task(self) -> Any:
        task, together = self._open("lines"), ni.LineGrouping.CHAN_FOR_ALL_LINES
        task.do_channels.add_do_chan(",".join(self._lines.values()), line_grouping=together)
        return task

    def _open(self, role: Role, timeout_s: float = _NEVER_S) -> Any:
        # A server's tasks outlive a driver that dies. Its successor gets hold of them by name.
        name = f"sparse4d-{self._device}-{role}" if self._channel else ""
        if role == "watchdog":
            task = WatchdogTask(self._device, name, timeout_s, self._session(name))
        else:
            task = nidaqmx.Task(name, grpc_options=self._session(name))
        self._tasks[role] = task
        return task

    def _close(self, role: Role) -> None:
        if role not in self._tasks and self._channel is None:
            return
        # A task may repeat its run's error as it ends. If it has not ended, the next write fails.
        with contextlib.suppress(nidaqmx.DaqError):
            if role not in self._tasks:
                self._open(role)
            self._tasks.pop(role).close()

    def _session(self, name: str = "") -> Any:
        return self._channel and nidaqmx.GrpcSessionOptions(self._channel, name)

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        options = self._options
        try:
            yield
        except nidaqmx.errors.RpcError as error:
            raise DetectorError(
                f"NI's server at {options.host}:{options.port} does not answer "
                f"({one_line(error.description)[:200]}); check that it is running"
            ) from None
        except nidaqmx.errors.Error as error:
            code = getattr(error, "error_code", None)
            cause = _CAUSES.get(code or 0)
            text = f"{cause} (NI error {code})" if cause else one_line(error)[:600]
            raise DetectorError(f"{self._device}: {text}") from None
