"""What a detector says about itself, and what follows for a readout."""

from dataclasses import replace
from datetime import datetime
from typing import Annotated, Literal

from pydantic import Field

from sparse4d._model import Model, Shape
from sparse4d._optics import Optics
from sparse4d._readout import Axis, Band, PixelGrid, Readout, pixel_grid
from sparse4d._wire import PixelType


class Hardware(Model):
    """The reductions that a camera does itself. Software does the rest, and saves no time."""

    skip_rows: bool = False
    """It can read every f-th row."""
    any_band: bool = False
    """It can read any band of rows."""
    bands: tuple[Band, ...] = ()
    """Or only these bands: (first row, number of rows)."""
    binning: tuple[Annotated[int, Field(ge=2, le=64)], ...] = ()
    band_with_binning: bool = False
    """It can do both at once."""
    overhead_ms: float = Field(0, ge=0, le=1e6)
    """A frame's readout takes this long, plus `row_ms` for each row that it delivers."""
    row_ms: float = Field(0, ge=0, le=1e6)
    binned_row_ms: float | None = Field(None, ge=0, le=1e6)
    """Takes the place of `row_ms` while the camera bins, if it differs."""


class ScannerInfo(Model):
    """A scan generator's description of itself."""

    name: str = ""
    """That of its table in the configuration. sparse4d fills it in."""
    description: str = Field("", max_length=500)
    """Name all that decides where a position falls: an extension needs the same description."""
    settle_ms: float = Field(0, ge=0, le=1000)
    """What it adds to the dwell at each position."""
    clock: Literal["generator", "camera"] = "generator"
    """It triggers the camera; or it moves on with each frame of a camera that times itself."""


class MicroscopeReading(Model):
    """What the microscope said of itself."""

    source: str
    read_at: datetime
    voltage_kv: float | None = Field(None, ge=0.1, le=10_000)
    """Null while the high tension is off."""
    blanked: bool
    settings: dict[str, bool | int | float | str] = {}
    """Whatever else it offers. No image depends on them, but an extension needs the same field."""


class DetectorInfo(Model):
    """A detector's description of itself."""

    sensor: Shape | None = None
    """(rows, columns). Only `external` has none: there the plan gives it."""
    dtype: PixelType = "<u2"
    optics: Optics = Optics()
    hardware: Hardware = Hardware()
    dwell_ms: float | None = Field(None, ge=1e-6, le=600_000)
    """The dwell of a plan that names none."""
    readout: Readout = Readout()
    """The readout of a plan that names none."""
    scan_shape: Shape | None = None
    """A replayed recording's scan. Plans must fit inside it."""
    saturation_counts: float | None = Field(None, gt=0)
    """A pixel at or above this value is not a count."""
    simulated: bool = False
    """No specimen is exposed."""
    simulates_faults: bool = False
    """It can put on a plan's `faults`."""
    hand_over: bool = False
    """The user's own software moves the beam once the acquisition is armed."""
    description: str = Field("", max_length=500)
    scanner: ScannerInfo | None = None
    """The scan generator that the configuration pairs it with."""
    microscope: MicroscopeReading | None = None
    """The newest reading, if the configuration has a microscope."""


def hardware_grid(readout: Readout, sensor: tuple[int, int], hardware: Hardware) -> PixelGrid:
    """Return the fewest pixels that the camera can deliver and that still hold the readout."""
    wanted = pixel_grid(readout, sensor).rows
    first, count = _hardware_band(readout, sensor, hardware)
    binning = max((size for size in hardware.binning if readout.binning % size == 0), default=1)
    banded = count < sensor[0]
    if (wanted.first - first) % binning or (banded and not hardware.band_with_binning):
        binning = 1
    grid = pixel_grid(Readout(band=(first, count), binning=binning), sensor)
    if hardware.skip_rows and readout.factor > 1:
        return replace(grid, rows=Axis(wanted.count, wanted.first, wanted.step))
    return grid


def _hardware_band(readout: Readout, sensor: tuple[int, int], hardware: Hardware) -> Band:
    whole = (0, sensor[0])
    if readout.band is None:
        return whole
    if hardware.any_band:
        return readout.band
    first, count = readout.band
    holding = [band for band in hardware.bands if band[0] <= first and sum(band) >= first + count]
    return min(holding, key=lambda band: band[1], default=whole)


def frame_ms(hardware: Hardware, rows_read: int, dwell_ms: float, binning: int = 1) -> float:
    """Return how long a frame lasts: the dwell, or the readout if that is longer."""
    row_ms = hardware.row_ms
    if binning > 1 and hardware.binned_row_ms is not None:
        row_ms = hardware.binned_row_ms
    return max(dwell_ms, hardware.overhead_ms + row_ms * rows_read)
