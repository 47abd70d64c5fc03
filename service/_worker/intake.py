"""Journals one acquisition's frames, and counts them."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._scan_list import PassLists
from sparse4d._wire import BadMessageError, EndHeader, FramesHeader
from sparse4d.service._logging import log_for
from sparse4d.service._store.journal import JournalWriter
from sparse4d.service._store.layout import AcquisitionFolder, write_scan_list
from sparse4d.service._store.pass_index import PassIndex, runs
from sparse4d.service._store.records import Setup, StatusRecord

MOST_PASSES_AHEAD = 64
_OPEN_PASSES = 3


@dataclass
class _OpenPass:
    index: PassIndex
    journal: JournalWriter


class Intake:
    """The counts run ahead of the disk: `sync` before reporting them."""

    def __init__(self, folder: AcquisitionFolder, setup: Setup, record: StatusRecord) -> None:
        self._folder, self.setup = folder, setup
        self._frame_shape = setup.plan.estimate.frame_shape
        self._lists = PassLists(setup.plan.scan)
        self._open: dict[int, _OpenPass] = {}
        counts = record.status.frames
        self.stored, self.repeated, self.rejected = counts.stored, counts.repeated, counts.rejected
        self.current_pass = record.status.passes.current
        self.faults = Counter(record.status.faults)
        self.fault_notes = dict(record.fault_notes)

    def recount(self) -> dict[int, int]:
        """Believe the journals alone, as after a crash. Return each pass's number of frames."""
        self.close()
        numbers = [n for n in self._folder.passes() if self._folder.scan_list(n).exists()]
        counts = {number: self.index(number).count for number in numbers}
        self.stored, self.current_pass = sum(counts.values()), max(self.current_pass, *counts)
        return counts

    def index(self, pass_number: int | None = None) -> PassIndex:
        """Return what is stored of a pass, by default the current one."""
        return self._pass(self.current_pass if pass_number is None else pass_number).index

    def sort_out(self, header: FramesHeader, frames: NDArray[Any]) -> list[tuple[int, int]]:
        """Count the bad and repeated frames, and return the runs [start, stop) of the others."""
        self._check_pass(header, header.count)
        if header.shape != self._frame_shape:
            detail = "frames are {}x{}, but the plan's readout gives {}x{}".format(
                *header.shape, *self._frame_shape
            )
            raise BadMessageError("misshapen", detail, header.acquisition, header.count)
        listed = self.setup.sections[-1].end
        inside = max(min(header.count, listed - header.first), 0)
        if inside < header.count:
            detail = f"frame {header.first + inside} is beyond the list of {listed} positions"
            self.reject(BadMessageError("out-of-plan", detail, frames=header.count - inside))
        if not inside:
            return []
        known = self.index(header.pass_number).stored[header.first : header.first + inside]
        repeated = int(np.count_nonzero(known))
        if not repeated and frames.dtype.kind != "f":
            return [(0, inside)]
        self.repeated += repeated
        wanted = ~known
        if frames.dtype.kind == "f":
            bad = wanted & ~np.isfinite(frames[:inside]).all(axis=(1, 2))
            if bad.any():
                detail = f"frame {header.first + int(bad.argmax())} holds NaN or infinity"
                self.reject(BadMessageError("non-finite", detail, frames=int(bad.sum())))
            wanted &= ~bad
        return [(start, stop) for start, stop in runs(wanted).tolist()]

    def store(self, pass_number: int, first: int, frames: NDArray[Any]) -> None:
        opened = self._pass(pass_number)
        opened.index.add(opened.journal.append_frames(first, frames))
        self.stored += len(frames)
        self.current_pass = max(self.current_pass, pass_number)

    def store_end(self, header: EndHeader) -> bool:
        """Return whether it told anything new."""
        self._check_pass(header, 1)
        opened, section = self._pass(header.pass_number), self.setup.sections[-1]
        sent = min(header.sent, section.end)
        exposed = min(max(sent, header.exposed or 0), section.end)
        if sent == section.start and section.claimed:
            exposed = max(exposed, section.start + 1)  # so that it counts as this section's end
        if (sent, exposed) in opened.index.ends or opened.index.stored[section.start :].all():
            return False
        opened.index.add(opened.journal.append_end(sent, exposed))
        self.current_pass = max(self.current_pass, header.pass_number)
        return True

    def reject(self, error: BadMessageError) -> None:
        self.rejected += error.frames
        self.note(error)

    def note(self, error: BadMessageError) -> None:
        self.faults[error.fault] += error.frames
        if error.fault not in self.fault_notes:
            self.fault_notes[error.fault] = str(error)
            log_for(self.setup.id).warning("%s message: %s", error.fault, error)

    def sync(self) -> None:
        for opened in self._open.values():
            opened.journal.sync()

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].journal.close()

    def _check_pass(self, header: FramesHeader | EndHeader, frames: int) -> None:
        last = self.current_pass + MOST_PASSES_AHEAD
        if self.setup.passes is not None:
            last = min(last, self.setup.passes - 1)
        if header.pass_number > last:
            detail = f"pass {header.pass_number} is beyond the last one expected, {last}"
            raise BadMessageError("out-of-plan", detail, header.acquisition, frames)

    def _pass(self, number: int) -> _OpenPass:
        if number not in self._open:
            if len(self._open) >= _OPEN_PASSES:
                oldest = next(other for other in self._open if other != self.current_pass)
                self._open[oldest].journal.sync()
                self._open.pop(oldest).journal.close()
            if not self._folder.scan_list(number).exists():
                write_scan_list(self._folder.scan_list(number), self._lists[number])
            index = PassIndex(self._folder, number, self._frame_shape)
            self._open[number] = _OpenPass(index, JournalWriter(index.path, self._frame_shape))
        return self._open[number]
