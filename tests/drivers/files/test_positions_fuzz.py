from hypothesis import given
from hypothesis import strategies as st

from sparse4d import InputError
from sparse4d.drivers._files.positions import parse_positions

PIECES = [
    *"0179.,;:|\t \n\r\"'#-+e[]{}()\0\x85²٣",
    "row",
    "col",
    "x",
    "y",
    "nm",
    "1e999",
    "9" * 5000,
]
orders = st.sampled_from([None, "row,col", "x,y"])
noise = st.lists(st.sampled_from(PIECES), max_size=40).map("".join)
starts = st.sampled_from(["", "row,col\n", "x y\n1 2\n", '{"positions": [[', "\ufeff"])


def reads_or_refuses(content, order):
    try:
        positions = parse_positions(content, order)
    except InputError as error:
        assert len(str(error).splitlines()) == 1
        assert len(str(error)) < 500
    else:
        assert positions.shape[1:] == (2,)
        assert 0 <= positions.min() <= positions.max() < 4096


@given(st.binary(max_size=200), orders)
def test_any_bytes(content, order):
    reads_or_refuses(content, order)


@given(starts, noise, st.sampled_from(["utf-8", "utf-16", "utf-16-be"]), orders)
def test_any_text(start, text, encoding, order):
    reads_or_refuses((start + text).encode(encoding), order)


@given(
    positions=st.lists(st.lists(st.integers(0, 4095), min_size=2, max_size=2), min_size=1),
    separator=st.sampled_from([",", ", ", ";", "\t", " ", "   ", " | "]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    number=st.sampled_from(["{}", "{:.1f}", '"{}"', "{:e}", "{:05}"]),
    title=st.sampled_from(["", "Run 7", "Y5Si3, 100 kV", "256 256", "# 1,2"]),
    header=st.sampled_from([("row", "col"), ("X", "Y"), ("y", "x"), ("Column", "Row")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
)
def test_every_spelling_gives_the_same_list(
    positions, separator, newline, number, title, header, encoding
):
    step = 1 if header[0] in ("row", "y") else -1
    lines = [separator.join(map(number.format, pair[::step])) for pair in positions]
    text = newline.join([title, separator.join(header), *lines])
    assert parse_positions(text.encode(encoding)).tolist() == positions
