"""Journals one acquisition's frames, and counts them."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._api import Annotation
from sparse4d._scan_list import PassLists
from sparse4d._wire import BadMessageError, EndHeader, FramesHeader
from sparse4d.service._logging import log_for
from sparse4d.service._store.journal import JournalWriter
from sparse4d.service._store.layout import AcquisitionFolder, read_scan_list, write_scan_list
from sparse4d.service._store.pass_index import PassIndex, runs
from sparse4d.service._store.records import Section, Setup, StatusRecord

MOST_PASSES_AHEAD = 64
_OPEN_PASSES = 3
_QUICKLY_READ_BYTES = 4 * 2**20


@dataclass
class _OpenPass:
    index: PassIndex
    journal: JournalWriter
    second_journal: JournalWriter | None = None

    @property
    def journals(self) -> list[JournalWriter]:
        return [self.journal, *filter(None, [self.second_journal])]


class Intake:
    """The counts run ahead of the disk: `sync` before reporting them."""

    def __init__(self, folder: AcquisitionFolder, setup: Setup, record: StatusRecord) -> None:
        self._folder, self.setup = folder, setup
        self._frame_shape = setup.plan.estimate.frame_shape
        self._lists = PassLists(setup.plan.scan)
        self._open: dict[int, _OpenPass] = {}
        counts = record.status.frames
        self.stored, self.repeated, self.rejected = counts.stored, counts.repeated, counts.rejected
        self.late, self.exposed_again = counts.late, record.second_frames
        self.current_pass = record.status.passes.current
        self.faults = Counter(record.status.faults)
        self.fault_notes = dict(record.fault_notes)
        self.full_at = record.full_at
        self.must_recount = False

    def recount(self) -> dict[int, int]:
        """Believe the journals alone, as after a crash. Return each pass's number of frames."""
        self.close()
        counts, self.exposed_again = {}, 0
        for number in self._folder.passes():
            if self._folder.scan_list(number).exists():
                counts[number] = self.index(number).count
                self.exposed_again += sum(map(len, self.index(number).exposed_again.values()))
        self.stored, self.current_pass = sum(counts.values()), max(self.current_pass, *counts)
        self.must_recount = False
        return counts

    def change_sections(self, sections: tuple[Section, ...]) -> None:
        setup = self.setup.model_copy(update={"sections": sections})
        setup.write(self._folder.setup)
        if len(sections) > len(self.setup.sections):
            self.index(0).lengthen(read_scan_list(self._folder.scan_list(0)))
        self.setup = setup

    def annotate(self, annotation: Annotation) -> None:
        setup = self.setup.model_copy(update=annotation.model_dump(exclude_none=True))
        setup.write(self._folder.setup)
        self.setup = setup

    def index(self, pass_number: int | None = None) -> PassIndex:
        """Return what is stored of a pass, by default the current one."""
        return self._pass(self.current_pass if pass_number is None else pass_number).index

    def slow_to_open(self, pass_number: int) -> int | None:
        """Return a pass that work on this one needs, and whose journal takes long to read."""
        for number in {self.current_pass, pass_number} - self._open.keys():
            journal = self._folder.journal(number)
            if journal.exists() and journal.stat().st_size > _QUICKLY_READ_BYTES:
                return number
        return None

    def read_index(self, pass_number: int) -> PassIndex:
        """For another thread. Give the result to `adopt`."""
        return PassIndex(self._folder, pass_number, self._frame_shape)

    def adopt(self, index: PassIndex) -> None:
        if index.number not in self._open and index.path.stat().st_size == index.read_bytes:
            self._open_pass(index)

    def sort_out(
        self, header: FramesHeader, frames: NDArray[Any]
    ) -> tuple[list[tuple[int, int]], list[int]]:
        """Return the runs [start, stop) of new frames, and the frames of a second exposure."""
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
            return [], []
        index = self.index(header.pass_number)
        known = index.stored[header.first : header.first + inside]
        if not known.any():
            return [(0, inside)], []
        repeated = np.flatnonzero(known)
        self.repeated += len(repeated)
        again = repeated[~index.holds(header.first + repeated, frames[repeated])]
        return [(start, stop) for start, stop in runs(~known).tolist()], again.tolist()

    def store(
        self,
        header: FramesHeader,
        frames: NDArray[Any],
        fresh: list[tuple[int, int]],
        again: list[int],
        *,
        late: bool,
    ) -> None:
        opened, self.full_at = self._pass(header.pass_number), header.full_at or self.full_at
        for start, stop in fresh:
            opened.index.add(opened.journal.append_frames(header.first + start, frames[start:stop]))
            self.stored += stop - start
            self.late += late * (stop - start)
            self.current_pass = max(self.current_pass, header.pass_number)
        for at in again:
            if opened.second_journal is None:
                opened.second_journal = JournalWriter(opened.index.second_path, self._frame_shape)
            entry = opened.second_journal.append_frames(header.first + at, frames[at : at + 1])
            opened.index.add_second(entry)
            self.exposed_again += 1

    def news_in(self, header: EndHeader) -> tuple[int, int] | None:
        """Return (sent, exposed) if it tells anything new."""
        self._check_pass(header, 1)
        index, sections = self.index(header.pass_number), self.setup.sections
        sent = min(header.sent, sections[-1].end)
        exposed = min(max(sent, header.exposed or 0), sections[-1].end)
        own = next(section for section in sections if exposed <= section.end)
        # An extension's sender that has sent nothing names the end of the section before.
        not_its_own = own is not sections[-1] and sent == own.end and index.end_of(own)
        if (sent, exposed) in index.ends or index.stored[own.start : own.end].all() or not_its_own:
            return None
        if exposed < index.sent_through(own):  # not from the sender that knows how far it went
            return None if index.end_of(own) else (sent, max(own.budget_end, exposed))
        return sent, exposed

    def store_end(self, pass_number: int, sent: int, exposed: int) -> None:
        opened = self._pass(pass_number)
        opened.index.add(opened.journal.append_end(sent, exposed))
        self.current_pass = max(self.current_pass, pass_number)

    def reject(self, error: BadMessageError) -> None:
        self.rejected += error.frames
        self.note(error)

    def note(self, error: BadMessageError) -> None:
        self.faults[error.fault] += error.frames
        if error.fault not in self.fault_notes:
            self.fault_notes[error.fault] = str(error)
            log_for(self.setup.id).warning("%s message: %s", error.fault, error)

    def sync(self) -> None:
        if self.must_recount:
            self.recount()
        self._sync_journals()

    def _sync_journals(self) -> None:
        try:
            for opened in self._open.values():
                for journal in opened.journals:
                    journal.sync()
        except OSError:  # what was not synced is gone, so the indices and counts are wrong
            self.close()
            self.must_recount = True
            raise

    def close(self) -> None:
        while self._open:
            for journal in self._open.popitem()[1].journals:
                journal.close()

    def _check_pass(self, header: FramesHeader | EndHeader, frames: int) -> None:
        last = self.current_pass + MOST_PASSES_AHEAD
        if self.setup.passes is not None:
            last = min(last, self.setup.passes - 1)
        if header.pass_number > last:
            detail = f"pass {header.pass_number} is beyond the last one expected, {last}"
            raise BadMessageError("out-of-plan", detail, header.acquisition, frames)

    def _pass(self, number: int) -> _OpenPass:
        if number not in self._open:
            if not self._folder.scan_list(number).exists():
                write_scan_list(self._folder.scan_list(number), self._lists[number])
            self._open_pass(self.read_index(number))
        return self._open[number]

    def _open_pass(self, index: PassIndex) -> None:
        if len(self._open) >= _OPEN_PASSES:
            self._sync_journals()
            oldest = next(other for other in self._open if other != self.current_pass)
            for journal in self._open.pop(oldest).journals:
                journal.close()
        self._open[index.number] = _OpenPass(index, JournalWriter(index.path, self._frame_shape))
