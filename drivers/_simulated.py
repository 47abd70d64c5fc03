"""A camera that replays a fully sampled scan at the positions and rows of a plan."""

import secrets
import threading
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator
from threadpoolctl import threadpool_limits

from sparse4d._detector import DetectorInfo, Hardware, frame_ms
from sparse4d._errors import InputError
from sparse4d._faults import SimulatedFaults
from sparse4d._model import Seed
from sparse4d._optics import Optics
from sparse4d._readout import Readout
from sparse4d.drivers._faulty_scan import FaultyScan
from sparse4d.drivers._files import FileOptions, Recording, open_recording
from sparse4d.drivers._files.compact import CompactFrames
from sparse4d.drivers._instrument import Instrument
from sparse4d.drivers._interface import Batch, DetectorError, Exposure, SilenceError
from sparse4d.drivers._registry import Driver
from sparse4d.drivers._specimens import open_built_in

_OVERHEAD_SHARE = 0.1  # of a full frame's readout; the rest goes with the rows
_BATCH_S = 0.02
_BATCH_BYTES = 2**20


class SimulatedOptions(FileOptions):
    replay: Path | None = None
    """A fully sampled recording. The default is the built-in simulation of Y5Si3."""
    frames_per_second: float = Field(760, ge=0.01, le=1e7)
    """With all rows read. Its inverse is the default dwell."""
    paced: bool = True
    """If false, frames come as fast as they can be read."""
    dose: float = Field(1, gt=0, le=1)
    """The fraction of the counts that is kept."""
    seed: Seed | None = None
    """Sets the shot noise and the thinning. The default is fresh noise on each run."""
    faults: SimulatedFaults = SimulatedFaults()
    """The microscope's faults. Those that a plan sets take their place."""
    fault: Literal["silence", "disconnection", "loss"] | None = None
    """What goes wrong, once, for rehearsing how other software copes."""
    fault_frame: int = Field(0, ge=0, lt=2**31)
    """Where in the scan list it goes wrong."""

    @property
    def file_options(self) -> FileOptions:
        return FileOptions(**{name: getattr(self, name) for name in FileOptions.model_fields})

    @model_validator(mode="after")
    def _file_options_have_a_file(self) -> Self:
        given = self.file_options.model_dump(exclude_defaults=True)
        if given and self.replay is None:
            raise ValueError(f"{next(iter(given))} describes a recording; name one to replay")
        return self


