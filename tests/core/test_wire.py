import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparse4d._wire import BadMessageError, frames_message, parse_frames, parse_header

HEADER = {"v": 1, "type": "frames", "acquisition": "a", "first": 4, "count": 1}
HEADER |= {"shape": [1, 2], "dtype": "<u2"}

json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=4,
)


def parsed(header, *parts):
    found = parse_header(header if isinstance(header, bytes) else json.dumps(header).encode())
    return parse_frames(found, parts) if found.type == "frames" else None


def test_the_documented_message():
    assert parsed(HEADER, b"\x01\x00\x00\x01").tolist() == [[[1, 256]]]
    assert parsed(HEADER | {"dtype": ">u2"}, b"\x01\x00\x00\x01").tolist() == [[[256, 1]]]
    with_bom = b"\xef\xbb\xbf" + json.dumps(HEADER | {"note": "mine"}).encode()
    assert parsed(with_bom, b"\x01\x00\x02\x00").tolist() == [[[1, 2]]]


@pytest.mark.parametrize("dtype", ["u1", "<u2", ">u4", "<i8", "<f4", ">f8"])
def test_round_trip_of_an_array_in_any_layout(dtype):
    frames = np.arange(60).astype(dtype).reshape(5, 4, 3).T
    np.testing.assert_array_equal(parsed(*frames_message("a", 0, frames)), frames)


@pytest.mark.parametrize(
    ("header", "parts", "fault"),
    [
        (b"\xff", [], "unparsable"),
        (b"[" * 4000, [], "unparsable"),
        (b" " * 5000, [], "oversized"),
        (HEADER | {"v": 2}, [bytes(4)], "unparsable"),
        (HEADER | {"dtype": "O"}, [bytes(4)], "unparsable"),
        (HEADER | {"dtype": "u2"}, [bytes(4)], "unparsable"),
        (HEADER | {"acquisition": "../a"}, [bytes(4)], "unparsable"),
        (HEADER | {"count": 2**30}, [bytes(4)], "oversized"),
        (HEADER, [bytes(3)], "misshapen"),
        (HEADER, [bytes(2), bytes(2)], "misshapen"),
        (HEADER, [], "misshapen"),
    ],
)
def test_each_fault_is_named(header, parts, fault):
    with pytest.raises(BadMessageError) as refusal:
        parsed(header, *parts)
    assert refusal.value.fault == fault


@given(
    st.dictionaries(st.sampled_from([*HEADER, "pass", "sent"]), json_values, max_size=2),
    st.tuples(st.integers(0, 120), st.integers(0, 3), st.binary(max_size=3)) | st.none(),
    st.lists(st.binary(max_size=8) | st.just(bytes(4)), max_size=2),
)
def test_fuzzed_messages_are_refused_or_read_exactly(changes, splice, parts):
    header = json.dumps(HEADER | changes).encode()
    if splice:
        at, cut, inserted = splice
        header = header[:at] + inserted + header[at + cut :]
    try:
        frames = parsed(header, *parts)
    except BadMessageError:
        return
    assert frames is None or [frames.tobytes()] == parts
