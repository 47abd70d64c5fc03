"""One image for a slide. It says where its values come from, wherever it is pasted."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from sparse4d._report import Report
from sparse4d.service._outputs.captions import OWN_TAGS, captions, percent
from sparse4d.service._outputs.panel import ALERT, FAINT, PAPER, Panel, draw_panel, draw_title, font
from sparse4d.service._outputs.png import encode_png
from sparse4d.service._outputs.record import record_json
from sparse4d.service._outputs.styles import style, styled_as

_SIDE, _MARGIN, _ABOVE, _BELOW, _LINE, _LETTERING = 1024, 40, 100, 150, 40, 2
_LETTERS_A_LINE = 72


def figure_png(
    name: str,
    image: NDArray[Any],
    limits: tuple[float, float],
    source: str,
    visited: NDArray[np.bool_],
    report: Report,
    provenance: Mapping[str, Any],
) -> bytes:
    """Its tags are also in the file's description, as `figure`."""
    tags, cautions = [OWN_TAGS.get(name, source)], _cautions(report, provenance)
    if provenance.get("simulated"):
        tags.append("simulated")
    facts = _facts(name, source, visited, report)
    lines = [(line, FAINT) for line in textwrap.wrap(facts, _LETTERS_A_LINE)]
    lines += [(line, ALERT) for line in cautions]
    label = captions(None, report, provenance).title if provenance.get("label") else ""

    rows, columns = image.shape[:2]
    tall = min(max(round(_SIDE * rows / columns), 160), 3 * _SIDE // 2)
    top = _ABOVE + 56 * bool(label)
    height = top + tall + _BELOW + _LINE * len(lines)
    sheet = Image.new("RGB", (_SIDE + 2 * _MARGIN, height), PAPER)
    pen = ImageDraw.Draw(sheet)
    draw_title(pen, _MARGIN, 68, label, 32, _SIDE)
    panel = Panel(name, image, style(styled_as(name, report)).title, " · ".join(tags), limits)
    draw_panel(sheet, panel, (_MARGIN, top, _SIDE, tall), report, _LETTERING)
    for index, (line, colour) in enumerate(lines):
        y = top + tall + _BELOW + 14 + _LINE * index
        pen.text((_MARGIN, y), line, colour, font(26), "ls")
    words = {"figure": {"tags": tags, "caption": " ".join([facts, *cautions])}}
    return encode_png(np.asarray(sheet), record_json(report, {**provenance, **words}))


def _facts(name: str, source: str, visited: NDArray[np.bool_], report: Report) -> str:
    facts = f"{percent(visited.mean())} of the positions measured"
    if name in OWN_TAGS or source in ("measured", "derived"):
        return f"{facts}."
    facts += f"; method {report.method}"
    if quality := report.quality.get(name):
        facts += f"; expected PSNR {quality.psnr_db:.1f} dB"
    return f"{facts}."


def _cautions(report: Report, provenance: Mapping[str, Any]) -> list[str]:
    cautions = [] if provenance.get("final") else ["Preliminary: not the final reconstruction."]
    if count := len(report.warnings):
        cautions.append(f"Its report has {count} warning{'s' * (count > 1)}.")
    return cautions
