"""Formats whose descriptions RosettaSciIO reads."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from sparse4d._errors import InputError
from sparse4d.drivers._files.contents import Contents, choose
from sparse4d.drivers._files.errors import from_formats_extra
from sparse4d.drivers._files.gatan import gatan_contents
from sparse4d.drivers._files.options import FileOptions
from sparse4d.drivers._files.sources import BinaryFrames
from sparse4d.drivers._files.stored_arrays import FlatArray
from sparse4d.drivers._files.units import Scale

_BLOCK_HEADER_BYTES = 6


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
    data, tags = signal["data"], image.get("ImageTags") or {}
    file = opened.enter_context(path.open("rb"))
    array = FlatArray(file, image["ImageData"]["Data"]["offset"], data.shape, data.dtype)
    return gatan_contents(array, _scales(signal), tags, options, opened)


def _signals(reader: str, path: Path) -> Any:
    return from_formats_extra(f"rsciio.{reader}").file_reader(str(path), lazy=True)


def _scales(signal: dict[str, Any]) -> list[Scale]:
    return [(float(axis.get("scale", 1)), str(axis.get("units") or "")) for axis in signal["axes"]]
