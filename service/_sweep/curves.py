"""A score against the probe ratio, for each image."""

import math
from itertools import cycle, product
from typing import Literal

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from sparse4d._methods import METHODS
from sparse4d.service._outputs.styles import style
from sparse4d.service._sweep.results import Results
from sparse4d.service._sweep.study import Point, percent

Metric = Literal["psnr_db", "ssim"]

_COLUMNS = 3
# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_GREYS = ("#9a9a9a", "#c4c4c4", "#666666")
_MARKS = tuple(zip(cycle(("-", "--", ":", "-.")), "os^DvP<X"))
_LABELS = {"psnr_db": "PSNR (dB)", "ssim": "SSIM"}


def curves(results: Results, metric: Metric) -> Figure:
    study, names = results.study, results.goal.scored
    rows, columns = math.ceil(len(names) / _COLUMNS), min(len(names), _COLUMNS)
    figure = Figure((12, 3.2 * rows + 1), layout="constrained")
    inpainted, bare = cycle(_COLOURS), cycle(_GREYS)
    colours = {p: next(inpainted if METHODS[p[0]].recovers else bare) for p in study.series}
    marks = dict(zip(study.factors, _MARKS, strict=False))
    for index, name in enumerate(names):
        axes = figure.add_subplot(rows, columns, index + 1)
        for pair, (factor, (line, marker)) in product(study.series, marks.items()):
            points = [Point(*pair, ratio, factor) for ratio in study.ratios]
            values = [_value(results, point, name, metric) for point in points]
            axes.plot(study.ratios, values, color=colours[pair], ls=line, marker=marker, ms=4)
        mark = getattr(results.goal, metric)
        if name in results.goal.judged and mark is not None:
            axes.axhline(mark, color="black", linewidth=0.8)
            place = axes.get_yaxis_transform()
            axes.text(0.01, mark, "asked for", transform=place, va="bottom", size=9)
        _label(axes, style(name).title, _LABELS[metric], study.ratios)
    legend = [
        Line2D([], [], color=colour, linewidth=3, label=", ".join(pair))
        for pair, colour in colours.items()
    ] + [
        Line2D([], [], color="black", ls=line, marker=marker, label=detector_label(results, factor))
        for factor, (line, marker) in marks.items()
    ]
    columns = min(len(legend), 4)
    figure.legend(handles=legend, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def detector_label(results: Results, factor: int) -> str:
    return f"factor {factor} ({percent(results.specimen.detector_ratio(factor))} of pixels)"


def _value(results: Results, point: Point, image: str, metric: Metric) -> float:
    """Return NaN where there is nothing to plot: no image, or the reference itself."""
    score = results.rows[point].scores.get(image)
    if score is None or (metric == "psnr_db" and score.is_exact):
        return math.nan
    return float(getattr(score, metric))


def _label(axes: Axes, title: str, metric: str, ratios: list[float]) -> None:
    axes.set_xscale("log")
    ticks = ratios[:: math.ceil(len(ratios) / 9)]
    axes.set_xticks(ticks, [f"{100 * ratio:.3g}" for ratio in ticks], fontsize=9)
    axes.minorticks_off()
    axes.set(title=title, xlabel="Positions visited (%)", ylabel=metric)
    axes.grid(color="#e6e6e6")
    axes.spines[["top", "right"]].set_visible(False)
