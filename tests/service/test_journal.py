import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparse4d import InputError
from sparse4d.service._store.journal import PIXEL_TYPES, JournalFrames, JournalWriter, read_entries

SHAPE = (3, 5)
FRAMES = np.random.default_rng(0).integers(0, 2**16, (12, *SHAPE), np.uint16)


def write(path, batches):
    writer = JournalWriter(path, SHAPE)
    entries = [writer.append_frames(first, frames) for first, frames in batches]
    writer.sync()
    writer.close()
    return entries


def read(path):
    """The plain twin of `JournalFrames`."""
    content = path.read_bytes()
    return {
        entry.first: np.frombuffer(content[entry.offset : entry.stop], entry.kind).tolist()
        for entry in read_entries(path, SHAPE)
    }


@pytest.fixture(scope="module")
def journal(tmp_path_factory):
    path = tmp_path_factory.mktemp("journal") / "frames.journal"
    entries = write(path, [(first, FRAMES[first : first + 3]) for first in (6, 0, 9, 3)])
    return path, path.read_bytes(), entries, read(path)


def test_a_cut_at_any_byte_costs_only_the_torn_record_and_appending_goes_on(journal, tmp_path):
    _, content, entries, whole = journal
    path = tmp_path / "frames.journal"
    for size in range(28, len(content), 5):
        path.write_bytes(content[:size])
        write(path, [(20, FRAMES[:3])])
        kept = {entry.first: whole[entry.first] for entry in entries if entry.stop <= size}
        assert read(path) == kept | {20: FRAMES[:3].ravel().tolist()}


@given(st.integers(0, 500), st.binary(min_size=1, max_size=40), st.booleans())
def test_fuzzed_journals_give_every_intact_record_and_no_other(journal, at, noise, inserted):
    path, content, entries, whole = journal
    damaged = content[:at] + noise + content[at + (0 if inserted else len(noise)) :]
    path.write_bytes(damaged)
    try:
        found = read(path)
    except InputError:
        assert at < 28
        return
    intact = [
        entry.first for entry in entries if content[entry.offset - 24 : entry.stop] in damaged
    ]
    assert found == {first: whole[first] for first in intact}


def test_frames_of_mixed_types_read_back_in_any_order(tmp_path):
    path, kinds = tmp_path / "frames.journal", ["<u2", ">u2", "<u4", "<u2"]
    batches = [(3 * n, FRAMES[3 * n : 3 * n + 3].astype(kind)) for n, kind in enumerate(kinds)]
    entries = write(path, batches)
    offsets = np.concatenate([np.linspace(e.offset, e.stop, 3, False, dtype=int) for e in entries])
    types = np.repeat([PIXEL_TYPES.index(kind) for kind in kinds], 3).astype(np.uint8)
    order = np.array([0, 1, 2, 3, 4, 11, 7, 8, 9, 5])
    frames = JournalFrames(path, SHAPE, offsets[order], types[order])
    np.testing.assert_array_equal(frames[1:], FRAMES[order][1:])
    assert frames.dtype == np.uint32


def test_a_newer_format_is_refused_by_name(tmp_path):
    path = tmp_path / "frames.journal"
    path.write_bytes(b"sparse4d journal" + struct.pack("<III", 2, *SHAPE))
    with pytest.raises(InputError, match=r"format version 2.*upgrade"):
        read(path)
