import io

import numpy as np
import pytest

from sparse4d import InputError, Plan
from sparse4d.drivers._files import read_positions
from sparse4d.drivers._files.positions import parse_positions
from sparse4d.service._outputs.scan_list import export_positions

EXPECTED = [[0, 12], [7, 3]]


@pytest.mark.parametrize(
    "text",
    [
        "row,col\n0,12\n7,3",
        "X;Y\r\n12;0\r\n3;7\r\n",
        "y\tx\r0\t12\r7\t3\r",
        "  Row   Column\n   0   12\n   7    3\n",
        "col|row\n12|0\n3|7\n",
        "row,\tcol\n0,\t12\n7,\t3\n",
        "Scan 3 of 5, 21.12.2026\n\nrow,col\n\n0,12\n,\n7,3\n\n",
        "2026,12\nrow,col\n0,12\n7,3\n",
        "2026;Probenhalter B\nrow;col\n0;12\n7;3\n",
        "x y positions\nrow col\n0 12\n7 3\n",
        "sep=;\nrow;col;;\n0,0;12,0;;\n7,0;3,0;;\n",
        '"row","col"\n"0","12"\n"7", "3"\n',
        "# made by numpy\n# row,col\n0.000000e+00 1.200000e+01\n# half-way\n7.0e+00 3.0e+00\n",
        ',x,y,note\n0,12,0,\n1,3,7,"a, b"\n',
        "index\tScanX\tScanY\n0\t12\t0\n1\t3\t7\n",
        "\tx\ty\n0\t12\t0\n1\t3\t7\n",
        "x (px) y (px)\n12 0\n3 7\n",
        "x,y\npx,px\n12,0\n3,7\n",
        "x_nm,y_nm,row,col\n0.5,0.25,0,12\n0.1,0.2,7,3\n",
        "row,col\n(0, 12)\n(7, 3)\n",
        '{"columns": ["x", "y"], "positions": [[12, 0], [3, 7]]}',
    ],
)
def test_text_as_people_save_it(text):
    assert parse_positions(text.encode()).tolist() == EXPECTED


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(tmp_path, encoding):
    (tmp_path / "p.txt").write_text("Probe Å\nrow,col\n0,12\n7,3\n", encoding)
    assert read_positions(tmp_path / "p.txt").tolist() == EXPECTED


def test_without_a_header_the_axis_order_is_asked_for():
    with pytest.raises(InputError, match="--axis-order"):
        parse_positions(b"a title\n0,12\n7,3\n")
    assert parse_positions(b"a title\n0,12\n7,3\n", "row,col").tolist() == EXPECTED
    assert parse_positions(b"[[12, 0], [3, 7]]", "x,y").tolist() == EXPECTED
    with pytest.raises(InputError, match="contradicts"):
        parse_positions(b"row,col\n0,12\n", "x,y")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("row,col\n", "found none"),
        ("row,col\n0,1\n2\n", "2 values on line 3, found 1"),
        ("row,col\n0,1,5\n", "2 values on line 2, found 3"),
        ("row,col\n0,1\n,4\n", "on line 3"),
        ("row,col\nnan,nan\n0,1\n", "on line 2"),
        ("row,col\n0,1\n-1,4\n", "line 3, found '-1'"),
        ("row,col\n0.5,1\n", "line 2, found '0.5'"),
        ("row,col\n4096,1\n", "from 0 to 4095"),
        ("row,col\n0,1\nx,y\n0,1\n", "line 3, found 'x'"),
        ("row;col\n1.000;12\n", "ones or thousands"),
        ("x_nm,y_nm\n0,1\n", "positions in nm"),
        ("x,y\nnm,nm\n0,1\n", "positions in nm"),
        ("x,y,x\n0,1,2\n", "twice"),
        ("1,2,3\n", "no header says which are the position"),
        ("1,O\n2,3\n", "on line 1"),
        ("1O,2\n2,3\n", "on line 1"),
        ("row,col\n#REF!,1\n2,3\n", "line 2, found '#REF!'"),
        ("row;col\n2;3\n#N/A;#N/A\n", "line 3, found '#N/A'"),
        ('{"positions": [[0, 1],]}', "expected JSON"),
        ("PK\x03\x04", "save it as CSV"),
    ],
)
def test_what_is_unclear_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse_positions(text.encode(), "row,col" if text[0] == "1" else None)


def test_notes_around_the_table_are_passed_over():
    text = "```csv\nDwell,2\nSeed,7\nrow,col\n0,12\n#CHECK! the next\n7,3\n```\n"
    assert parse_positions(text.encode()).tolist() == EXPECTED


@pytest.mark.parametrize("kind", ["csv", "json"])
def test_our_own_exports_come_back_or_are_refused(kind):
    plan = Plan(scan={"shape": (8, 16)}, optics={"scan_step_nm": 2})

    def read_back(form):
        return parse_positions(export_positions(np.int32(EXPECTED), plan, form, kind)).tolist()

    assert read_back("row-col") == read_back("x-y") == EXPECTED
    for form in ("nm", "fraction"):
        with pytest.raises(InputError, match=f"positions in {form}"):
            read_back(form)
    with pytest.raises(InputError):
        read_back("mask")


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def test_arrays():
    assert parse_positions(npy(np.array(EXPECTED, ">f8"))).tolist() == EXPECTED
    assert parse_positions(npy([[12, 0], [3, 7]]), "x,y").tolist() == EXPECTED
    named = np.array([(12, 0), (3, 7)], [("x", "i4"), ("y", "i4")])
    assert parse_positions(npy(named)).tolist() == EXPECTED
    for array in (np.ones((2, 5)), np.ones((4, 2), bool), [[0, np.nan]], [[2**32, 0]], [[0, {}]]):
        with pytest.raises(InputError, match="expected"):
            parse_positions(npy(array))


@pytest.mark.parametrize(
    "saved",
    [
        b'```json\n// mine\n{"columns": ["row", "col"], "positions": [[0, 12], [7, 3]]}\n```',
        "row\u202fcol\n\u200e0\u200312\n7\xa03".encode(),
        "row\xa0col\n0\xa012\n7\xa03".encode("cp1252"),
    ],
)
def test_a_list_copied_from_a_page(tmp_path, saved):
    (tmp_path / "a.txt").write_bytes(saved)
    assert read_positions(tmp_path / "a.txt").tolist() == [[0, 12], [7, 3]]
