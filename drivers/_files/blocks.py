"""Frames of an array that is slow to read frame by frame: large chunks, or a foreign order."""

import math
import shutil
import tempfile
import threading
from collections import OrderedDict
from contextlib import ExitStack
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from sparse4d.drivers._files.stored_arrays import chunks_of

CACHE_BYTES = 256 * 2**20
_SMALLEST_BLOCK_BYTES = 4 * 2**20


@dataclass
class _Block:
    frames: NDArray[Any]
    """(scan rows, scan columns, frame rows, frame columns)"""
    unread: int


class BlockFrames:
    """Reads a block of positions at a time, and keeps the latest blocks.

    A block that has to leave before all its frames were asked for will be wanted again, so it
    goes to a temporary file. No chunk is then unpacked more than once in a pass.
    """

    def __init__(self, array: Any, detector_first: bool, opened: ExitStack) -> None:
        self._array, self._detector_first, self._opened = array, detector_first, opened
        scan, frame = (np.s_[2:], np.s_[:2]) if detector_first else (np.s_[:-2], np.s_[-2:])
        self.scan_axes, self.frame_shape = tuple(array.shape[scan]), tuple(array.shape[frame])
        self.count, self.dtype = math.prod(self.scan_axes), np.dtype(array.dtype)
        self._frame_bytes = math.prod(self.frame_shape) * self.dtype.itemsize
        self._scan = (1, *self.scan_axes)[-2:]
        self._block = self._block_shape((1, *chunks_of(array)[scan])[-2:])
        self._held: OrderedDict[tuple[int, int], _Block] = OrderedDict()
        self._spilled: dict[tuple[int, int], int] = {}
        self._spill: IO[bytes] | None = None
        self._lock = threading.Lock()

    def read_into(self, out: NDArray[Any], indices: NDArray[np.intp], rows: slice) -> None:
        owners, within = np.divmod(np.column_stack(np.divmod(indices, self._scan[1])), self._block)
        with self._lock:
            for frame, owner, (row, column) in zip(
                out, map(tuple, owners.tolist()), within.tolist(), strict=True
            ):
                if owner in self._spilled:
                    frame[:] = self._spilled_frame(owner, row, column)[rows]
                    continue
                block = self._held.get(owner) or self._load(owner)
                self._held.move_to_end(owner)
                frame[:] = block.frames[row, column, rows]
                block.unread -= 1

    def _block_shape(self, chunk: tuple[int, ...]) -> tuple[int, int]:
        rows, columns = map(min, chunk, self._scan)
        columns *= max(_SMALLEST_BLOCK_BYTES // (rows * columns * self._frame_bytes), 1)
        most = max(CACHE_BYTES // 2 // self._frame_bytes, 1)
        columns = min(columns, self._scan[1], most)
        return min(rows, most // columns), columns

    def _load(self, owner: tuple[int, int]) -> _Block:
        room = CACHE_BYTES // (math.prod(self._block) * self._frame_bytes)
        while self._held and (len(self._held) >= room or self._oldest_is_done()):
            self._retire(*self._held.popitem(last=False))
        spans = [
            slice(n * side, (n + 1) * side) for n, side in zip(owner, self._block, strict=True)
        ]
        spans = spans[-len(self.scan_axes) :]
        if self._detector_first:
            frames = np.moveaxis(self._array[:, :, *spans], (0, 1), (-2, -1))
        else:
            frames = self._array[*spans]
        frames = frames if frames.ndim == 4 else frames[None]
        self._held[owner] = _Block(frames, math.prod(frames.shape[:2]))
        return self._held[owner]

    def _oldest_is_done(self) -> bool:
        return next(iter(self._held.values())).unread == 0

    def _retire(self, owner: tuple[int, int], block: _Block) -> None:
        if block.unread <= 0:
            return
        if shutil.disk_usage(tempfile.gettempdir()).free < 8 * CACHE_BYTES:
            return  # unpacking it again is only slower
        if self._spill is None:
            self._spill = self._opened.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        start = self._spill.seek(0, 2)
        for line in block.frames:
            self._spill.write(np.ascontiguousarray(line).view(np.uint8).data)
        self._spilled[owner] = start

    def _spilled_frame(self, owner: tuple[int, int], row: int, column: int) -> NDArray[Any]:
        assert self._spill
        width = min(self._block[1], self._scan[1] - owner[1] * self._block[1])
        self._spill.seek(self._spilled[owner] + (row * width + column) * self._frame_bytes)
        content = self._spill.read(self._frame_bytes)
        return np.frombuffer(content, self.dtype).reshape(self.frame_shape)
