"""The labelled picture of a result. Matplotlib would take longer over it than recovery does."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from sparse4d._report import Report
from sparse4d._settings import BUILT_IN_IMAGES
from sparse4d.service._outputs.captions import (
    OWN_TAGS,
    Captions,
    captions,
    percent,
)
from sparse4d.service._outputs.panel import (
    ALERT,
    FAINT,
    INK,
    PAPER,
    Panel,
    draw_panel,
    draw_title,
    font,
)
from sparse4d.service._outputs.png import encode_png
from sparse4d.service._outputs.record import record_json
from sparse4d.service._outputs.styles import display_range, style, styled_as

# Lengths are pixels, from the top left.
_COLUMNS, _SIDE, _GAP, _MARGIN, _ABOVE, _BELOW, _LINE = 4, 512, 32, 42, 46, 82, 35
_WIDTH = 2 * _MARGIN + _COLUMNS * _SIDE + (_COLUMNS - 1) * _GAP
_LETTERS_A_LINE = 185
_PREFERRED = (
    *("phase", "laadf", "abf", "dpc", "com_field", "charge_density", "dose"),
    *("bf", "icom", "uncertainty", "com_x", "com_y"),
)
_PANELS, _MOST_VIRTUAL = 8, 8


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
    sheet = Image.new("RGB", (_WIDTH, top + pitch * math.ceil(len(panels) / _COLUMNS) + 16), PAPER)
    _heading(sheet, words, alerts)
    for index, panel in enumerate(panels):
        row, column = divmod(index, _COLUMNS)
        x, y = _MARGIN + column * (_SIDE + _GAP), top + row * pitch + _ABOVE
        draw_panel(sheet, panel, (x, y, _SIDE, tall), report)
    return sheet


def _panels(images: Mapping[str, NDArray[Any]], report: Report, origin: str) -> list[Panel]:
    fitting = (f"{name}_disc" if f"{name}_disc" in images else name for name in _PREFERRED)
    ours = [name for name in images if styled_as(name, report) != name]
    ours += [name for name in fitting if name in images]
    virtual = [name for name in images if name not in (*BUILT_IN_IMAGES, *ours)][:_MOST_VIRTUAL]
    panels = []
    visited = images["sampled"] > 0 if "sampled" in images else np.ones(1, bool)
    if origin == "recovered" and not visited.all():
        note = f"{percent(visited.mean())} of the grid"
        panels.append(Panel("sampled", images["sampled"], style("sampled").title, note, (0, 1)))
    count = _COLUMNS * math.ceil((_PANELS + len(virtual)) / _COLUMNS)
    for name in ours[: count - len(panels) - len(virtual)] + virtual:
        note, limits = _note(name, report, origin), display_range(name, images[name])
        panels.append(Panel(name, images[name], style(styled_as(name, report)).title, note, limits))
    return sorted(panels, key=lambda panel: panel.name in ("dose", "uncertainty"))


def _note(name: str, report: Report, origin: str) -> str:
    origin = "model-based" if name in report.model_based else origin
    if origin in ("recovered", "model-based") and (quality := report.quality.get(name)):
        return f"{origin}, PSNR ≈ {quality.psnr_db:.0f} dB"
    if origin == "not recovered" and name in ("phase", "icom", "charge_density"):
        return "gaps set to the mean"
    return OWN_TAGS.get(name, origin)


def _heading(sheet: Image.Image, words: Captions, alerts: list[str]) -> None:
    pen = ImageDraw.Draw(sheet)
    draw_title(pen, _MARGIN, 67, words.title, 37, _WIDTH - 2 * _MARGIN - _SIDE)
    if words.simulated:
        text, bold, right = "SIMULATED: no specimen was exposed", font(21, True), _WIDTH - _MARGIN
        pen.rounded_rectangle((right - bold.getlength(text) - 20, 35, right, 73), 8, ALERT)
        pen.text((right - 10, 61), text, PAPER, bold, "rs")
    for index, line in enumerate(words.facts):
        pen.text((_MARGIN, 109 + _LINE * index), line, FAINT if index else INK, font(22), "ls")
    for index, line in enumerate(alerts, len(words.facts)):
        pen.text((_MARGIN, 109 + _LINE * index), line, ALERT, font(21), "ls")
