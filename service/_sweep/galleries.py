"""Tables of images."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from sparse4d._scan import Pattern, grid_shape
from sparse4d._settings import MethodName
from sparse4d.service._outputs.panel import scale_bar_length
from sparse4d.service._outputs.png import rgba
from sparse4d.service._outputs.styles import style
from sparse4d.service._sweep.curves import detector_label
from sparse4d.service._sweep.results import Results
from sparse4d.service._sweep.study import Point, percent

_CELL_INCHES = 1.9
_MOST_PIXELS_A_SIDE = 512


@dataclass(frozen=True)
class _Cell:
    name: str
    image: NDArray[np.float32] | None
    caption: str
    is_good: bool = False


def image_grid(results: Results, name: str, method: MethodName, pattern: Pattern) -> Figure:
    """One image at every probe ratio and detector factor."""
    ratios, factors = results.study.ratios, results.study.factors
    return _gallery(
        results,
        [detector_label(results, factor).replace(" (", "\n(") for factor in factors],
        [f"{percent(ratio)} of positions" for ratio in ratios],
        lambda i, j: _scored(results, Point(method, pattern, ratios[j], factors[i]), name),
    )


def comparison(results: Results, point: Point) -> Figure:
    """Every scored image of `point`, under the reference."""
    names = results.goal.scored

    def cell(row: int, column: int) -> _Cell:
        name = names[column]
        if row:
            return _scored(results, point, name)
        return _Cell(name, results.reference.images.get(name), "")

    labels = ["reference", f"{percent(point.ratio)} of positions,\nfactor {point.factor}"]
    return _gallery(results, labels, [style(name).title for name in names], cell)


def dose_maps(results: Results) -> Figure:
    study = results.study
    patterns = list(dict.fromkeys(study.patterns))
    full_peak = float(results.reference.images["dose"].max())

    def cell(row: int, column: int) -> _Cell:
        point = Point("none", patterns[row], study.ratios[column], study.factors[0])
        dose = results.outcome(point).images["dose"]
        return _Cell("dose", dose, f"peak {100 * dose.max() / full_peak:.0f} % of full")

    headings = [f"{percent(ratio)} of positions" for ratio in study.ratios]
    return _gallery(results, patterns, headings, cell)


def _scored(results: Results, point: Point, name: str) -> _Cell:
    scores = results.rows[point].scores
    if not (score := scores.get(name)):
        return _Cell(name, None, "not available")
    text = "as reference" if score.is_exact else f"{score.psnr_db:.1f} dB, SSIM {score.ssim:.2f}"
    is_good = name in results.goal.judged and results.goal.is_met(scores)
    return _Cell(name, results.outcome(point).images[name], text, is_good)


def _gallery(
    results: Results, rows: Sequence[str], columns: Sequence[str], cell: Callable[[int, int], _Cell]
) -> Figure:
    height, width = grid_shape(results.specimen.scan)
    tall = _CELL_INCHES * min(max(height / width, 0.5), 2) + 0.3
    across = max(_CELL_INCHES * len(columns) + 0.6, 9)  # wide enough for the heading
    figure = Figure((across, tall * len(rows) + 0.8), layout="compressed")
    step = -(-max(height, width) // _MOST_PIXELS_A_SIDE)
    for (i, j), axes in np.ndenumerate(figure.subplots(len(rows), len(columns), squeeze=False)):
        shown = cell(i, j)
        if shown.image is not None:
            axes.imshow(rgba(shown.name, shown.image[::step, ::step]))
        axes.set(xticks=[], yticks=[], frame_on=False)
        axes.set_title("" if i else columns[j], size=10)
        axes.set_ylabel("" if j else rows[i], size=10)
        colour = "#00703c" if shown.is_good else "black"
        axes.set_xlabel("✓ " * shown.is_good + shown.caption, size=9, color=colour)
    length, text = scale_bar_length(width, results.specimen.optics.scan_step_nm)
    first = figure.axes[0]
    look: dict[str, Any] = {"transform": first.transAxes, "color": "white"}
    first.plot((0.05, 0.05 + length / width), (0.05, 0.05), linewidth=3, **look)
    first.text(0.05, 0.1, text, size=8, bbox={"fc": "black", "pad": 1, "lw": 0}, **look)
    return figure
