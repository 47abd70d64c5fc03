"""Which pixels a DECTRIS detector can read and how fast, and selecting them."""

import re
from dataclasses import dataclass

from sparse4d._detector import Hardware
from sparse4d._readout import PixelGrid
from sparse4d.drivers._dectris.options import DectrisOptions
from sparse4d.drivers._dectris.simplon import CONFIG, Parameter, Simplon
from sparse4d.drivers._interface import DetectorError
from sparse4d.drivers._network import Setting

# An ARINA bins by one of these two keys, depending on its firmware.
ROI, BINNING = CONFIG + "roi_mode", CONFIG + "binning_mode"
MODULE_ROWS, SQUARE_UP_TO = 512, 514
FEWEST_ROWS = 6
UNHURRIED_FRAME_S = 0.01  # every readout manages this


@dataclass(frozen=True)
class Camera:
    sensor: tuple[int, int]
    hardware: Hardware
    stream_v2: bool
    merges: bool
    """It bins by `roi_mode`."""
    fixed_binning: Setting | None
    """A `binning_mode` that the options insist on. The sensor is then the binned one."""
    whole_frame_s: float | None
    """What the detector last stated while it read the whole sensor."""


def survey(simplon: Simplon, options: DectrisOptions, earlier: Camera | None) -> Camera:
    """Work out the whole sensor and its speed, whatever readout the last run left behind."""
    roi = simplon.find(ROI) or Parameter(value="disabled")
    binning, shape = simplon.find(BINNING), frame_shape(simplon)
    fixed = _fixed_binning(options, binning, shape)
    rows, columns = sensor = options.sensor or _whole_sensor(shape, roi, binning, fixed)
    frame_s, stated_s = shortest_frame_s(simplon), earlier.whole_frame_s if earlier else None
    if shape == sensor:
        stated_s = frame_s
    # Readout is taken to last in proportion to the pixels; `configure` checks the real figure.
    row_ms = 1e3 * (stated_s or frame_s * rows * columns / (shape[0] * shape[1])) / rows
    merges = "merge2x2" in roi.allowed_values
    bins = (merges and _factor(fixed) == 1) or bool(binning and not fixed and _offers_2x2(binning))
    heights = range(FEWEST_ROWS, rows, 2) if "lines" in roi.allowed_values else ()
    hardware = Hardware(
        bands=tuple(((rows - height) // 2, height) for height in heights),
        binning=(2,) if bins else (),
        row_ms=row_ms,
        binned_row_ms=row_ms / 2 if bins else None,
    )
    has_v2 = simplon.find("stream/config/format") is not None
    if options.stream == "v2" and not has_v2:
        raise DetectorError('this detector has no stream V2; set stream = "v1"')
    return Camera(sensor, hardware, has_v2 and options.stream != "v1", merges, fixed, stated_s)


def select(simplon: Simplon, options: DectrisOptions, camera: Camera, grid: PixelGrid) -> None:
    binned = grid.rows.width == 2
    banded = not binned and grid.rows.count < grid.sensor[0]
    if binning := simplon.find(BINNING):
        wanted = "2x2" if binned and not camera.merges else _unbinned(binning)
        _set_binning(simplon, binning, camera.fixed_binning or wanted)
    if binned and camera.merges:
        simplon.ensure(ROI, "merge2x2")
    elif banded:
        simplon.ensure(ROI, "lines")
        _select_rows(simplon, grid.rows.count)
        if options.roi_bit_depth:
            simplon.ensure(CONFIG + "roi_bit_depth", options.roi_bit_depth)
    elif simplon.value(ROI) in ("lines", "merge2x2"):
        simplon.put(ROI, "disabled")  # it may read back as ""


def frame_shape(simplon: Simplon) -> tuple[int, int]:
    rows, columns = (int(simplon.number(f"{CONFIG}{axis}_pixels_in_detector")) for axis in "yx")
    if min(rows, columns) < 1:
        raise DetectorError(f"the detector reports {rows}x{columns} pixels; initialise it")
    return rows, columns


def shortest_frame_s(simplon: Simplon) -> float:
    stated = simplon.get(CONFIG + "frame_time").min or 0.0
    # The time that is set is evidently possible, whatever minimum is stated.
    return max(0.0, min(stated, simplon.number(CONFIG + "frame_time")))


def as_text(shape: tuple[int, int]) -> str:
    return f"{shape[0]}x{shape[1]}"


def _fixed_binning(
    options: DectrisOptions, binning: Parameter | None, shape: tuple[int, int]
) -> Setting | None:
    if binning and options.sensor == shape and _factor(binning.value) > 1:
        return options.settings.get("binning_mode", binning.value)
    return options.settings.get("binning_mode")


def _whole_sensor(
    shape: tuple[int, int], roi: Parameter, binning: Parameter | None, fixed: Setting | None
) -> tuple[int, int]:
    factor = max(_factor(roi.value), _factor(binning and binning.value))
    rows, columns = (factor * side for side in shape)
    if roi.value == "lines":
        rows = columns if columns <= SQUARE_UP_TO else MODULE_ROWS
    return rows // _factor(fixed), columns // _factor(fixed)


def _factor(mode: object) -> int:
    """Read `2x2` and `merge2x2` as 2, and any other word as 1."""
    found = re.search(r"([1-9])x\1$", str(mode))
    return int(found[1]) if found else 1


def _offers_2x2(binning: Parameter) -> bool:
    return not binning.allowed_values or "2x2" in binning.allowed_values


def _unbinned(binning: Parameter) -> Setting:
    # No source names the value that turns binning off, so the detector's own list does.
    modes = (binning.value, *binning.allowed_values)
    return next((mode for mode in modes if _factor(mode) == 1), "disabled")


def _set_binning(simplon: Simplon, binning: Parameter, wanted: Setting) -> None:
    if binning.value != wanted:
        # The detector refuses a mode that cannot keep the frame rate that is set.
        if simplon.number(CONFIG + "frame_time") < UNHURRIED_FRAME_S:
            simplon.put(CONFIG + "frame_time", UNHURRIED_FRAME_S)
        simplon.ensure(BINNING, wanted)


def _select_rows(simplon: Simplon, rows: int) -> None:
    # Published clients disagree: the key is the height, or the height is twice the key plus 2.
    limits = simplon.get(CONFIG + "roi_y_size")
    for size in (rows, rows // 2 - 1):
        if frame_shape(simplon)[0] != rows and limits.admits(size):
            simplon.put(CONFIG + "roi_y_size", size)
