"""Formats whose descriptions RosettaSciIO reads."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from sparse4d._errors import InputError
from sparse4d.drivers._files.contents import Contents, Scale, array_contents, choose
from sparse4d.drivers._files.errors import from_formats_extra, sibling
from sparse4d.drivers._files.options import FileOptions
from sparse4d.drivers._files.sources import BinaryFrames

_EMPAD_SHAPE, _EMPAD_FOOTER_BYTES = (128, 128), 2 * 128 * 4
_BLOCK_HEADER_BYTES = 6


def open_empad(path: Path, options: FileOptions, opened: ExitStack) -> Contents:
    signal = _signals("empad", path)[0]
    root, scales = signal["original_metadata"]["root"], _scales(signal)
    scan = signal["data"].shape[:-2]
    file = opened.enter_context(sibling(path, root["raw_file"]["filename"]).open("rb"))
    source = BinaryFrames(
        file, _EMPAD_SHAPE, np.dtype("<f4"), math.prod(scan), 0, _EMPAD_FOOTER_BYTES
    )
    contents = Contents(source, scan if len(scan) == 2 else None)
    contents.calibrate(scales[:2] if len(scan) == 2 else (), scales[-2:])
    contents.dwell_ms = root.get("exposure_time")
    readings = root.get("iom_measurements") or {}
    volts = readings.get("source.get_voltage") or readings.get("source", {}).get("get_voltage")
    if volts not in (None, "None"):
        contents.optics["voltage_kv"] = float(volts) / 1e3
    return contents


def open_blockfile(path: Path, options: FileOptions, opened: ExitStack) -> Contents:
    file = opened.enter_context(path.open("rb"))
    if (start := file.read(6)) != b"IMGBLO":
        raise InputError(f"expected a block file's mark IMGBLO, found {start!r}; check the file")
    signal = _signals("blockfile", path)[0]
    header = signal["original_metadata"]["blockfile_header"]
    rows, columns, *frame = signal["data"].shape
    offset = int(header["Data_offset_2"]) + _BLOCK_HEADER_BYTES
    source = BinaryFrames(file, frame, np.dtype("u1"), rows * columns, offset, _BLOCK_HEADER_BYTES)
    contents = Contents(source, (rows, columns))
    contents.calibrate(_scales(signal)[:2], ())
    contents.optics["voltage_kv"] = float(header["Beam_energy"]) / 1e3 or None
    return contents


def open_gatan(path: Path, options: FileOptions, opened: ExitStack) -> Contents:
    signals = {
        str(index): signal for index, signal in enumerate(_signals("digitalmicrograph", path))
    }
    signal = signals[
        choose({name: s["data"].shape for name, s in signals.items()}, options.dataset)
    ]
    image = signal["original_metadata"]["ImageList"]["TagGroup0"]
    shape, dtype = signal["data"].shape, signal["data"].dtype
    offset = image["ImageData"]["Data"]["offset"]
    file = opened.enter_context(path.open("rb"))
    source = BinaryFrames(file, shape[-2:], dtype, math.prod(shape[:-2]), offset)
    mapped = np.memmap(file, dtype, "r", offset, shape)
    contents = array_contents(mapped, options.detector_first, _scales(signal))
    if not contents.detector_first:
        contents.source = source
    microscope = image.get("ImageTags", {}).get("Microscope Info", {})
    contents.optics["voltage_kv"] = microscope.get("Voltage", 0) / 1e3 or None
    return contents


def _signals(reader: str, path: Path) -> Any:
    return from_formats_extra(f"rsciio.{reader}").file_reader(str(path), lazy=True)


def _scales(signal: dict[str, Any]) -> list[Scale]:
    return [(float(axis.get("scale", 1)), str(axis.get("units") or "")) for axis in signal["axes"]]
