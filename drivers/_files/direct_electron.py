"""MRC stacks, with the files that Direct Electron's software writes beside NAME_movie.mrc."""

import re
import struct
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from sparse4d._errors import InputError
from sparse4d.drivers._files.contents import Contents
from sparse4d.drivers._files.errors import sibling
from sparse4d.drivers._files.options import FileOptions
from sparse4d.drivers._files.positions import read_positions
from sparse4d.drivers._files.sources import BinaryFrames
from sparse4d.drivers._files.text import VendorSettings

_HEADER_BYTES = 1024
_ON = ("enable", "on")
_MODES = {0: "u1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}


def open_mrc(path: Path, options: FileOptions, opened: ExitStack) -> Contents:
    # RosettaSciIO fills unvisited positions with zeros and drops the calibration, so the five
    # numbers that place the frames are read here.
    file = opened.enter_context(path.open("rb"))
    header = file.read(_HEADER_BYTES).ljust(_HEADER_BYTES, b"\0")
    for order in "<>":
        columns, rows, count, mode, extended = struct.unpack_from(f"{order}4i76xi", header)
        if (
            0 < columns < 2**16
            and 0 < rows < 2**16
            and count > 0
            and extended >= 0
            and mode in _MODES
        ):
            break
    else:
        raise InputError(
            f"expected an MRC header with real pixels, found {header[:16].hex(' ')}; check the file"
        )
    dtype = np.dtype(order + _MODES[mode])
    contents = Contents(BinaryFrames(file, (rows, columns), dtype, count, _HEADER_BYTES + extended))
    settings = VendorSettings(_companion(path, "info.txt"), "=")
    _read_optics(settings, contents)
    if options.positions is None:
        _read_scan(path, settings, contents)
    return contents


def _companion(movie: Path, ending: str) -> Path | None:
    stem = re.sub(r"(?i)_movie$", "", movie.stem)
    names = (f"{start}_{ending}" for start in (stem, re.sub(r"_\d+$", "", stem)))
    return next((sibling(movie, name) for name in names if movie.with_name(name).is_file()), None)


def _read_optics(settings: VendorSettings, contents: Contents) -> None:
    number = settings.number
    contents.calibrate(
        [(number(f"Specimen Pixel Size {axis} (nanometers)"), "nm") for axis in "YX"],
        [(number(f"Diffraction Pixel Size {axis}"), "1/nm") for axis in "YX"],
    )
    contents.optics["voltage_kv"] = number("Instrument Accelerating Voltage (V)") / 1e3 or None
    contents.dwell_ms = number("Scan - Dwell Time (microseconds)") / 1e3 or None


def _read_scan(movie: Path, settings: VendorSettings, contents: Contents) -> None:
    kinds = set()
    if settings.text("Scan - Enable") in _ON:
        area = "ROI " if settings.text("Scan - ROI Enable") in _ON else ""
        rows, columns = (int(settings.number(f"Scan - {area}Size {axis}")) for axis in "YX")
        contents.scan_shape = (rows, columns) if rows and columns else None
        kinds = {settings.text(f"Scan - {part}Type") for part in ("", area)} - {"", "raster"}
        if not kinds and contents.source.count == rows * columns:
            return
    if listed := _companion(movie, "scan_coordinates.csv"):
        contents.positions = read_positions(listed, "x,y")
    elif kinds:
        raise InputError(
            "expected its _scan_coordinates.csv beside it, since the scan's type is "
            f"{min(kinds)[:40]}, found none; copy that too, or give --positions"
        )
