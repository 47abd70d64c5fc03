import json

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sparse4d._api import Missing
from sparse4d.client._outbox import Outbox

FRAMES = np.arange(40 * 6, dtype=np.uint16).reshape(40, 2, 3)


def send_all(outbox, now):
    outbox.close_batch()
    sent = list(outbox.waiting)
    for _ in sent:
        outbox.mark_sent(now)
    return sent


def runs(messages):
    headers = (json.loads(message.parts[0]) for message in messages)
    return [(header["first"], header["count"]) for header in headers]


def test_neighbouring_frames_share_a_message_and_a_jump_starts_another():
    outbox = Outbox("a", 0)
    for index in (0, 1, 2, 7, 8):
        outbox.add(index, FRAMES[index : index + 1], now=0)
    sent = send_all(outbox, 0)
    assert runs(sent) == [(0, 3), (7, 2)]
    assert sent[0].parts[1] == FRAMES[:3].tobytes()


def test_a_message_that_was_overtaken_goes_again():
    outbox = Outbox("a", 0)
    for first in (0, 4, 8):
        outbox.add(first, FRAMES[first : first + 4], now=first)
        send_all(outbox, now=first)
    outbox.confirm(Missing(ranges=[(0, 4), (8, 40)], stored_through=0), first=0, asked_at=20)
    assert (runs(outbox.waiting), runs(outbox.in_flight)) == ([(0, 4)], [(8, 4)])


@given(st.lists(st.booleans(), min_size=40, max_size=40), st.integers(1, 7), st.integers(1, 20))
def test_a_frame_is_released_only_once_it_is_known_to_be_stored(stored, batch, most_ranges):
    outbox = Outbox("a", 0)
    for first in range(0, 40, batch):
        outbox.add(first, FRAMES[first : first + batch], now=0)
        send_all(outbox, now=0)
    gaps = [(index, index + 1) for index in range(40) if not stored[index]]
    truncated = len(gaps) > most_ranges
    outbox.confirm(Missing(ranges=gaps[:most_ranges], stored_through=0, truncated=truncated), 0, 0)
    held = {first + i for first, frames in outbox.unconfirmed() for i in range(len(frames))}
    assert held >= {start for start, _ in gaps}
    assert (outbox.held_bytes == 0) == all(stored)
