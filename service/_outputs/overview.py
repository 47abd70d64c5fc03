"""The labelled picture of a result. Matplotlib would take longer over it than recovery does."""

import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from sparse4d._report import Report
from sparse4d._settings import BUILT_IN_IMAGES
from sparse4d.service._outputs.captions import Captions, captions, percent, short_exponent
from sparse4d.service._outputs.png import colour_map, encode_png, rgba
from sparse4d.service._outputs.record import record_json
from sparse4d.service._outputs.styles import display_range, style

# Lengths are pixels, from the top left.
_COLUMNS, _SIDE, _GAP, _MARGIN, _ABOVE, _BELOW, _LINE = 4, 512, 32, 42, 46, 82, 35
_WIDTH = 2 * _MARGIN + _COLUMNS * _SIDE + (_COLUMNS - 1) * _GAP
_LETTERS_A_LINE = 185
_PAPER, _BLANK, _INK, _FAINT, _ALERT = "#12151b", "#0a1c38", "#eef1f5", "#a4adba", "#ffc24d"
_PREFERRED = (
    *("phase", "laadf", "abf", "dpc", "com_field", "charge_density", "dose"),
    *("bf", "icom", "uncertainty", "com_x", "com_y"),
)
_NOT_OF_THE_SPECIMEN = {"dose": "calculated", "uncertainty": "estimated"}
_PANELS, _MOST_VIRTUAL = 8, 8


@dataclass(frozen=True)
class _Panel:
    name: str
    image: NDArray[Any]
    title: str
    note: str
    limits: tuple[float, float]


def overview_png(
    images: Mapping[str, NDArray[Any]], report: Report, provenance: Mapping[str, Any]
) -> bytes:
    words = captions(images.get("sampled"), report, provenance)
    return encode_png(np.asarray(_sheet(images, report, words)), record_json(report, provenance))


def _sheet(images: Mapping[str, NDArray[Any]], report: Report, words: Captions) -> Image.Image:
    panels = _panels(images, report, words.origin)
    alerts = [
        line
        for warning in words.warnings
        for line in textwrap.wrap(f"Warning: {warning}", _LETTERS_A_LINE, subsequent_indent="    ")
    ]
    rows, columns = panels[0].image.shape[:2] if panels else (1, 1)
    tall = min(max(round(_SIDE * rows / columns), 160), 2 * _SIDE)
    top, pitch = 102 + _LINE * (len(words.facts) + len(alerts)), _ABOVE + tall + _BELOW
    sheet = Image.new("RGB", (_WIDTH, top + pitch * math.ceil(len(panels) / _COLUMNS) + 16), _PAPER)
    _heading(sheet, words, alerts)
    for index, panel in enumerate(panels):
        row, column = divmod(index, _COLUMNS)
        x, y = _MARGIN + column * (_SIDE + _GAP), top + row * pitch + _ABOVE
        _draw(sheet, panel, (x, y, _SIDE, tall), report)
    return sheet


def _panels(images: Mapping[str, NDArray[Any]], report: Report, origin: str) -> list[_Panel]:
    fitting = (f"{name}_disc" if f"{name}_disc" in images else name for name in _PREFERRED)
    ours = [name for name in fitting if name in images]
    virtual = [name for name in images if name not in (*BUILT_IN_IMAGES, *ours)][:_MOST_VIRTUAL]
    panels = []
    visited = images["sampled"] > 0 if "sampled" in images else np.ones(1, bool)
    if origin == "recovered" and not visited.all():
        note = f"{percent(visited.mean())} of the grid"
        panels.append(_Panel("sampled", images["sampled"], style("sampled").title, note, (0, 1)))
    count = _COLUMNS * math.ceil((_PANELS + len(virtual)) / _COLUMNS)
    for name in ours[: count - len(panels) - len(virtual)] + virtual:
        note, limits = _note(name, report, origin), display_range(name, images[name])
        panels.append(_Panel(name, images[name], style(name).title, note, limits))
    return sorted(panels, key=lambda panel: panel.name in _NOT_OF_THE_SPECIMEN)


def _note(name: str, report: Report, origin: str) -> str:
    if origin == "recovered" and (quality := report.quality.get(name)):
        return f"recovered, PSNR ≈ {quality.psnr_db:.0f} dB"
    if origin == "not recovered" and name in ("phase", "icom", "charge_density"):
        return "gaps set to the mean"
    return _NOT_OF_THE_SPECIMEN.get(name, origin)


