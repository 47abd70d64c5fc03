"""One image drawn with its scale bar and colour bar."""

import math
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from sparse4d._report import Report
from sparse4d.service._outputs.captions import short_exponent
from sparse4d.service._outputs.png import colour_map, rgba
from sparse4d.service._outputs.styles import styled_as

PAPER, INK, FAINT, ALERT = "#12151b", "#eef1f5", "#a4adba", "#ffc24d"
_BLANK = "#0a1c38"


@dataclass(frozen=True)
class Panel:
    name: str
    image: NDArray[Any]
    title: str
    note: str
    limits: tuple[float, float]


@cache
def font(size: int, bold: bool = False) -> ImageFont.FreeTypeFont:
    """Return DejaVu Sans, which Matplotlib brings along on every platform."""
    package = find_spec("matplotlib")
    assert package and package.origin
    folder = Path(package.origin).parent / "mpl-data" / "fonts" / "ttf"
    return ImageFont.truetype(folder / f"DejaVuSans{'-Bold' * bold}.ttf", size)


def draw_title(pen: ImageDraw.ImageDraw, x: int, y: int, text: str, size: int, room: float) -> None:
    bold = font(size, bold=True)
    while bold.getlength(text) > room and len(text) > 1:
        text = text.removesuffix("…")[:-1] + "…"
    pen.text((x, y), text, INK, bold, "ls")


def draw_panel(
    sheet: Image.Image, panel: Panel, box: tuple[int, int, int, int], report: Report, size: int = 1
) -> None:
    """The title goes above `box`, and the colour bar below. `size` multiplies the lettering."""
    pen, (x, y, width, height), (rows, columns) = ImageDraw.Draw(sheet), box, panel.image.shape[:2]
    above, room = y - 13 * size, width - font(17 * size).getlength(panel.note) - 13 * size
    draw_title(pen, x, above, panel.title, 22 * size, room)
    pen.text((x + width, above), panel.note, FAINT, font(17 * size), "rs")
    pixels = rgba(styled_as(panel.name, report), panel.image, *panel.limits)
    pixels[pixels[..., 3] == 0] = [*bytes.fromhex(_BLANK[1:]), 255]
    zoom = min(height / rows, width / columns)
    wide, tall = max(1, round(columns * zoom)), max(1, round(rows * zoom))
    left, top = x + (width - wide) // 2, y + (height - tall) // 2
    resampling = Image.Resampling.NEAREST if zoom >= 1 else Image.Resampling.HAMMING
    sheet.paste(Image.fromarray(pixels).resize((wide, tall), resampling), (left, top))
    positions, label = scale_bar_length(columns, report.calibration.scan_step_nm)
    corner = left + 10 * size, top + tall - 10 * size
    _scale_bar(sheet, *corner, max(1, round(positions * zoom)), label, size)
    below, small = y + height + 11 * size, font(19 * size)
    if panel.name == "com_field":
        wheel = _wheel(58 * size)
        sheet.paste(wheel, (x, below - 3 * size), wheel)
        legend = "hue: direction, brightness: magnitude"
        pen.text((x + 72 * size, below + 35 * size), legend, FAINT, small, "ls")
        return
    bar = Image.fromarray(colour_map(styled_as(panel.name, report))[None]).resize(
        (width, 13 * size)
    )
    sheet.paste(bar, (x, below))
    low, high = _tick_labels(*panel.limits)
    unit = " ".join(report.units.get(panel.name, "").split())[:30]
    for share, text, anchor in ((0, low, "ls"), (0.5, unit, "ms"), (1, high, "rs")):
        pen.text((x + share * width, below + 37 * size), text, FAINT, small, anchor)


def _tick_labels(low: float, high: float) -> list[str]:
    """Three digits, or as many as it takes to tell the two ends apart."""
    digits = 3 + max(0, int(math.log10(max(abs(low), abs(high)) / (high - low))))
    labels = (f"{v:,.0f}" if 1e3 <= abs(v) < 1e6 else f"{v:z.{digits}g}" for v in (low, high))
    return [short_exponent(label).replace("-", "−") for label in labels]


def scale_bar_length(columns: int, step_nm: float | None) -> tuple[float, str]:
    """Return a round length of about a quarter of the field, in positions and in words."""
    most = max(columns / 3, 1) * (step_nm or 1)
    decade = 10.0 ** math.floor(math.log10(most))
    length = max((n * decade for n in (2, 5) if n * decade <= most), default=decade)
    if step_nm is None:
        return length, f"{length:g} px"
    return length / step_nm, f"{length / 1e3:g} µm" if length >= 1e3 else f"{length:g} nm"


def _scale_bar(
    sheet: Image.Image, left: int, bottom: int, length: int, label: str, size: int
) -> None:
    pen, bold = ImageDraw.Draw(sheet, "RGBA"), font(20 * size, bold=True)
    width = round(max(length, bold.getlength(label))) + 16 * size
    pen.rectangle((left, bottom - 46 * size, left + width, bottom), (0, 0, 0, 204))
    start = left + (width - length) // 2
    pen.rectangle((start, bottom - 15 * size, start + length - 1, bottom - 8 * size), "white")
    pen.text((left + width / 2, bottom - 22 * size), label, "white", bold, "ms")


def _wheel(side: int) -> Image.Image:
    y, x = np.indices((2 * side, 2 * side)) / side - 1
    radius, hue = np.hypot(x, y), np.arctan2(y, x) / (2 * np.pi) % 1
    levels = np.dstack([hue, np.ones_like(hue), np.minimum(radius, 1)])
    wheel = Image.frombytes("HSV", hue.shape, (255 * levels).astype(np.uint8).tobytes())
    wheel = wheel.convert("RGB")
    wheel.putalpha(Image.fromarray(radius <= 1))
    return wheel.reduce(2)
