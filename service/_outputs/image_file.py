"""One image in the format that its file name asks for."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d.service._outputs.atomic import publish_bytes
from sparse4d.service._outputs.png import image_png
from sparse4d.service._outputs.record import record_json
from sparse4d.service._outputs.tiff import image_tiff

_SUFFIXES = (".npy", ".tif", ".tiff", ".png")


def check_image_name(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path.name} must end in one of {', '.join(_SUFFIXES)}; rename it")


def write_image(path: Path, array: NDArray[Any], provenance: Mapping[str, Any]) -> None:
    """.npy and TIFF keep the values. A PNG is a picture of them."""
    check_image_name(path)
    match path.suffix.lower():
        case ".npy":
            content = image_npy(array)
        case ".png":
            content = image_png("image", array, record=record_json(None, provenance))
        case _:
            content = image_tiff("image", array, None, provenance)
    publish_bytes(path, content)


def image_npy(array: NDArray[Any]) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()
