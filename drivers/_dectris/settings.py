"""What a DECTRIS detector can do, and the settings that make it do one run."""

from dataclasses import dataclass

from sparse4d._detector import Hardware
from sparse4d._errors import InputError
from sparse4d._readout import PixelGrid
from sparse4d.drivers._checks import check_period
from sparse4d.drivers._dectris.options import DectrisOptions
from sparse4d.drivers._dectris.simplon import Simplon
from sparse4d.drivers._interface import DetectorError, Exposure

CONFIG = "detector/config/"
MODULE_ROWS, SQUARE_UP_TO = 512, 514
FEWEST_ROWS = 6
# A trigger that comes during a frame is ignored, so a frame ends this long before the next is due.
TRIGGER_MARGIN_S = 0.4e-6


@dataclass(frozen=True)
class Camera:
    sensor: tuple[int, int]
    hardware: Hardware
    stream_v2: bool


def survey(simplon: Simplon, options: DectrisOptions) -> Camera:
    """Work out the whole sensor and its speed, whatever readout the last run left behind."""
    roi = simplon.find(CONFIG + "roi_mode")
    mode, modes = (roi.value, roi.allowed_values) if roi else ("disabled", ())
    shape = _frame_shape(simplon)
    rows, columns = sensor = options.sensor or _whole_sensor(shape, str(mode))
    # Readout is taken to last in proportion to the pixels; `configure` checks the real figure.
    whole_frame_ms = 1e3 * _shortest_frame_s(simplon) * rows * columns / (shape[0] * shape[1])
    heights = range(FEWEST_ROWS, rows, 2) if "lines" in modes else ()
    hardware = Hardware(
        bands=tuple(((rows - height) // 2, height) for height in heights),
        binning=(2,) if "merge2x2" in modes else (),
        row_ms=whole_frame_ms / rows,
    )
    has_v2 = simplon.find("stream/config/format") is not None
    if options.stream == "v2" and not has_v2:
        raise DetectorError('this detector has no stream V2; set stream = "v1"')
    return Camera(sensor, hardware, has_v2 and options.stream != "v1")


def configure(
    simplon: Simplon, options: DectrisOptions, camera: Camera, exposure: Exposure
) -> None:
    _select_readout(simplon, options, exposure.grid)  # first, because it resets other keys
    for key, value in options.settings.items():
        simplon.ensure(CONFIG + key, value)
    _set_timing(simplon, options, camera, exposure)
    frames, internal = len(exposure.positions), options.trigger == "ints"
    simplon.ensure(CONFIG + "nimages", frames if internal else 1)
    simplon.ensure(CONFIG + "trigger_mode", options.trigger)
    simplon.ensure(CONFIG + "ntrigger", 1 if internal else frames)
    simplon.ensure(CONFIG + "compression", options.compression)
    # A masked pixel must arrive marked: a zero would pass for a measurement.
    simplon.ensure(CONFIG + "pixel_mask_applied", True, optional=True)
    simplon.ensure(CONFIG + "mask_to_zero", False, optional=True)
    simplon.ensure("stream/config/format", "cbor" if camera.stream_v2 else "legacy", optional=True)
    simplon.ensure("stream/config/header_detail", "basic")
    simplon.ensure("stream/config/mode", "enabled")


def _frame_shape(simplon: Simplon) -> tuple[int, int]:
    rows, columns = (int(simplon.number(f"{CONFIG}{axis}_pixels_in_detector")) for axis in "yx")
    if min(rows, columns) < 1:
        raise DetectorError(f"the detector reports {rows}x{columns} pixels; initialise it")
    return rows, columns


def _whole_sensor(shape: tuple[int, int], roi_mode: str) -> tuple[int, int]:
    rows, columns = shape
    if roi_mode == "merge2x2":
        return 2 * rows, 2 * columns
    if roi_mode == "lines":
        return (columns if columns <= SQUARE_UP_TO else MODULE_ROWS), columns
    return shape


def _shortest_frame_s(simplon: Simplon) -> float:
    stated = simplon.get(CONFIG + "frame_time").min or 0.0
    # The time that is set is evidently possible, whatever minimum is stated.
    return max(0.0, min(stated, simplon.number(CONFIG + "frame_time")))


def _select_readout(simplon: Simplon, options: DectrisOptions, grid: PixelGrid) -> None:
    if grid.rows.width == 2:
        simplon.ensure(CONFIG + "roi_mode", "merge2x2")
    elif grid.rows.count < grid.sensor[0]:
        simplon.ensure(CONFIG + "roi_mode", "lines")
        _select_rows(simplon, grid.rows.count)
        if options.roi_bit_depth:
            simplon.ensure(CONFIG + "roi_bit_depth", options.roi_bit_depth)
    elif simplon.value(CONFIG + "roi_mode") in ("lines", "merge2x2"):
        simplon.put(CONFIG + "roi_mode", "disabled")  # it may read back as ""
    if (shape := _frame_shape(simplon)) != grid.shape:
        raise DetectorError(
            f"the detector would deliver {shape[0]}x{shape[1]} pixels, but the plan needs "
            f"{grid.shape[0]}x{grid.shape[1]}; check the `sensor` option, or read the whole sensor"
        )


def _select_rows(simplon: Simplon, rows: int) -> None:
    # Published clients disagree: the key is the height, or the height is twice the key plus 2.
    limits = simplon.get(CONFIG + "roi_y_size")
    for size in (rows, rows // 2 - 1):
        if _frame_shape(simplon)[0] != rows and limits.admits(size):
            simplon.put(CONFIG + "roi_y_size", size)


def _set_timing(
    simplon: Simplon, options: DectrisOptions, camera: Camera, exposure: Exposure
) -> None:
    dwell_s, shortest_s = exposure.dwell_ms / 1e3, _shortest_frame_s(simplon)
    check_period(exposure, camera.hardware, 1e3 * shortest_s)
    if not simplon.get(CONFIG + "count_time").admits(dwell_s):
        raise InputError(
            f"the detector cannot count for {exposure.dwell_ms:g} ms; change the dwell"
        )
    margin_s = min(TRIGGER_MARGIN_S, dwell_s / 10) if options.trigger == "exts" else 0
    count_s = dwell_s - margin_s
    frame_s = max(count_s, shortest_s)
    counts = 0.99 <= simplon.number(CONFIG + "count_time") / count_s <= 1.0001
    if not counts or simplon.number(CONFIG + "frame_time") > 1.0001 * frame_s:
        # In this order the detector shortens the count by its own readout gap.
        simplon.put(CONFIG + "count_time", count_s)
        simplon.put(CONFIG + "frame_time", frame_s)
        check_period(exposure, camera.hardware, 1e3 * simplon.number(CONFIG + "frame_time"))
