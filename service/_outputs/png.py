"""Images as PNG: one pixel a position, and transparent where there is no estimate."""

import colorsys
import functools
import io
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from sparse4d._errors import InputError
from sparse4d.service._outputs.record import SOFTWARE
from sparse4d.service._outputs.styles import display_range, style

__all__ = ["colour_map", "display_range", "encode_png", "image_png", "limits", "rgba"]

_PATTERN_DYNAMIC_RANGE = 1000


def image_png(
    name: str,
    array: NDArray[Any],
    *,
    low: float | None = None,
    high: float | None = None,
    record: str | None = None,
) -> bytes:
    """`record` is what `record_json` gives, and goes into the file as its description."""
    return encode_png(rgba(name, array, low, high), record)


def encode_png(pixels: NDArray[Any], record: str | None) -> bytes:
    notes = PngInfo()
    notes.add_text("Software", SOFTWARE)
    if record is not None:
        notes.add_text("Description", record)
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "PNG", compress_level=1, pnginfo=notes)
    return buffer.getvalue()


def rgba(
    name: str, array: NDArray[Any], low: float | None = None, high: float | None = None
) -> NDArray[np.uint8]:
    low, high = limits(name, array, low, high)
    known = np.isfinite(array)
    with np.errstate(over="ignore"):
        level = np.clip((np.where(known, array, 0).astype(np.float64) - low) / (high - low), 0, 1)
    if name == "pattern":
        level = np.log1p(_PATTERN_DYNAMIC_RANGE * level) / math.log1p(_PATTERN_DYNAMIC_RANGE)
    steps = np.rint(255 * level).astype(np.uint8)
    colours, opaque = (
        (steps, known.all(axis=2)) if array.ndim == 3 else (colour_map(name)[steps], known)
    )
    pixels = np.dstack([colours, np.full(opaque.shape, 255, np.uint8)])
    pixels[~opaque] = 0
    return pixels


def colour_map(name: str) -> NDArray[np.uint8]:
    """Return an image's 256 colours as red, green and blue."""
    return _colours(style(name).colour_map)


@functools.cache
def _colours(colour_map_name: str) -> NDArray[np.uint8]:
    import matplotlib

    levels = np.linspace(0, 1, 256)
    if colour_map_name == "hue":
        colours = np.array([colorsys.hsv_to_rgb((level - 0.5) % 1, 1, 1) for level in levels])
    else:
        colours = matplotlib.colormaps[colour_map_name](levels)
    return np.asarray(np.rint(255 * colours[:, :3]), np.uint8)


def limits(
    name: str, array: NDArray[Any], low: float | None, high: float | None
) -> tuple[float, float]:
    """Return the two ends of the colour bar. One that is not given follows the values."""
    if low is None or high is None:
        automatic = display_range(name, array)
        low, high = automatic[0] if low is None else low, automatic[1] if high is None else high
    if not 0 < high - low < math.inf:
        raise InputError(f"the contrast runs from {low:g} to {high:g}; give a low below the high")
    return low, high
