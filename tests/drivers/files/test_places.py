"""Regions and lists to play, in the forms in which people type and save them."""

import io
import json

import numpy as np
import pytest

from sparse4d import InputError
from sparse4d.drivers._files.places import MAX_BYTES, parse_own_positions, parse_polygons

FIRST, SECOND = ((1, 2), (1, 9.5), (8, 9), (8, 2)), ((20, -3), (20, 30), (31, 30))
BOTH = FIRST, SECOND


def lines(polygon, form="{0},{1}"):
    return "".join(form.format(*corner) + "\n" for corner in polygon)


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


NUMBERED = "polygon,row,col\n" + lines(FIRST, "1,{0},{1}") + lines(SECOND, "2,{0},{1}")
NAPARI = "index,shape-type,vertex-index,axis-0,axis-1\n" + "".join(
    f"{index},polygon,{vertex},{row},{column}\n"
    for index, polygon in enumerate(BOTH)
    for vertex, (row, column) in enumerate(polygon)
)


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(BOTH),
        json.dumps({"Region": BOTH, "avoid": [SECOND]}, indent=1),
        json.dumps({"columns": ["x", "y"], "polygons": [[c[::-1] for c in p] for p in BOTH]}),
        json.dumps([[{"x": x, "y": y} for y, x in polygon] for polygon in BOTH]),
        f"# two grains\nregion = [{list(FIRST)},\n {list(SECOND)},]\n".replace("-", "−"),
        NUMBERED,
        NUMBERED.replace(",", ";").replace(".", ",").replace("\n", "\r\n;;\r\n"),
        "Name\tX\tY\n" + lines(FIRST, "\t{1}\t{0}") + "grain\t-3\t20\n\t30\t20\n\t30\t31\n",
        NAPARI,
        "Grains\nrow,col\n" + lines(FIRST) + "\n" + lines(SECOND) + "\n",
        "x y\n" + lines(FIRST, "{1} {0}") + "# the other\n" + lines(SECOND, "{1} {0}"),
        "row,col\n" + lines(FIRST) + "row,col\n" + lines(SECOND),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_polygons_read_alike(text, encoding):
    assert parse_polygons(text.encode(encoding)) == BOTH


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(FIRST).encode(),
        npy(np.array(FIRST)),
        ("row,col\r\r\n" + lines(FIRST).replace("\n", "\r\r\n")).encode(),
        ("row,col\n" + lines(FIRST[:1]) + "\n" + lines(FIRST[1:])).encode(),
        b"id,row,col\n1,1,2\n2,1,9.5\n3,8,9\n4,8,2\n",
    ],
)
def test_one_polygon_reads_alike(content):
    assert parse_polygons(content) == (FIRST,)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lines(FIRST), "no header says which value is the row"),
        ("x (nm),y (nm)\n" + lines(FIRST), "positions in nm"),
        ("row,col\n0,0\n0,9\n5,12\n\n9,9\n9,0\n5,-3\n", "gap before line 6 may or may not"),
        ("row,col\n0,0\n0,9\n9,0\n9,9\n", "from line 2: two of its sides cross"),
        ("row,col\n0,0\n9,9\n", "three different corners"),
        ("row,col\n0,0\n0,9\n9,o\n", "a number on line 4"),
        ("row;col\n0;0\n0;1.024\n900;9\n", "1.024 on line 3 could be ones or thousands"),
        ("row;col\n0,5;0\n0;1.024\n900;9\n", "1.024 on line 3 could be ones or thousands"),
        (NAPARI.replace("1,polygon", "1,ellipse"), "line 6 is of the type ellipse"),
        ("[[[0, 0], [0, 9,5], [9, 9]]]", "place 2 of polygon 1"),
        ("[[[0, 0], [0, true], [9, 9]]]", "place 2 of polygon 1"),
        ("[[[0, 0],\n[0, 9],\n[9, 9]]", "on line 3"),
        (json.dumps({"avoid": BOTH}), 'the key "region"'),
        ("[]", "found none"),
        pytest.param("row,col\n" + "1,2\n" * 20_000, "10,000 corners", id="corners"),
        pytest.param(" " * (MAX_BYTES + 1), "limit of 4 MiB", id="bytes"),
    ],
)
def test_a_doubtful_region_is_refused_with_its_place(text, message):
    with pytest.raises(InputError, match=message):
        parse_polygons(text.encode())


@pytest.mark.parametrize(
    "content",
    [
        b"Sites\nx;y\n4;3\n\n0;7\n",
        b"[[3, 4], [7, 0]]",
        b"[(3, 4), (7.0, 0),]",
        b'{"columns": ["x", "y"], "positions": [[4, 3], [0, 7]]}',
        npy(np.array([[3, 4], [7, 0]], ">u2")),
    ],
)
def test_own_positions_read_alike(content):
    assert parse_own_positions(content).positions == ((3, 4), (7, 0))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# sites\nrow,col\n3,4\n\n7,0\n3,4\n", r"line 6 repeats \(3, 4\) of line 3"),
        ("[[3, 4], [7, 0], [3, 4]]", r"position 3 repeats \(3, 4\) of position 1"),
        ("row,col\n3,4\n-1,0\n", "on line 3"),
        ("row,col\n3,4.5\n", "on line 2"),
        pytest.param("row,col\n" + "1,2\n" * 65_537, "the limit is 65,536", id="many"),
    ],
)
def test_a_faulty_list_is_refused_with_its_line(text, message):
    with pytest.raises(InputError, match=message):
        parse_own_positions(text.encode())
