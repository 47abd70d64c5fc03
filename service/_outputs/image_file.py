"""One image in the format that its file name asks for."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d.service._outputs.atomic import publish_bytes
from sparse4d.service._outputs.png import encode_png, image_png
from sparse4d.service._outputs.record import record_json
from sparse4d.service._outputs.tiff import encode_tiff

_SUFFIXES = (".npy", ".tif", ".tiff", ".png")


def check_image_name(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path.name} must end in one of {', '.join(_SUFFIXES)}; rename it")


def write_image(
    path: Path,
    array: NDArray[Any],
    provenance: Mapping[str, Any],
    *,
    source_dtype: np.dtype[Any] | None = None,
    pixel_nm: float | None = None,
) -> None:
    """.npy and TIFF keep the values. So does a PNG, rounded, if its source had 8 or 16 bits."""
    check_image_name(path)
    record = record_json(None, provenance)
    match path.suffix.lower():
        case ".npy":
            content = image_npy(array)
        case ".png" if source_dtype is not None and source_dtype.name in ("uint8", "uint16"):
            whole = np.clip(np.rint(array), 0, np.iinfo(source_dtype).max)
            content = encode_png(whole.astype(source_dtype.name), record)
        case ".png":
            content = image_png("image", array, record=record)
        case _:
            content = encode_tiff(array.astype(np.float32), "YX", pixel_nm, record)
    publish_bytes(path, content)


def image_npy(array: NDArray[Any]) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()
