"""An open file of frames, whatever its format."""

from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from sparse4d._errors import InputError
from sparse4d._measurement import Measurement, VisitingOrder
from sparse4d._model import MAX_SIDE
from sparse4d._optics import Optics, wavelength_nm
from sparse4d._readout import PixelGrid, recorded_grid
from sparse4d.drivers._files.contents import Contents
from sparse4d.drivers._files.errors import reading
from sparse4d.drivers._files.options import FileOptions
from sparse4d.drivers._files.own_attributes import ORDER
from sparse4d.drivers._files.placement import place

_ALL = slice(None)
_WIDEST_FRAME_MRAD = 1500
_LOWEST_KV = 0.5  # below it, the file has kilovolts where its format has volts


class Recording:
    """Frames with their positions and calibration. Frames are read only when asked for."""

    def __init__(self, path: Path, contents: Contents, options: FileOptions) -> None:
        self.path, self.source, self.resources = path, contents.source, ExitStack()
        self._contents, self._options = contents, options
        if self.source.dtype.kind not in "uif" or self.source.dtype.itemsize > 8:
            raise InputError(
                f"expected counts or intensities, found {self.source.dtype.name}; save real numbers"
            )
        self.dtype: np.dtype[Any] = self.source.dtype.newbyteorder("=")
        self.grid = _grid(contents, options.recorded_factor)
        placed = place(contents, options)
        self.scan_shape, self.positions = placed.scan_shape, placed.positions
        self._indices = placed.indices
        self.optics = self.optics_with(Optics())
        self.dwell_ms = _dwell_ms(contents.dwell_ms)
        self.saturation_counts = contents.saturation_counts
        self.simulated = contents.simulated
        self.description = contents.description or path.name
        self._placement_warnings = placed.warnings

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.resources.close()

    def optics_with(self, declared: Optics) -> Optics:
        """Return `declared` over the file's optics. Its voltage also turns 1/nm into mrad."""
        contents = self._contents
        optics = declared.over(_valid_optics(contents, contents.optics))
        pixel_mrad = contents.frame_pixel_mrad
        if pixel_mrad is None and contents.frame_pixel_per_nm and optics.voltage_kv:
            pixel_mrad = 1e3 * contents.frame_pixel_per_nm * wavelength_nm(optics.voltage_kv)
        if pixel_mrad is None:
            return optics
        if (span_mrad := pixel_mrad * max(self.grid.shape)) > _WIDEST_FRAME_MRAD:
            _warn(
                contents,
                f"The file's detector pixel of {pixel_mrad:.4g} mrad is ignored: a frame would "
                f"span {span_mrad:,.0f} mrad. Give --detector-pixel-mrad or --semiangle-mrad.",
            )
            return optics
        sensor_pixel = {"detector_pixel_mrad": pixel_mrad / self.grid.columns.step}
        return optics.over(_valid_optics(contents, sensor_pixel))

    @property
    def warnings(self) -> tuple[str, ...]:
        """They include what `optics_with` has found."""
        return (*self._contents.warnings, *self._placement_warnings)

    @property
    def provenance(self) -> dict[str, Any]:
        contents = self._contents
        options = self._options.model_dump(mode="json", exclude_defaults=True)
        if self._options.positions:
            options["positions"] = self._options.positions.name
        own = {"source": self.description, "simulated": self.simulated, "file_options": options}
        if contents.recovered_frames:
            own["recovered_input_frames"] = contents.recovered_frames
        # What made the file's images does not describe those that are made now.
        stale = ("settings", "optics", "version", "report")
        return {k: v for k, v in contents.provenance.items() if k not in stale} | own

    @property
    def complete(self) -> bool:
        return bool((self._index_map >= 0).all())

    def require_complete(self, purpose: str) -> None:
        if not self.complete:
            raise InputError(
                f"{purpose} needs a frame at each of the {self._index_map.size:,} positions, and "
                f"{self.path.name} has {(self._index_map >= 0).sum():,}; use `sparse4d reconstruct`"
            )

    def measurement(self) -> Measurement:
        extras = self._contents.extras
        check, reached = extras.get("check"), extras.get("rows_reached")
        region = np.asarray(extras.get("region", ()))
        return Measurement(
            frames=_LazyFrames(self, self._indices),
            positions=self.positions,
            scan_shape=self.scan_shape,
            grid=self.grid,
            check=None if check is None else check.astype(bool)[self._indices],
            dwell_ms=self.dwell_ms,
            dark=extras.get("dark"),
            gain=extras.get("gain"),
            exposed=extras.get("exposed"),
            rows_reached=None if reached is None else (int(reached[0]), int(reached[1])),
            region=region.astype(bool) if region.shape == self.scan_shape else None,
            order=self._stated_order(),
        )

    def _stated_order(self) -> VisitingOrder | None:
        """Return the file's own, unless its frames have been rearranged since it was written."""
        stated = [np.asarray(self._contents.extras.get(name, ())) for name in ORDER]
        path, places, starts = stated
        if any(values.dtype.kind not in "iu" for values in stated) or starts.ndim != 1:
            return None
        if path.shape[1:] != (2,) or places.shape != (self.source.count,):
            return None
        places = places[self._indices].astype(np.intp)
        if ((places < 0) | (places >= len(path))).any() or (path[places] != self.positions).any():
            return None
        return VisitingOrder(path.astype(np.int32), places, tuple(sorted({0, *starts.tolist()})))

    def frames_at(self, positions: NDArray[Any], rows: slice = _ALL) -> NDArray[Any]:
        """Read these rows of the frames at these (row, column) positions."""
        inside = ((positions >= 0) & (positions < self.scan_shape)).all()
        if not inside or ((indices := self._index_map[tuple(positions.T)]) < 0).any():
            raise InputError(f"{self.path.name} has no frame at some of these positions")
        return self.read(indices.astype(np.intp), rows)

    def read(self, indices: NDArray[np.intp], rows: slice = _ALL) -> NDArray[Any]:
        height, width = self.source.frame_shape
        frames = np.empty((len(indices), len(range(height)[rows]), width), self.dtype)
        if frames.size:
            with reading(self.path, "frames"):
                self.source.read_into(frames, indices, rows)
        return frames

    @cached_property
    def _index_map(self) -> NDArray[np.int32]:
        indices = np.full(self.scan_shape, -1, np.int32)
        indices[tuple(self.positions[::-1].T)] = self._indices[::-1]  # the first visit wins
        return indices


