"""stempy's counted electrons: for each camera frame, a list of the pixels that were struck."""

from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d.drivers._files.contents import MAX_FRAMES, Contents
from sparse4d.drivers._files.hdf5_links import check_storage, member, required, small
from sparse4d.drivers._files.options import FileOptions
from sparse4d.drivers._files.own_attributes import plain

_LISTS, _POSITIONS = "electron_events/frames", "electron_events/scan_positions"
_LISTS_AT_ONCE = 256


class EventFrames:
    """One frame of counts for each position that has any list."""

    def __init__(self, lists: h5py.Dataset, owners: NDArray[np.intp]) -> None:
        self._lists, self._order = lists, np.argsort(owners, kind="stable")
        self.visited, starts = np.unique(owners[self._order], return_index=True)
        self._bounds = np.append(starts, len(owners))
        self.count, self.dtype = len(starts), np.dtype(np.uint16)
        # For a frame, unlike the scan, stempy's Nx is the slower axis.
        self.frame_shape = int(plain(lists.attrs["Nx"])), int(plain(lists.attrs["Ny"]))

    def read_into(self, out: NDArray[Any], indices: NDArray[np.intp], rows: slice) -> None:
        whole = out.shape[1:] == self.frame_shape and rows.step in (None, 1)
        scratch = np.empty(self.frame_shape, self.dtype)
        for start in range(0, len(indices), _LISTS_AT_ONCE):
            some = indices[start : start + _LISTS_AT_ONCE].tolist()
            wanted = [self._order[self._bounds[n] : self._bounds[n + 1]].tolist() for n in some]
            lists = self._read(sorted({number for numbers in wanted for number in numbers}))
            for frame, numbers in zip(out[start:], wanted, strict=False):
                self._count(frame if whole else scratch, [lists[number] for number in numbers])
                if not whole:
                    frame[:] = scratch[rows]

    def _read(self, numbers: list[int]) -> dict[int, NDArray[Any]]:
        adjacent = numbers[-1] - numbers[0] == len(numbers) - 1
        lists = self._lists[numbers[0] : numbers[-1] + 1] if adjacent else self._lists[numbers]
        return dict(zip(numbers, lists, strict=True))

    def _count(self, frame: NDArray[Any], lists: list[NDArray[Any]]) -> None:
        struck, counts = np.unique(np.concatenate(lists), return_counts=True)
        if len(struck) and not 0 <= struck[0] <= struck[-1] < frame.size:
            raise InputError(
                f"expected events within the {frame.shape[0]}x{frame.shape[1]} frame, found one "
                f"at pixel {struck[-1]:,}; check the file"
            )
        frame[:] = 0
        np.put(frame, struck, np.minimum(counts, np.iinfo(self.dtype).max))


def holds_events(file: h5py.File, options: FileOptions) -> bool:
    if options.dataset is not None:
        return options.dataset.strip("/") == _LISTS
    return member(file, _LISTS) is not None and member(file, "frames") is None


def open_events(file: h5py.File, options: FileOptions) -> Contents:
    lists, scan = required(file, _LISTS), required(file, _POSITIONS).attrs
    rows, columns = int(plain(scan["Ny"])), int(plain(scan["Nx"]))
    if lists.ndim != 1 or h5py.check_vlen_dtype(lists.dtype) is None:
        raise InputError(f"expected event lists in {_LISTS}, found {lists.dtype}; check the file")
    if not 0 < max(len(lists), rows * columns) <= MAX_FRAMES:
        raise InputError(f"expected up to {MAX_FRAMES:,} event lists; split the file")
    check_storage(lists)
    source = EventFrames(lists, _owners(file, len(lists), rows * columns))
    contents = Contents(source, (rows, columns), has_scan_axes=True)
    if source.count < rows * columns:
        contents.lost, contents.lost_take_no_room = np.ones(rows * columns, bool), True
        contents.lost[source.visited] = False
    if columns == rows + 1 and not options.flyback_frames:
        contents.warnings.append(
            f"The scan is {rows}x{columns}, and the 4D Camera records one frame of flyback in "
            "each row. If the last column is that, give --flyback-frames 1."
        )
    return contents


def _owners(file: h5py.File, lists: int, positions: int) -> NDArray[np.intp]:
    """Return each list's position. From version 3 on, each position has as many as the others."""
    if plain(file.attrs.get("version", 1)) >= 3 and lists % positions == 0:
        return np.arange(lists) // (lists // positions)
    owners = np.asarray(small(file, _POSITIONS), np.intp)
    if owners.shape != (lists,) or not 0 <= owners.min() <= owners.max() < positions:
        raise InputError(
            f"expected one of the scan's {positions:,} positions for each of {lists:,} event "
            f"lists, found {owners.size:,} up to {owners.max(initial=0):,}; check the file"
        )
    return owners
