"""Whatever a camera sends, its parser gives a frame of the right shape or a DetectorError."""

import tracemalloc
from contextlib import contextmanager, suppress

import cbor2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparse4d.drivers import DetectorError
from sparse4d.drivers._dectris import compression
from sparse4d.drivers._dectris.messages import Image, StreamV1, StreamV2
from sparse4d.drivers._merlin import protocol
from sparse4d.drivers._series import BadFrameError
from tests.drivers.vendors.dectris_stand_in import as_json, hdf5_chunk, v1_image, v2_image
from tests.drivers.vendors.merlin_stand_in import frame_body, message

PIXELS = (np.arange(7 * 9).reshape(7, 9) // 5).astype("<u2")
MOST_BYTES = 4 * 2**20
PACKINGS = ("bslz4", "lz4", "none")
V1 = [v1_image(1, 2, PIXELS, packing) for packing in PACKINGS]
V2 = [v2_image(1, 2, PIXELS, packing)[0] for packing in PACKINGS]
CHUNKS = [hdf5_chunk(PIXELS, algorithm, 16) for algorithm in PACKINGS[:2]]
MERLIN = message(frame_body(2, PIXELS))
# Lengths that claim gigabytes, in each of the protocols' spellings.
HUGE = [b"\x7f\xff\xff\xf0", b"\x5b\0\0\0\x10\0\0\0\0", b"\x9a\x7f\xff\xff\xff", b"9" * 10]
HUGE += [b"\x7a\x7f\xff\xff\xff", b"\xba\x7f\xff\xff\xff", b"\x81" * 500, b"[" * 5000]

scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4)
json_values = st.recursive(scalars, lambda inner: st.lists(inner, max_size=3), max_leaves=4)
cbor_values = st.recursive(
    scalars | st.binary(max_size=20) | st.sampled_from(["bslz4", "lz4", *CHUNKS]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.text(max_size=2) | st.integers(), inner, max_size=2)
        | st.builds(cbor2.CBORTag, st.integers(0, 70) | st.sampled_from([56500, 55799]), inner)
    ),
    max_leaves=6,
)


@st.composite
def damaged(draw, originals):
    data = bytearray(draw(st.sampled_from(originals)))
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(data)))
        patch = draw(st.binary(max_size=4) | st.sampled_from(HUGE))
        data[at : at + draw(st.sampled_from([0, len(patch), len(data)]))] = patch
    return bytes(data)


@contextmanager
def little_memory():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < MOST_BYTES
    finally:
        tracemalloc.stop()


def read_dectris(parser, parts):
    frames = []
    with little_memory():
        for part in parts:
            with suppress(BadFrameError):
                if isinstance(parsed := parser.parse(part), Image):
                    frames.append(parsed.pixels(PIXELS.shape, None))
    assert all(frame.shape == PIXELS.shape for frame in frames)
    return frames


def read_merlin(stream, piece):
    splitter, frames = protocol.Splitter(2000), []
    with little_memory():
        for start in range(0, len(stream), piece):
            splitter.feed(stream[start : start + piece])
            for _ in range(len(stream)):
                with suppress(BadFrameError):
                    if (body := splitter.pop()) is None:
                        break
                    frames.append(protocol.parse_frame(body))
            else:
                pytest.fail("the splitter makes no progress")
    return frames


def assert_v1_recovers(parts):
    frames = read_dectris(StreamV1(), [*parts, *V1[0]])
    np.testing.assert_array_equal(frames[-1], PIXELS)


@given(st.data(), st.sampled_from(V1), st.integers(0, 3))
def test_stream_v1_reads_on_after_a_damaged_part(data, parts, index):
    assert_v1_recovers([*parts[:index], data.draw(damaged([parts[index]])), *parts[index + 1 :]])


@given(st.sampled_from(["htype", "series", "frame", "shape", "type", "encoding"]), json_values)
def test_stream_v1_takes_any_value_in_any_field(name, value):
    header = {"htype": "dimage-1.0", "series": 1, "frame": 2}
    layout = {"htype": "dimage_d-1.0", "shape": [9, 7], "type": "uint16", "encoding": "bs16-lz4<"}
    changed = [as_json(**fields | {name: value}) for fields in (header, layout)]
    assert_v1_recovers([*changed, *V1[0][2:]])


@given(damaged(V2) | st.binary())
def test_stream_v2_reads_on_after_a_damaged_message(part):
    np.testing.assert_array_equal(read_dectris(StreamV2(), [part, V2[0]])[-1], PIXELS)


@given(st.integers(0, 9), cbor_values)
def test_stream_v2_takes_any_value_at_any_depth(place, value):
    def slot(number, usual):
        return value if number == place else usual

    packed = [slot(0, "bslz4"), slot(1, 2), slot(2, CHUNKS[0])]
    typed = slot(3, cbor2.CBORTag(69, slot(4, cbor2.CBORTag(56500, packed))))
    array = slot(5, cbor2.CBORTag(40, [slot(6, [7, 9]), typed]))
    fields = {"type": slot(7, "image"), "series_id": 1, "image_id": slot(8, 2)}
    part = cbor2.dumps(fields | {"data": slot(9, {"threshold_1": array})})
    np.testing.assert_array_equal(read_dectris(StreamV2(), [part, V2[0]])[-1], PIXELS)


@given(damaged(CHUNKS), st.sampled_from([-1, 0, 1, 2, 3, 4, 2**40]))
def test_damaged_compression_gives_the_stated_size_or_an_error(packed, element_bytes):
    size = PIXELS.nbytes
    with little_memory():
        with suppress(BadFrameError):
            assert len(compression.inflate_bslz4(packed, size, element_bytes)) == size
        with suppress(BadFrameError):
            assert len(compression.inflate_framed_lz4(packed, size)) == size
        with suppress(BadFrameError):
            assert len(compression.inflate_lz4(packed[16:], size)) == size


@pytest.mark.parametrize("claim", HUGE, ids=range(len(HUGE)))
def test_a_huge_claim_at_any_offset_allocates_nothing(claim):
    parts = [V2[0][:at] + claim + V2[0][at + len(claim) :] for at in range(len(V2[0]))]
    np.testing.assert_array_equal(read_dectris(StreamV2(), [*parts, V2[0]])[-1], PIXELS)


@given(damaged([MERLIN]) | st.binary(), st.integers(1, 3000))
def test_merlins_stream_is_found_again_after_damage(noise, piece):
    # A wrong length may swallow as much as the longest message allowed.
    number, pixels = read_merlin(noise + 6 * MERLIN, piece)[-1]
    assert number == 2
    np.testing.assert_array_equal(pixels, PIXELS)


@given(damaged([MERLIN[15:60] + MERLIN[-126:], MERLIN[15:]]))
def test_a_merlin_frame_never_holds_more_than_was_sent(body):
    with little_memory(), suppress(BadFrameError):
        assert 0 < protocol.parse_frame(body)[1].nbytes < len(body)


@given(damaged([b"GET,IMAGEX,256,0"]))
def test_a_merlin_reply_is_a_success_only_with_code_zero(body):
    with suppress(DetectorError):
        if protocol.parse_reply("GET,IMAGEX", body).refusal is None:
            assert body.decode("latin-1").rsplit(",", 1)[1].strip() == "0"