@cache
def _font(size: int, bold: bool = False) -> ImageFont.FreeTypeFont:
    """Return DejaVu Sans, which Matplotlib brings along on every platform."""
    package = find_spec("matplotlib")
    assert package and package.origin
    folder = Path(package.origin).parent / "mpl-data" / "fonts" / "ttf"
    return ImageFont.truetype(folder / f"DejaVuSans{'-Bold' * bold}.ttf", size)


def _title(pen: ImageDraw.ImageDraw, x: int, y: int, text: str, size: int, room: float) -> None:
    font = _font(size, bold=True)
    while font.getlength(text) > room and len(text) > 1:
        text = text.removesuffix("…")[:-1] + "…"
    pen.text((x, y), text, _INK, font, "ls")


def _heading(sheet: Image.Image, words: Captions, alerts: list[str]) -> None:
    pen = ImageDraw.Draw(sheet)
    _title(pen, _MARGIN, 67, words.title, 37, _WIDTH - 2 * _MARGIN - _SIDE)
    if words.simulated:
        text, font, right = "SIMULATED: no specimen was exposed", _font(21, True), _WIDTH - _MARGIN
        pen.rounded_rectangle((right - font.getlength(text) - 20, 35, right, 73), 8, _ALERT)
        pen.text((right - 10, 61), text, _PAPER, font, "rs")
    for index, line in enumerate(words.facts):
        pen.text((_MARGIN, 109 + _LINE * index), line, _FAINT if index else _INK, _font(22), "ls")
    for index, line in enumerate(alerts, len(words.facts)):
        pen.text((_MARGIN, 109 + _LINE * index), line, _ALERT, _font(21), "ls")


def _draw(
    sheet: Image.Image, panel: _Panel, box: tuple[int, int, int, int], report: Report
) -> None:
    pen, (x, y, width, height), (rows, columns) = ImageDraw.Draw(sheet), box, panel.image.shape[:2]
    _title(pen, x, y - 13, panel.title, 22, width - _font(17).getlength(panel.note) - 13)
    pen.text((x + width, y - 13), panel.note, _FAINT, _font(17), "rs")
    pixels = rgba(panel.name, panel.image, *panel.limits)
    pixels[pixels[..., 3] == 0] = [*bytes.fromhex(_BLANK[1:]), 255]
    zoom = min(height / rows, width / columns)
    wide, tall = max(1, round(columns * zoom)), max(1, round(rows * zoom))
    left, top = x + (width - wide) // 2, y + (height - tall) // 2
    resampling = Image.Resampling.NEAREST if zoom >= 1 else Image.Resampling.HAMMING
    sheet.paste(Image.fromarray(pixels).resize((wide, tall), resampling), (left, top))
    positions, label = scale_bar_length(columns, report.calibration.scan_step_nm)
    _scale_bar(sheet, left + 10, top + tall - 10, max(1, round(positions * zoom)), label)
    below = y + height + 11
    if panel.name == "com_field":
        wheel = _wheel(58)
        sheet.paste(wheel, (x, below - 3), wheel)
        legend = "hue: direction, brightness: magnitude"
        pen.text((x + 72, below + 35), legend, _FAINT, _font(19), "ls")
        return
    sheet.paste(Image.fromarray(colour_map(panel.name)[None]).resize((width, 13)), (x, below))
    low, high = _tick_labels(*panel.limits)
    unit = " ".join(report.units.get(panel.name, "").split())[:30]
    for share, text, anchor in ((0, low, "ls"), (0.5, unit, "ms"), (1, high, "rs")):
        pen.text((x + share * width, below + 37), text, _FAINT, _font(19), anchor)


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


def _scale_bar(sheet: Image.Image, left: int, bottom: int, length: int, label: str) -> None:
    pen, font = ImageDraw.Draw(sheet, "RGBA"), _font(20, bold=True)
    width = round(max(length, font.getlength(label))) + 16
    pen.rectangle((left, bottom - 46, left + width, bottom), (0, 0, 0, 204))
    start = left + (width - length) // 2
    pen.rectangle((start, bottom - 15, start + length - 1, bottom - 8), "white")
    pen.text((left + width / 2, bottom - 22), label, "white", font, "ms")


def _wheel(side: int) -> Image.Image:
    y, x = np.indices((2 * side, 2 * side)) / side - 1
    radius, hue = np.hypot(x, y), np.arctan2(y, x) / (2 * np.pi) % 1
    levels = np.dstack([hue, np.ones_like(hue), np.minimum(radius, 1)])
    wheel = Image.frombytes("HSV", hue.shape, (255 * levels).astype(np.uint8).tobytes())
    wheel = wheel.convert("RGB")
    wheel.putalpha(Image.fromarray(radius <= 1))
    return wheel.reduce(2)