@dataclass(frozen=True)
class _LazyFrames:
    recording: Recording
    indices: NDArray[np.intp]

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.indices), *self.recording.grid.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.recording.dtype

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, frames: slice, /) -> NDArray[Any]:
        return self.recording.read(self.indices[frames])


def _grid(contents: Contents, factor: int) -> PixelGrid:
    shape = contents.source.frame_shape
    grid = contents.grid or recorded_grid(shape, factor)
    if factor not in (1, grid.columns.step):
        if grid != recorded_grid(shape):
            raise InputError("it states its own readout; leave --recorded-factor out")
        grid = recorded_grid(shape, factor)
    if not all(0 < side <= MAX_SIDE for side in grid.sensor):
        raise InputError(
            f"expected a sensor of 1 to {MAX_SIDE} pixels a side, found "
            f"{grid.sensor[0]}x{grid.sensor[1]}; check the file and --recorded-factor"
        )
    for axis, side, count in zip((grid.rows, grid.columns), grid.sensor, shape, strict=True):
        if (
            axis.count != count
            or axis.first < 0
            or min(axis.step, axis.width) < 1
            or axis.stop > side
        ):
            raise InputError(f"its readout does not fit its {shape[0]}x{shape[1]} frames")
    return grid


def _valid_optics(contents: Contents, values: dict[str, Any]) -> Optics:
    """One absurd value in a file's metadata must not keep anyone from its frames."""
    valid = {}
    for name, value in values.items():
        if _is_usable(name, value):
            valid[name] = value
        else:
            _warn(contents, f"The file's {name} ({str(value)[:40]}) is not usable and is ignored.")
    return Optics.model_validate(valid)


def _is_usable(name: str, value: Any) -> bool:
    try:
        voltage_kv = Optics.model_validate({name: value}).voltage_kv
    except ValidationError:
        return False
    return voltage_kv is None or voltage_kv > _LOWEST_KV


def _warn(contents: Contents, warning: str) -> None:
    if warning not in contents.warnings:
        contents.warnings.append(warning)


def _dwell_ms(stated: Any) -> float | None:
    try:
        return float(stated) if 1e-6 <= float(stated) <= 600_000 else None
    except (TypeError, ValueError):
        return None
