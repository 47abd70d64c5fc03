"""Which entries of one pass's scan list are stored, and where."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._api import Missing
from sparse4d._scan_list import ScanList
from sparse4d.service._store.journal import END, PIXEL_TYPES, Entry, JournalFrames, read_entries
from sparse4d.service._store.layout import AcquisitionFolder, read_scan_list
from sparse4d.service._store.records import Section

_MOST_RANGES = 10_000


def runs(mask: NDArray[np.bool_]) -> NDArray[Any]:
    """Return [start, stop) of each run of True."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def missing_from(stored: NDArray[np.bool_], first: int = 0) -> Missing:
    """Return the ranges from index `first` on that are not `stored`."""
    ranges = runs(~stored[first:]) + first
    return Missing(
        ranges=ranges[:_MOST_RANGES].tolist(),
        stored_through=len(stored) if stored.all() else int(stored.argmin()),
        truncated=len(ranges) > _MOST_RANGES,
    )


def _equal(one: NDArray[Any], other: NDArray[Any]) -> NDArray[np.bool_]:
    same = (one == other) | ((one != one) & (other != other))
    return np.asarray(same.all(axis=(1, 2)))


class PassIndex:
    def __init__(self, folder: AcquisitionFolder, number: int, frame_shape: tuple[int, int]):
        self.number, self.frame_shape, self.path = number, frame_shape, folder.journal(number)
        self.listed = read_scan_list(folder.scan_list(number))
        self.stored = np.zeros(len(self.listed), bool)
        self.count = 0
        self.ends: set[tuple[int, int]] = set()
        """(sent, exposed) of each `end` message."""
        self._offsets = np.zeros(len(self.listed), np.int64)
        self._types = np.zeros(len(self.listed), np.uint8)
        self.second_path = folder.second_journal(number)
        self.exposed_again: dict[int, list[Entry]] = {}
        """By list index, the frames that came after a different one."""
        self.read_bytes = 0
        if self.path.exists():
            self.read_bytes = self.path.stat().st_size
            for entry in read_entries(self.path, frame_shape):
                self.add(entry)
        if self.second_path.exists():
            for entry in read_entries(self.second_path, frame_shape):
                self.add_second(entry)

    def lengthen(self, listed: ScanList) -> None:
        more = (0, len(listed) - len(self.listed))
        self.listed, self.stored = listed, np.pad(self.stored, more)
        self._offsets, self._types = np.pad(self._offsets, more), np.pad(self._types, more)

    def add_second(self, entry: Entry) -> None:
        self.exposed_again.setdefault(entry.first, []).append(entry)

    def add(self, entry: Entry) -> None:
        if entry.kind == END:
            self.ends.add((entry.first, entry.frames))
        elif 0 < entry.frames <= len(self.stored) - entry.first:
            where = slice(entry.first, entry.first + entry.frames)
            self.count += entry.frames - int(np.count_nonzero(self.stored[where]))
            self.stored[where] = True
            self._types[where] = PIXEL_TYPES.index(entry.kind)
            frame_bytes = (entry.stop - entry.offset) // entry.frames
            self._offsets[where] = np.arange(entry.offset, entry.stop, frame_bytes)

    @property
    def stored_through(self) -> int:
        return len(self.stored) if self.count == len(self.stored) else int(self.stored.argmin())

    def is_whole(self, section: Section) -> bool:
        return bool(self.stored[section.start : section.budget_end].all())

    def has_heard_of(self, section: Section) -> bool:
        return self.sent_through(section) > section.start or self.end_of(section) is not None

    def end_of(self, section: Section) -> tuple[int, int] | None:
        """Return (sent, exposed) if the section's sender has said that it is done."""
        own = [end for end in self.ends if section.start < max(end[1], 1) <= section.end]
        return (max(sent for sent, _ in own), max(seen for _, seen in own)) if own else None

    def sent_through(self, section: Section) -> int:
        """Return the index after the last frame of the section that is known to have been taken."""
        backwards = self.stored[section.start : section.end][::-1]
        newest = section.end - int(backwards.argmax()) if backwards.any() else section.start
        return max(newest, (self.end_of(section) or (0, 0))[0])

    def gaps(self, section: Section) -> int:
        """Return how many frames of the section were taken and are not stored."""
        return int(np.count_nonzero(~self.stored[section.start : self.sent_through(section)]))

    def exposed_through(self, section: Section) -> int:
        return max(self.sent_through(section), (self.end_of(section) or (0, 0))[1])

    def exposed_at_most(self, section: Section) -> int:
        """Without its sender's word, a scan that broke off may have gone on exposing."""
        known = self.exposed_through(section)
        return known if self.end_of(section) else max(known, section.budget_end)

    def exposed(
        self, sections: Sequence[Section], *, unless_ruled_out: bool = False
    ) -> NDArray[np.int32]:
        """Return the position of each visit that is known, or of all that may have been made."""
        through = self.exposed_at_most if unless_ruled_out else self.exposed_through
        pieces = [self.listed.positions[section.start : through(section)] for section in sections]
        return np.concatenate([*pieces, self.listed.positions[self.second_frames()[0]]])

    def relisted(self, sections: Sequence[Section]) -> NDArray[np.intp]:
        """Return the stored indices whose position is stored at a lower index too.

        An extension may list again what a sender had ruled out, and then sent after all.
        """
        ruled_out = (
            self.stored[exposed : section.end]
            for _, exposed in self.ends
            for section in sections[:-1]
            if section.start <= exposed < section.end
        )
        if not any(part.any() for part in ruled_out):
            return np.zeros(0, np.intp)
        indices = np.flatnonzero(self.stored)
        _, firsts = np.unique(self.listed.positions[indices], axis=0, return_index=True)
        return np.delete(indices, firsts)

    def holds(self, indices: NDArray[np.intp], frames: NDArray[Any]) -> NDArray[np.bool_]:
        """Return for each frame whether its place in the list, a stored one, has its values."""
        held = _equal(self.frames(indices)[:], frames)
        for at in np.flatnonzero(~held):
            if entries := self.exposed_again.get(int(indices[at])):
                held[at] = _equal(self._second_frames(entries)[:], frames[at]).any()
        return held

    def second_frames(self) -> tuple[NDArray[np.intp], JournalFrames]:
        """Return the list indices and the frames of second exposures."""
        entries = [entry for _, group in sorted(self.exposed_again.items()) for entry in group]
        return np.array([e.first for e in entries], np.intp), self._second_frames(entries)

    def _second_frames(self, entries: Sequence[Entry]) -> JournalFrames:
        offsets = np.array([entry.offset for entry in entries], np.int64)
        types = np.array([PIXEL_TYPES.index(entry.kind) for entry in entries], np.uint8)
        return JournalFrames(self.second_path, self.frame_shape, offsets, types)

    def in_arrival_order(self) -> NDArray[np.intp]:
        indices = np.flatnonzero(self.stored)
        return indices[np.argsort(self._offsets[indices], kind="stable")]

    def frames(self, indices: NDArray[np.intp]) -> JournalFrames:
        offsets, types = self._offsets[indices], self._types[indices]
        return JournalFrames(self.path, self.frame_shape, offsets, types)
