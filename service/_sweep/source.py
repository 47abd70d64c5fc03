"""The fully sampled data that a sweep draws from."""

import hashlib
from dataclasses import dataclass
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
from sparse4d.drivers._specimens import open_built_in

HELD_BYTES = 512 << 20  # larger samples are read from the file each time they are needed
READ_BYTES = 32 << 20


@dataclass(frozen=True)
class Source:
    """Enough for any process to open the data. Without a path it is the built-in specimen."""

    path: Path | None
    options: FileOptions

    def open(self) -> Recording:
        return open_built_in() if self.path is None else open_recording(self.path, self.options)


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


def sample(recording: Recording, scan: Scan, factor: int) -> Measurement:
    """Return what `scan` would have measured, and nothing else of the recording."""
    listed, grid = scan_list(scan), thinned_grid(recording.grid, factor)
    frames: FrameStack = _SampledFrames(recording, listed.positions, grid.shape, factor)
    if np.prod(frames.shape) * frames.dtype.itemsize <= HELD_BYTES:
        frames = frames[:]
    whole = recording.measurement()
    return Measurement(
        frames=frames,
        positions=listed.positions,
        scan_shape=recording.scan_shape,
        grid=grid,
        check=listed.check,
        dwell_ms=scan.dwell_ms,
        dark=whole.dark,
        gain=whole.gain,
    )


class _SampledFrames:
    def __init__(
        self, recording: Recording, positions: NDArray[np.int32], shape: tuple[int, int], step: int
    ) -> None:
        self._recording, self._positions = recording, positions
        self._kept = slice(None, None, step)
        self.shape = (len(positions), *shape)
        self.dtype = np.dtype(recording.dtype)

    def __getitem__(self, frames: slice, /) -> NDArray[Any]:
        positions = self._positions[frames]
        result = np.empty((len(positions), *self.shape[1:]), self.dtype)
        step = max(1, READ_BYTES // int(np.prod(self._recording.grid.shape) * self.dtype.itemsize))
        for start in range(0, len(positions), step):
            rows = self._recording.frames_at(positions[start : start + step], self._kept)
            result[start : start + step] = rows[:, :, self._kept]
        return result
