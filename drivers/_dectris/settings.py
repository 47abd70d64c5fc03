"""The settings that make a DECTRIS detector do one run."""

from sparse4d._errors import InputError
from sparse4d.drivers._checks import check_period
from sparse4d.drivers._dectris import readout
from sparse4d.drivers._dectris.options import DectrisOptions
from sparse4d.drivers._dectris.readout import Camera, as_text
from sparse4d.drivers._dectris.simplon import CONFIG, Simplon
from sparse4d.drivers._interface import DetectorError, Exposure

# A trigger that comes during a frame is ignored, so a frame ends this long before the next is due.
TRIGGER_MARGIN_S = 0.4e-6


def configure(
    simplon: Simplon, options: DectrisOptions, camera: Camera, exposure: Exposure
) -> None:
    shape = exposure.grid.shape
    readout.select(simplon, options, camera, exposure.grid)  # first, because it resets other keys
    _check_shape(simplon, shape, "check the `sensor` option, or read the whole sensor")
    for key, value in options.settings.items():
        simplon.ensure(CONFIG + key, value)
        _check_shape(simplon, shape, f"take {key} out of `settings`, and use the plan's readout")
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


def _check_shape(simplon: Simplon, planned: tuple[int, int], remedy: str) -> None:
    if (shape := readout.frame_shape(simplon)) != planned:
        raise DetectorError(
            f"the detector would deliver {as_text(shape)} pixels, but the plan needs "
            f"{as_text(planned)}; {remedy}"
        )


def _set_timing(
    simplon: Simplon, options: DectrisOptions, camera: Camera, exposure: Exposure
) -> None:
    dwell_s, shortest_s = exposure.dwell_ms / 1e3, readout.shortest_frame_s(simplon)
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
