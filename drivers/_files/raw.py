"""Frames with no description of their own."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from sparse4d._errors import InputError
from sparse4d.drivers._files.contents import Contents
from sparse4d.drivers._files.empad import open_empad_frames
from sparse4d.drivers._files.options import FileOptions
from sparse4d.drivers._files.sources import BinaryFrames, file_size


def open_raw(path: Path, options: FileOptions, opened: ExitStack) -> Contents:
    if not (options.frame_shape or options.dtype) and (
        empad := open_empad_frames(path, options, opened)
    ):
        return empad
    file = opened.enter_context(path.open("rb"))
    found = file_size(file)
    if options.frame_shape is None or options.dtype is None:
        raise InputError(
            f"its {found:,} bytes could be frames of many shapes; give --frame-shape, --dtype "
            "and --scan, or for an EMPAD recording open its .xml file"
        )
    dtype, gap = np.dtype(options.dtype), options.frame_gap_bytes
    rows, columns = options.frame_shape
    stride = rows * columns * dtype.itemsize + gap
    held = max(found - options.offset_bytes, 0)
    count, spare = divmod(held + gap, stride)
    if spare > gap or not count:  # the last frame may or may not have its gap
        wanted = "a whole number of"
        if options.scan:
            frames = options.scan[0] * (options.scan[1] + options.flyback_frames)
            frames += options.skip_frames
            wanted = f"{options.offset_bytes + frames * stride:,} bytes for {frames:,}"
        raise InputError(
            f"expected {wanted} frames of {rows}x{columns} {dtype.name}, found {found:,} bytes "
            f"({held / stride:.1f} frames); check the shape and type, or copy the file again"
        )
    return Contents(BinaryFrames(file, (rows, columns), dtype, count, options.offset_bytes, gap))
