"""Merlin .mib recordings, with the .hdr file beside them if there is one."""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d.drivers._files.contents import MAX_FRAMES, Contents
from sparse4d.drivers._files.errors import from_formats_extra, sibling
from sparse4d.drivers._files.options import FileOptions
from sparse4d.drivers._files.sources import BinaryFrames, file_size
from sparse4d.drivers._files.text import VendorSettings
from sparse4d.drivers._files.unread_formats import BY_LIBERTEM_FROM_MIB

_NUMBERS = 10**6  # a frame's number has six digits
_STAMPS_READ = 8200  # two rows of the widest scan


def open_mib(path: Path, options: FileOptions, opened: ExitStack) -> Contents:
    hdr, mib = (
        path.with_suffix(s.upper() if path.suffix.isupper() else s) for s in (".hdr", ".mib")
    )
    _refuse_a_series_of_files(path, mib)
    path = path if path == mib else sibling(path, mib.name)
    file = opened.enter_context(path.open("rb"))
    if (start := file.read(8))[:4] != b"MQ1,":
        raise InputError(f"expected a Merlin frame header (MQ1), found {start!r}; check the file")
    layout = from_formats_extra("rsciio.quantumdetector._api").MIBProperties()
    layout.parse_file(str(path))
    if layout.raw:
        raise InputError(
            "expected processed pixels, found Merlin's RAW mode (R64), which is not supported; "
            f"record with RAW mode off, or {BY_LIBERTEM_FROM_MIB}"
        )
    dtype, head = np.dtype(layout.dtype).newbyteorder(">"), layout.head_size
    stride = head + layout.merlin_size[0] * layout.merlin_size[1] * dtype.itemsize
    settings = VendorSettings(sibling(path, hdr.name) if hdr.is_file() else None, ":")
    planned = int(settings.number("Frames in Acquisition (Number)"))
    count, spare = divmod(file_size(file), stride)
    # Rows come bottom first, as RosettaSciIO gives them.
    source = BinaryFrames(
        file,
        layout.merlin_size,
        dtype,
        max(planned, count + 1) if spare else count,
        head,
        head,
        True,
    )
    contents = Contents(source, dwell_ms=layout.exposure or None)
    contents.saturation_counts = _counter_top(file, head, settings, dtype.itemsize)
    _place_by_number(contents, _frame_numbers(file, stride, count), planned)
    per_trigger = int(settings.number("Frames per Trigger (Number)"))
    if all(stated := (int(settings.number("ScanY")), int(settings.number("ScanX")))):
        contents.scan_shape = stated
    elif 1 < per_trigger < planned and planned % per_trigger == 0:
        contents.scan_shape = planned // per_trigger, per_trigger
        contents.scan_guessed_from = "the frames per trigger"
    elif contents.lost is None and (columns := _row_length(file, stride, head, count)):
        contents.scan_shape = count // columns, columns
        contents.scan_guessed_from = "the pauses between frames"
    return contents


def _refuse_a_series_of_files(path: Path, mib: Path) -> None:
    """Merlin can write NAME1.mib, NAME2.mib and so on, beside one NAME.hdr."""
    name = path.stem.rstrip("0123456789") if path == mib else path.stem
    parts = (f"{name}1{mib.suffix}", f"{name}2{mib.suffix}", f"{name}.hdr")
    whole = mib.is_file() and mib.with_suffix(".hdr").is_file()
    if not whole and all(path.with_name(part).is_file() for part in parts):
        raise InputError(
            f"it is part of a Merlin recording in several files ({parts[0]}, {parts[1]}, ...); "
            f"join them in the order of their numbers into {name}{mib.suffix}, or "
            f"{BY_LIBERTEM_FROM_MIB}"
        )


def _counter_top(file: IO[bytes], head: int, settings: VendorSettings, itemsize: int) -> int | None:
    file.seek(0)
    stamped = re.search(rb"MQ1A,[^,]*,[^,]*,(\d+)", file.read(head))
    depth = int(stamped[1] if stamped else settings.number("Counter Depth (number)"))
    depth = depth or {2: 12, 4: 24}.get(itemsize, 0)
    return 2**depth - 1 if 1 < depth <= 8 * itemsize else None  # a full 1-bit counter is a count


def _frame_numbers(file: IO[bytes], stride: int, count: int) -> NDArray[np.intp]:
    """Return each frame's place in the series, from 0, by the camera's own count."""

    def number(index: int) -> int:
        file.seek(index * stride + 4)
        return int(file.read(9).partition(b",")[0]) - 1

    first = number(0)
    if (number(count - 1) - first) % _NUMBERS == (count - 1) % _NUMBERS:
        return first + np.arange(count)
    steps = np.diff([number(index) for index in range(count)], prepend=0) % _NUMBERS
    if not ((steps[1:] > 0) & (steps[1:] < _NUMBERS // 2)).all():
        raise InputError(
            "expected rising frame numbers, found several series in one file; split it"
        )
    return np.cumsum(steps)


def _place_by_number(contents: Contents, numbers: NDArray[np.intp], planned: int) -> None:
    if numbers[-1] >= planned:  # nothing says where the series began
        numbers = numbers - numbers[0]
    total = max(planned, int(numbers[-1]) + 1)
    if total > MAX_FRAMES:
        raise InputError(f"it announces {total:,} frames, over the limit of {MAX_FRAMES:,}")
    if total > len(numbers):
        contents.lost = np.ones(total, bool)
        contents.lost[numbers] = False
        contents.lost_take_no_room = True


def _row_length(file: IO[bytes], stride: int, head: int, count: int) -> int | None:
    """Return the period of the flyback pauses, if they stand out and are regular."""
    stamps = []
    for index in range(min(count, _STAMPS_READ)):
        file.seek(index * stride)
        if not (stamp := re.search(rb"MQ1A,([\dT:.-]{19,29})", file.read(head))):
            return None
        stamps.append(np.datetime64(stamp[1].decode(), "ns"))
    gaps_ns = np.diff(stamps).astype(np.int64)
    if len(gaps_ns) < 3:
        return None
    excess = gaps_ns - np.median(gaps_ns)
    pauses = np.flatnonzero(excess > max(excess.max() / 2, 1000)) + 1
    if not len(pauses) or pauses[0] < 2 or count % pauses[0]:
        return None
    regular = np.array_equal(pauses, np.arange(pauses[0], len(stamps), pauses[0]))
    return int(pauses[0]) if regular else None
