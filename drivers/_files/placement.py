"""Decides which frame of a file belongs to which position."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d._model import MAX_SIDE
from sparse4d.drivers._files.contents import MAX_FRAMES, Contents
from sparse4d.drivers._files.options import FileOptions
from sparse4d.drivers._files.positions import checked_positions, read_positions


@dataclass(frozen=True)
class Placement:
    scan_shape: tuple[int, int]
    positions: NDArray[np.int32]
    indices: NDArray[np.intp]
    """Where the source holds each position's frame."""
    warnings: tuple[str, ...] = ()


def place(contents: Contents, options: FileOptions) -> Placement:
    total = contents.source.count if contents.lost is None else len(contents.lost)
    if total > MAX_FRAMES:
        raise InputError(f"it holds {total:,} frames, over the limit of {MAX_FRAMES:,}; split it")
    count = max(total - options.skip_frames, 0)
    if options.positions is not None:
        placed = _listed(
            read_positions(options.positions, options.axis_order), count, contents, options
        )
    elif contents.positions is not None:
        placed = _listed(checked_positions(contents.positions), count, contents, options)
    else:
        placed = _raster(count, contents, options)
    indices, positions, warnings = (
        placed.indices + options.skip_frames,
        placed.positions,
        placed.warnings,
    )
    if contents.lost is not None and (lost := contents.lost[indices]).any():
        if lost.all():
            raise InputError(f"expected {len(lost):,} frames, found none of them; check the file")
        warnings += (
            f"The file is partial: it holds {(~lost).sum():,} of {len(lost):,} frames. "
            "The others count as not measured.",
        )
        indices, positions = indices[~lost], positions[~lost]
    if contents.lost is not None and contents.lost_take_no_room:
        indices = indices - np.cumsum(contents.lost)[indices]
    return Placement(placed.scan_shape, positions, indices, warnings)


def _raster(count: int, contents: Contents, options: FileOptions) -> Placement:
    flyback, own = options.flyback_frames, contents.scan_shape
    if options.scan is not None:
        rows, columns = options.scan
    elif own is None:
        raise InputError(
            f"it holds {count:,} frames but not where they belong; give --scan ROWSxCOLUMNS for "
            "a full raster, or --positions"
        )
    else:
        rows, columns = own[0], own[1] - (flyback if own[0] * own[1] == count else 0)
    _check_size(rows, columns)
    expected = rows * (columns + flyback)
    if count not in (expected, expected - flyback):  # the last row's flyback may be absent
        remedy = "check --scan, --flyback-frames and --skip-frames"
        if count < expected:
            remedy = "check --scan, give --positions if it is sparse, or copy it again"
        elif count % rows == 0:
            remedy = f"if each row ends in flyback, give --flyback-frames {count // rows - columns}"
        raise InputError(
            f"expected {expected:,} frames for a {rows}x{columns} scan, found {count:,}; {remedy}"
        )
    warnings: tuple[str, ...] = ()
    if contents.scan_guessed_from and options.scan is None:
        warnings = (
            f"The file states no scan shape. {rows}x{columns} is inferred from "
            f"{contents.scan_guessed_from}; give --scan if that is wrong.",
        )
    elif own and not contents.scan_guessed_from and own[0] != rows:
        warnings = (f"The file's scan is {own[0]}x{own[1]}, but it is read as {rows}x{columns}.",)
    positions = np.ascontiguousarray(np.indices((rows, columns), np.int32).reshape(2, -1).T)
    return Placement((rows, columns), positions, _flat(positions, columns + flyback), warnings)


def _listed(
    positions: NDArray[np.int32], count: int, contents: Contents, options: FileOptions
) -> Placement:
    if options.flyback_frames:
        raise InputError("--flyback-frames is for a full raster; leave it out with positions")
    needed = int(positions[:, 0].max()) + 1, int(positions[:, 1].max()) + 1
    own = None if contents.scan_guessed_from else contents.scan_shape
    # A file that holds every position says where its frames are: a shorter list picks from them.
    picks = own and contents.positions is None and own[0] * own[1] == count > len(positions)
    if len(positions) != count and not (picks and contents.has_scan_axes):
        raise InputError(
            f"expected {len(positions):,} frames, one for each position, found {count:,}; "
            "check that the two files belong together"
        )
    rows, columns = (own if picks else options.scan or own) or needed
    _check_size(rows, columns)
    if needed[0] > rows or needed[1] > columns:
        raise InputError(
            f"the positions reach row {needed[0] - 1} and column {needed[1] - 1}, outside the "
            f"{rows}x{columns} scan; they count from 0, so check them, --scan and --axis-order"
        )
    warnings: tuple[str, ...] = ()
    if not (options.scan or own):
        warnings = (f"No scan shape was given, so {rows}x{columns} is taken from the positions.",)
    indices = _flat(positions, columns) if picks else np.arange(count)
    return Placement((rows, columns), positions, indices, warnings)


def _flat(positions: NDArray[np.int32], columns: int) -> NDArray[np.intp]:
    return positions[:, 0].astype(np.intp) * columns + positions[:, 1]


def _check_size(rows: int, columns: int) -> None:
    if not (0 < rows <= MAX_SIDE and 0 < columns <= MAX_SIDE):
        raise InputError(f"expected a scan of 1 to {MAX_SIDE} a side, found {rows}x{columns}")