class SimulatedDetector:
    def __init__(self, options: SimulatedOptions) -> None:
        self._options = options
        self._period_ms = 1000 / options.frames_per_second
        self._opening = threading.Lock()
        self._opened: Recording | None = None
        self._stopped = threading.Event()
        self._exposure: Exposure | None = None
        self._faulty: FaultyScan | None = None
        self._seed = 0
        self._fault = options.fault

    def describe(self) -> DetectorInfo:
        recording, options = self._recording(), self._options
        thinned = f", at {options.dose:g} of its dose" if options.dose < 1 else ""
        description = f"Replays {recording.description}{thinned}. {' '.join(recording.warnings)}"
        return DetectorInfo(
            sensor=recording.grid.shape,
            dtype=recording.dtype.str,
            optics=self._optics(recording),
            hardware=self._hardware(recording),
            dwell_ms=self._period_ms,
            readout=Readout(factor=4 if options.replay is None else 1),
            scan_shape=recording.scan_shape,
            saturation_counts=recording.saturation_counts,
            simulated=True,
            simulates_faults=True,
            description=description.strip()[:500],
        )

    def arm(self, exposure: Exposure) -> None:
        recording, grid = self._recording(), exposure.grid
        if (exposure.positions >= recording.scan_shape).any():
            rows, columns = recording.scan_shape
            raise InputError(f"the replayed scan is {rows}x{columns}; choose a scan inside it")
        if grid.sensor != recording.grid.shape or grid.shape[1] != grid.sensor[1]:
            raise InputError("the plan's readout is for another sensor; make the plan again")
        self._seed = secrets.randbits(63) if self._options.seed is None else self._options.seed
        if isinstance(recording.source, CompactFrames):
            recording.source.seed = self._seed
            recording.source.exposure = self._options.dose * exposure.dwell_ms / self._period_ms
        planned = exposure.rehearsal.faults.model_dump(exclude_defaults=True)
        faults = SimulatedFaults(**dict(self._options.faults) | planned)
        self._exposure, self._faulty = exposure, None
        if faults != SimulatedFaults():
            rehearsal = replace(exposure.rehearsal, faults=faults)
            self._faulty = FaultyScan(recording, exposure.positions, rehearsal, self._seed)
        self._stopped.clear()

    def frames(self) -> Iterator[Batch]:
        exposure, at = self._exposure, self._options.fault_frame
        if exposure is None:
            raise DetectorError("the detector is not armed")
        for batch in self._exposed(exposure):
            before = at - batch.first
            if self._fault is None or not 0 <= before < len(batch.frames):
                yield batch
                continue
            fault, self._fault = self._fault, None
            if before:
                yield Batch(batch.first, batch.frames[:before])
            if fault == "disconnection":
                raise DetectorError("the simulated camera dropped its connection")
            if fault == "silence" and not self._stopped.wait(exposure.silence_s):
                raise SilenceError(f"the simulated camera was silent for {exposure.silence_s:g} s")
            if fault == "loss" and before + 1 < len(batch.frames):
                yield Batch(at + 1, batch.frames[before + 1 :])

    def stop(self) -> None:
        self._stopped.set()

    def _exposed(self, exposure: Exposure) -> Iterator[Batch]:
        recording = self._recording()
        axis, total = exposure.grid.rows, len(exposure.positions)
        rows = slice(axis.first, axis.stop, axis.step)
        period_s = frame_ms(self._hardware(recording), axis.count, exposure.dwell_ms) / 1e3
        size = max(
            1, _BATCH_BYTES // (axis.count * exposure.grid.shape[1] * recording.dtype.itemsize)
        )
        if self._options.paced:
            size = min(size, max(1, int(_BATCH_S / period_s)))
        started_s = time.monotonic()
        # BLAS threads would spin between these small batches, on the cores that recovery needs.
        with threadpool_limits(1, "blas"):
            for first in range(0, total, size):
                if self._stopped.is_set():
                    return
                frames = self._read(exposure, slice(first, first + size), rows)
                due_s = started_s + (first + len(frames)) * period_s
                if self._options.paced and self._stopped.wait(due_s - time.monotonic()):
                    finished = int((time.monotonic() - started_s) / period_s)
                    frames = frames[: max(0, finished - first)]
                if len(frames):
                    yield Batch(first, frames)

    def _recording(self) -> Recording:
        with self._opening:
            if self._opened is None:
                self._opened = _open(self._options)
            return self._opened

    def _read(self, exposure: Exposure, part: slice, rows: slice) -> NDArray[Any]:
        recording, positions, faulty = self._recording(), exposure.positions[part], self._faulty
        thinned = self._options.dose < 1 and not isinstance(recording.source, CompactFrames)
        try:
            frames = faulty.frames(part, rows) if faulty else recording.frames_at(positions, rows)
            if thinned and not faulty:  # a mixture of whole counts need not be whole
                _require_counts(recording, frames)
        except InputError as error:
            raise DetectorError(str(error)) from None
        if thinned:
            for frame, (row, column) in zip(frames, positions.tolist(), strict=True):
                _thin(frame, self._options.dose, np.random.default_rng((self._seed, row, column)))
        return frames

    def _hardware(self, recording: Recording) -> Hardware:
        return Hardware(
            skip_rows=True,
            any_band=True,
            overhead_ms=_OVERHEAD_SHARE * self._period_ms,
            row_ms=(1 - _OVERHEAD_SHARE) * self._period_ms / recording.grid.shape[0],
        )

    def _optics(self, recording: Recording) -> Optics:
        """A recording's frame is this camera's whole sensor, whatever it once was a part of."""
        optics, axes = recording.optics, (recording.grid.rows, recording.grid.columns)
        step, changed = axes[1].step, dict[str, Any]()
        if optics.detector_pixel_mrad:
            changed["detector_pixel_mrad"] = optics.detector_pixel_mrad * step
        if optics.disc_radius_px:
            changed["disc_radius_px"] = optics.disc_radius_px / step
        if optics.centre:
            pairs = zip(optics.centre, axes, strict=True)
            changed["centre"] = tuple(float(at - axis.centres[0]) / step for at, axis in pairs)
        if isinstance(recording.source, CompactFrames) and not optics.defocus_nm:
            changed["defocus_nm"] = None  # a plan's faults may change it
        if optics.probe_current_pa:
            # The current that gives these counts in the default dwell: the fluence is then true.
            share = self._options.dose * (recording.dwell_ms or self._period_ms) / self._period_ms
            changed["probe_current_pa"] = min(
                max(round(optics.probe_current_pa * share, 9), 1e-6), 1e9
            )
        return optics.model_copy(update=changed)


def _open(options: SimulatedOptions) -> Recording:
    if options.replay is None:
        return open_built_in()
    recording = open_recording(options.replay, options.file_options)
    try:
        recording.require_complete("a replay")
        if options.dose < 1:
            _require_counts(recording, recording.frames_at(recording.positions[:1]))
    except InputError:
        recording.close()
        raise
    return recording


def _require_counts(recording: Recording, frames: NDArray[Any]) -> None:
    if frames.dtype.kind == "f" and (frames != np.round(frames))[np.isfinite(frames)].any():
        raise InputError(
            f"{recording.path.name} does not hold whole counts, so its dose cannot be thinned; "
            "leave the dose at 1"
        )


def _thin(frame: NDArray[Any], dose: float, rng: np.random.Generator) -> None:
    """Keep each electron with the probability `dose`. Masked pixels stay masked."""
    mask_value = 2**62 if frame.dtype.kind == "f" else min(np.iinfo(frame.dtype).max, 2**62)
    counted = (frame > 0) & (frame < np.float64(mask_value))
    frame[counted] = rng.binomial(np.rint(frame[counted] * 1.0).astype(np.int64), dose)


DRIVER = Driver(SimulatedOptions, lambda options: Instrument(SimulatedDetector(options)))
