"""The labelled picture of a result."""

import io
import math
import textwrap
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import hsv_to_rgb
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar  # type: ignore[import-untyped]
from numpy.typing import NDArray

from sparse4d._report import Report
from sparse4d._settings import BUILT_IN_IMAGES
from sparse4d.service._outputs.captions import Captions, captions, percent, short_exponent
from sparse4d.service._outputs.png import colour_map, rgba
from sparse4d.service._outputs.record import SOFTWARE, record_json
from sparse4d.service._outputs.styles import display_range, style

# Lengths are points, from the top left. At this resolution a panel has 512 pixels a side.
_DPI = 96
_COLUMNS, _SIDE, _GAP, _MARGIN, _ABOVE, _BELOW, _LINE = 4, 384, 24, 32, 34, 62, 26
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
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")  # a label in any script
        words = captions(images.get("sampled"), report, provenance)
        return _sheet(images, report, words).png(record_json(report, provenance))


def _sheet(images: Mapping[str, NDArray[Any]], report: Report, words: Captions) -> "_Sheet":
    panels = _panels(images, report, words.origin)
    alerts = [
        line
        for warning in words.warnings
        for line in textwrap.wrap(f"Warning: {warning}", _LETTERS_A_LINE, subsequent_indent="    ")
    ]
    rows, columns = panels[0].image.shape[:2] if panels else (1, 1)
    tall = min(max(round(_SIDE * rows / columns), 120), 2 * _SIDE)
    top, pitch = 76 + _LINE * (len(words.facts) + len(alerts)), _ABOVE + tall + _BELOW
    sheet = _Sheet(top + pitch * math.ceil(len(panels) / _COLUMNS) + 12)
    _heading(sheet, words, alerts)
    for index, panel in enumerate(panels):
        row, column = divmod(index, _COLUMNS)
        x, y = _MARGIN + column * (_SIDE + _GAP), top + row * pitch + _ABOVE
        _draw(sheet, panel, (x, y, _SIDE, tall), report)
    return sheet


def _panels(images: Mapping[str, NDArray[Any]], report: Report, origin: str) -> list[_Panel]:
    virtual = [name for name in images if name not in BUILT_IN_IMAGES][:_MOST_VIRTUAL]
    ours = [name for name in _PREFERRED if name in images]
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


class _Sheet:
    """A figure that is addressed in points."""

    def __init__(self, height: int) -> None:
        self._height = height
        self._figure = Figure((_WIDTH / 72, height / 72), dpi=72, facecolor=_PAPER)

    def text(self, x: float, y: float, text: str, size: int, colour: str, **more: Any) -> None:
        place = x / _WIDTH, 1 - y / self._height
        self._figure.text(
            *place, text, size=size, color=colour, parse_math=False, usetex=False, **more
        )

    def title(self, x: float, y: float, text: str, size: int, room: float) -> None:
        while _width(text, size, "bold") > room:
            text = text.removesuffix("…")[:-1] + "…"
        self.text(x, y, text, size, _INK, weight="bold")

    def picture(
        self, box: tuple[float, float, float, float], pixels: NDArray[Any], **more: Any
    ) -> Axes:
        x, y, width, height = box
        axes = self._figure.add_axes(
            (x / _WIDTH, 1 - (y + height) / self._height, width / _WIDTH, height / self._height)
        )
        axes.set_axis_off()
        axes.imshow(pixels, origin="upper", **more)
        return axes

    def png(self, record: str) -> bytes:
        buffer = io.BytesIO()
        metadata = {"Software": SOFTWARE, "Description": record}
        self._figure.savefig(buffer, format="png", dpi=_DPI, facecolor=_PAPER, metadata=metadata)
        return buffer.getvalue()


def _width(text: str, size: int, weight: str = "normal") -> float:
    font = FontProperties(size=size, weight=weight)
    return text_to_path.get_text_width_height_descent(text, font, ismath=False)[0]


def _heading(sheet: _Sheet, words: Captions, alerts: list[str]) -> None:
    sheet.title(_MARGIN, 50, words.title, 28, _WIDTH - 2 * _MARGIN - _SIDE)
    if words.simulated:
        badge = {"boxstyle": "round,pad=0.4", "facecolor": _ALERT, "linewidth": 0}
        text = "SIMULATED: no specimen was exposed"
        sheet.text(
            _WIDTH - _MARGIN - 6, 46, text, 16, _PAPER, ha="right", weight="bold", bbox=badge
        )
    for index, line in enumerate(words.facts):
        sheet.text(_MARGIN, 82 + _LINE * index, line, 17, _FAINT if index else _INK)
    for index, line in enumerate(alerts, len(words.facts)):
        sheet.text(_MARGIN, 82 + _LINE * index, line, 16, _ALERT)


def _draw(sheet: _Sheet, panel: _Panel, box: tuple[int, int, int, int], report: Report) -> None:
    x, y, width, height = box
    sheet.title(x, y - 10, panel.title, 17, width - _width(panel.note, 13) - 10)
    sheet.text(x + width, y - 10, panel.note, 13, _FAINT, ha="right")
    pixels = rgba(panel.name, panel.image, *panel.limits)
    pixels[pixels[..., 3] == 0] = [*bytes.fromhex(_BLANK[1:]), 255]
    coarse = max(panel.image.shape[0] / height, panel.image.shape[1] / width) <= _DPI / 72
    axes = sheet.picture(
        box, pixels, aspect="equal", interpolation="nearest" if coarse else "hanning"
    )
    _scale_bar(axes, panel.image.shape[1], report.calibration.scan_step_nm)
    below = y + height + 8
    if panel.name == "com_field":
        sheet.picture((x, below - 2, 44, 44), _wheel(), aspect="equal")
        sheet.text(x + 54, below + 26, "hue: direction, brightness: magnitude", 14, _FAINT)
        return
    sheet.picture((x, below, width, 10), colour_map(panel.name)[None], aspect="auto")
    low, high = _tick_labels(*panel.limits)
    unit = report.units.get(panel.name, "")[:30]
    for share, text, align in ((0, low, "left"), (0.5, unit, "center"), (1, high, "right")):
        sheet.text(x + share * width, below + 28, text, 14, _FAINT, ha=align)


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


def _scale_bar(axes: Axes, columns: int, step_nm: float | None) -> None:
    positions, label = scale_bar_length(columns, step_nm)
    bar = AnchoredSizeBar(
        axes.transData,
        positions,
        label,
        "lower left",
        pad=0.4,
        borderpad=0.5,
        sep=4,
        size_vertical=positions / 16,
        color="white",
        label_top=True,
        fontproperties=FontProperties(size=15, weight="bold"),
    )
    bar.patch.set(facecolor="black", alpha=0.8, linewidth=0)
    axes.add_artist(bar)


def _wheel() -> NDArray[np.float64]:
    y, x = np.mgrid[-1:1:88j, -1:1:88j]
    radius, hue = np.hypot(x, y), np.arctan2(y, x) / (2 * np.pi) % 1
    colours = hsv_to_rgb(np.dstack([hue, np.ones_like(hue), np.minimum(radius, 1)]))
    return np.dstack([colours, radius <= 1])
