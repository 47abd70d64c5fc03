"""The fully sampled data that a sweep draws from."""

import hashlib
import math
import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d._measurement import FrameStack, Measurement
from sparse4d._readout import Axis, PixelGrid
from sparse4d._scan import Scan
from sparse4d._scan_list import scan_list
from sparse4d.drivers._files import FileOptions, Recording, open_recording
from sparse4d.drivers._specimens import BUILT_IN, open_built_in
from sparse4d.reconstruction._numerics.slices import spans
from sparse4d.reconstruction._numerics.threads import stream
from sparse4d.service._outputs.atomic import published

HELD_BYTES = 512 << 20  # larger samples are read from the file each time they are needed
READ_BYTES = 8 << 20
MOST_UNPACKED_BYTES = 8 << 30


@dataclass(frozen=True)
class Source:
    """Enough for any process to open the data. Without a path it is the built-in specimen."""

    path: Path | None
    options: FileOptions

    def open(self) -> Recording:
        return open_built_in() if self.path is None else open_recording(self.path, self.options)

    def unpack(self, copy: Path, progress: Callable[[float], None]) -> None:
        """Write a plain copy of compressed data, which every point would decode several times."""
        with self.open() as recording:
            shape = (math.prod(recording.scan_shape), *recording.grid.shape)
            size = math.prod(shape) * recording.dtype.itemsize
            room = min(MOST_UNPACKED_BYTES, shutil.disk_usage(copy.parent).free // 2)
            if copy.exists() or not 2 * (self.path or BUILT_IN).stat().st_size < size <= room:
                return
            positions = np.indices(recording.scan_shape, np.int32).reshape(2, -1).T
            pieces = [positions[part] for part in _pieces(recording, len(positions))]
            with published(copy) as draft, draft.open("wb") as file:
                for done, frames in enumerate(stream(recording.frames_at, pieces, np), 1):
                    file.write(frames.data)
                    progress(done / len(pieces))


def fingerprint(recording: Recording) -> str:
    """Tell one recording from another by its shape and a few of its frames."""
    along = np.linspace(0, 1, 8)[:, None] * (np.array(recording.scan_shape) - 1)
    digest = hashlib.sha256(repr((recording.scan_shape, recording.grid)).encode())
    digest.update(recording.frames_at(along.astype(np.int32)).tobytes())
    return digest.hexdigest()


def thinned_grid(grid: PixelGrid, factor: int) -> PixelGrid:
    """Return every `factor`-th row and column of the recorded pixels."""
    if factor > min(grid.shape):
        raise InputError(
            f"a detector factor of {factor} exceeds the {grid.shape[0]}x{grid.shape[1]} pixels "
            "of a frame; leave it out of --detector-factors"
        )
    rows, columns = (
        Axis(-(-axis.count // factor), axis.first, axis.step * factor, axis.width)
        for axis in (grid.rows, grid.columns)
    )
    return PixelGrid(grid.sensor, rows, columns)


def sample(recording: Recording, copy: Path, scan: Scan, factor: int) -> Measurement:
    """Return what `scan` would have measured, and nothing else of the recording."""
    listed, grid = scan_list(scan), thinned_grid(recording.grid, factor)
    frames: FrameStack = _SampledFrames(recording, copy, listed.positions, factor)
    if math.prod(frames.shape) * frames.dtype.itemsize <= HELD_BYTES:
        frames = frames[:]
    return replace(
        recording.measurement(),
        frames=frames,
        positions=listed.positions,
        grid=grid,
        check=listed.check,
        dwell_ms=scan.dwell_ms,
        exposed=None,
        rows_reached=None,
        order=None,
    )


def _pieces(recording: Recording, count: int) -> list[slice]:
    frame_bytes = math.prod(recording.grid.shape) * recording.dtype.itemsize
    return spans(count, max(1, READ_BYTES // frame_bytes))


class _SampledFrames:
    def __init__(
        self, recording: Recording, copy: Path, positions: NDArray[np.int32], factor: int
    ) -> None:
        self._recording, self._positions, self._factor = recording, positions, factor
        self._copy = copy if copy.exists() else None  # a worker on another machine may lack it
        self.shape = (len(positions), *thinned_grid(recording.grid, factor).shape)
        self.dtype = np.dtype(recording.dtype)

    def __getitem__(self, frames: slice, /) -> NDArray[Any]:
        positions = self._positions[frames]
        if self._factor == 1:
            return self._whole(positions)
        result = np.empty((len(positions), *self.shape[1:]), self.dtype)
        for part in _pieces(self._recording, len(positions)):
            result[part] = self._whole(positions[part])[:, :: self._factor, :: self._factor]
        return result

    def _whole(self, positions: NDArray[np.int32]) -> NDArray[Any]:
        if self._copy is None:
            return self._recording.frames_at(positions)
        shape = (*self._recording.scan_shape, *self._recording.grid.shape)
        # Mapped anew each time, so that the pages that were read do not stay with this process.
        return np.asarray(np.memmap(self._copy, self.dtype, "r", shape=shape)[tuple(positions.T)])
