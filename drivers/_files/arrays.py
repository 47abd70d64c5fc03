"""From an array of frames, however it is stored, to a file's contents."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d.drivers._files.axis_order import Hints, detector_is_first
from sparse4d.drivers._files.blocks import CACHE_BYTES, BlockFrames
from sparse4d.drivers._files.contents import Contents, check_dimensions
from sparse4d.drivers._files.options import FileOptions
from sparse4d.drivers._files.sources import ArrayFrames, BinaryFrames, PartOfFrames, Source
from sparse4d.drivers._files.stored_arrays import FlatArray

_EMPAD_WITH_FOOTER = (130, 128)


def array_contents(array: Any, options: FileOptions, hints: Hints, opened: ExitStack) -> Contents:
    """Find which axes are which, and take the calibration that their units give."""
    check_dimensions(array.shape)
    if isinstance(array, FlatArray):
        array.check_whole()
    first, warnings = detector_is_first(array, options, hints)
    scan, frame = (np.s_[2:], np.s_[:2]) if first else (np.s_[:-2], np.s_[-2:])
    contents = Contents(_source(array, first, opened), detector_first=first, warnings=warnings)
    if contents.source.frame_shape == _EMPAD_WITH_FOOTER and array.dtype.kind == "f":
        contents.source = PartOfFrames(contents.source, np.arange(contents.source.count), 128)
        warnings.append(
            "Of these 130x128 frames the last two rows, an EMPAD's footer, are dropped."
        )
    if len(array.shape) == 4:
        contents.scan_shape, contents.has_scan_axes = tuple(array.shape[scan]), True
    contents.calibrate(hints.scales[scan] if len(array.shape) == 4 else (), hints.scales[frame])
    return contents


def frames_in(
    chosen: NDArray[np.bool_], shape: Sequence[int], chunks: Sequence[int], detector_first: bool
) -> NDArray[np.bool_]:
    """Say of each frame whether it has pixels in any of the `chosen` chunks."""
    scan, frame = (np.s_[2:], (0, 1)) if detector_first else (np.s_[:-2], (-2, -1))
    owners = (np.arange(n) // chunk for n, chunk in zip(shape[scan], chunks[scan], strict=True))
    return np.asarray(chosen.any(axis=frame))[np.ix_(*owners)].ravel()


def chunk_grid(shape: Sequence[int], chunks: Sequence[int]) -> list[int]:
    return [-(-side // chunk) for side, chunk in zip(shape, chunks, strict=True)]


def _source(array: Any, detector_first: bool, opened: ExitStack) -> Source:
    if not detector_first and isinstance(array, FlatArray):
        count = math.prod(array.shape[:-2])
        return BinaryFrames(array.file, array.shape[-2:], array.dtype, count, array.offset)
    if not detector_first and _caches_a_scan_row(array):
        return ArrayFrames(array)
    return BlockFrames(array, detector_first, opened)


def _caches_a_scan_row(array: Any) -> bool:
    """HDF5 has a cache of its own, which serves if it holds the chunks along one row."""
    if not hasattr(array, "read_direct"):
        return False
    rows = array.chunks[0] if array.chunks else 0
    return bool(rows == 1 or rows * math.prod(array.shape[1:]) * array.dtype.itemsize < CACHE_BYTES)
