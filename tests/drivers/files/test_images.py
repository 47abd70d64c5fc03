import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from sparse4d import InputError
from sparse4d.drivers._files import read_image, read_reference
from tests.drivers.files.writers import counts

SMALL = counts(5, 7, dtype=np.uint8)
DEEP = SMALL * np.uint16(300)


@pytest.mark.parametrize(
    ("name", "expected", "save"),
    [
        ("a.npy", DEEP, lambda path: np.save(path, np.asfortranarray(DEEP.astype(">u2")))),
        ("mask.npy", SMALL > 99, lambda path: np.save(path, SMALL[None] > 99)),
        ("a.npz", DEEP, lambda path: np.savez_compressed(path, image=DEEP, step=1)),
        ("a.TIF", DEEP / 7, lambda path: tifffile.imwrite(path, DEEP / 7, byteorder=">")),
        ("one.tif", DEEP, lambda path: tifffile.imwrite(path, DEEP[None])),
        ("lzw.tif", DEEP, lambda path: Image.fromarray(DEEP).save(path, compression="tiff_lzw")),
        ("rgb.tif", SMALL, lambda path: Image.fromarray(SMALL).convert("RGB").save(path)),
        ("deep.png", DEEP, lambda path: Image.fromarray(DEEP).save(path)),
        ("rgba.png", SMALL, lambda path: Image.fromarray(SMALL).convert("RGBA").save(path)),
        ("palette.png", SMALL, lambda path: Image.fromarray(SMALL).convert("P").save(path)),
        ("mask.png", SMALL > 99, lambda path: Image.fromarray(SMALL > 99).save(path)),
    ],
)
def test_values_and_type_are_kept(tmp_path, name, expected, save):
    save(tmp_path / name)
    image = read_image(tmp_path / name)
    assert_array_equal(image, expected, strict=True)


@pytest.mark.parametrize(
    ("name", "save", "message"),
    [
        ("a.png", lambda path: Image.new("RGB", (3, 3), "red").save(path), "found colours"),
        ("a.png", lambda path: Image.new("1", (5000, 2)).save(path), "at most 4096"),
        ("a.jpg", lambda path: Image.new("L", (3, 3)).save(path), "TIFF or PNG, found"),
        ("a.tif", lambda path: tifffile.imwrite(path, counts(6, 5, 7)), r"shape \(6, 5, 7\)"),
        ("a.tif", lambda path: path.write_bytes(b"II*\0\x08\0\0\0\xff"), "expected an image"),
        ("a.npy", lambda path: np.save(path, [[1j]]), "found complex128"),
    ],
)
def test_what_is_no_grey_image_is_refused(tmp_path, name, save, message):
    save(tmp_path / name)
    with pytest.raises(InputError, match=message):
        read_image(tmp_path / name)


def test_references_are_finite_floats(tmp_path):
    np.save(tmp_path / "a.npy", DEEP)
    assert_array_equal(read_reference(tmp_path / "a.npy"), DEEP.astype(np.float32), strict=True)
    np.save(tmp_path / "a.npy", [[1, np.nan], [1e300, 2]])
    with pytest.raises(InputError, match="found 2 that are not"):
        read_reference(tmp_path / "a.npy")
