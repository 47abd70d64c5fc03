"""Single images: what `inpaint` takes, and dark and gain references."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d._model import MAX_SIDE
from sparse4d.drivers._files.errors import reading, require_file
from sparse4d.drivers._files.numpy_files import members, read_member, read_small
from sparse4d.drivers._files.units import nanometres


def read_image(path: Path) -> NDArray[Any]:
    """Return a .npy, .npz, TIFF or PNG image as a 2D array of its own type."""
    path = Path(path)
    require_file(path)
    with reading(path, "an image"):
        with path.open("rb") as file:
            start = file.read(8)
        for marks, read in _READERS:
            if start.startswith(marks):
                image = read(path)
                break
        else:
            raise InputError(
                f"expected .npy, .npz, TIFF or PNG, found a file that starts with {start!r}; "
                "save it as one of those"
            )
        image = image.squeeze() if image.ndim > 2 else image
        _check_shape(image.shape)
        if image.dtype.kind not in "buif":
            raise InputError(f"expected real numbers, found {image.dtype.name}; check the file")
        return image.astype(image.dtype.newbyteorder("="), copy=False)


def read_reference(path: Path) -> NDArray[np.float32]:
    """Return a dark or gain reference."""
    with np.errstate(over="ignore"):
        reference = read_image(path).astype(np.float32)
    if bad := int((~np.isfinite(reference)).sum()):
        raise InputError(
            f"{Path(path).name}: expected finite values, found {bad:,} that are not; replace them"
        )
    return reference


def read_pixel_nm(path: Path) -> float | None:
    """Return the size of the square pixels of a TIFF that ImageJ has calibrated."""
    import tifffile

    try:
        with tifffile.TiffFile(path, is_ome=False) as file:
            unit = (file.imagej_metadata or {})["unit"]
            across, down = file.pages.first.resolution
        size_nm = nanometres(1 / across, unit.encode().decode("unicode_escape"))  # as it writes µ
    except Exception:  # any other file, which `read_image` judges
        return None
    return size_nm if size_nm > 0 and across == down else None


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or not all(0 < side <= MAX_SIDE for side in shape):
        raise InputError(
            f"expected one image of at most {MAX_SIDE}x{MAX_SIDE}, found the shape {shape}; "
            "save a single plane"
        )


def _npy(path: Path) -> NDArray[Any]:
    with path.open("rb") as file:
        return read_small(file)


def _npz(path: Path) -> NDArray[Any]:
    with zipfile.ZipFile(path) as archive:
        names = [name for name, header in members(archive).items() if len(header.shape) == 2]
        if len(names) != 1:
            raise InputError(f"expected one 2D array, found {len(names)}; save it alone")
        return read_member(archive, names[0])


def _tiff(path: Path) -> NDArray[Any]:
    import tifffile

    with tifffile.TiffFile(path, is_ome=False) as file:  # OME metadata can name other files
        series = file.series[0]
        sides = [n for n, axis in zip(series.shape, series.axes, strict=True) if axis != "S"]
        _check_shape(tuple(n for n in sides if n > 1 or len(sides) == 2))
        try:
            image = series.asarray()
        except (ValueError, ImportError):
            return _picture(path)  # Pillow knows LZW, for which tifffile needs another package
        return (
            _grey(np.moveaxis(image, series.axes.index("S"), -1)) if "S" in series.axes else image
        )


def _picture(path: Path) -> NDArray[Any]:
    from PIL import Image

    with Image.open(path, formats=("PNG", "TIFF")) as picture:
        _check_shape(picture.size[::-1])
        image = np.array(picture.convert("RGBA") if picture.mode in ("P", "PA") else picture)
    return _grey(image) if image.ndim == 3 else image


def _grey(image: NDArray[Any]) -> NDArray[Any]:
    colours = image[..., :3] if image.shape[-1] >= 3 else image[..., :1]
    if (colours != colours[..., :1]).any():
        raise InputError("expected a grey image, found colours; save the values themselves")
    return np.ascontiguousarray(image[..., 0])


_READERS = (
    ((b"\x93NUMPY",), _npy),
    ((b"PK",), _npz),
    ((b"II", b"MM"), _tiff),
    ((b"\x89PNG",), _picture),
)
