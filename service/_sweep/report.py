"""A sweep's files: the CSV, the figures, and one HTML page that needs nothing beside it."""

import base64
import io
import json
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from sparse4d._methods import METHODS
from sparse4d._model import Model
from sparse4d._scan import grid_shape
from sparse4d.reconstruction._trust.scores import Score
from sparse4d.service._outputs.atomic import publish_bytes
from sparse4d.service._outputs.record import SOFTWARE
from sparse4d.service._outputs.styles import style
from sparse4d.service._sweep.curves import curves
from sparse4d.service._sweep.galleries import comparison, dose_maps, image_grid
from sparse4d.service._sweep.results import Results
from sparse4d.service._sweep.study import REFERENCE_TEXT, percent
from sparse4d.service._sweep.table import csv_bytes

_DPI = 100
_SETTING = ("Method", "Pattern", "Positions", "Detector factor")


def write_report(out: Path, results: Results) -> Path:
    """Write `sweep.csv`, `figures/` and `report.html`, and return the last."""
    publish_bytes(out / "sweep.csv", csv_bytes(results))
    title, data = "How sparse can the scan be?", results.specimen.description
    page = "\n".join(
        (
            '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<title>{title} ({escape(data)})</title>\n<link rel="icon" href="data:,">',
            f"<style>\n{files(__package__).joinpath('report.css').read_text('utf-8')}</style>",
            f"<h1>{title}</h1>",
            _text(f"The data: {data}"),
            *_answer(results),
            *_figures(results, out / "figures"),
            *_costs(results),
            *_record(results),
            "</html>\n",
        )
    )
    publish_bytes(out / "report.html", page.encode("utf-8", "replace"))
    return out / "report.html"


def _answer(results: Results) -> Iterator[str]:
    specimen, study = results.specimen, results.study
    if specimen.simulated:
        flattery = (
            " The built-in specimen is stored in a compact form, which flatters the recovery: "
            "quote scores from a full simulation or a recording only."
        )
        yield _text("These data are simulated." + flattery * specimen.built_in, "caution")
    yield _text(results.verdict(), "verdict")
    if (point := results.sparsest()) and (warnings := results.warnings_at(point)):
        yield _text(f"At that setting the reconstruction warns: {warnings}", "caution")
    yield _text(
        f"All scores are against {REFERENCE_TEXT[study.reference]}, over that image's range and "
        "after the best offset and gain. Images are recovered from "
        "the sampled frames alone; only the geometry is taken from the full data. Each setting "
        "is one draw of positions, so allow a margin."
    )
    rows = []
    for method, pattern in study.series:
        row = ["not reached", "", ""]
        if point := results.sparsest(method, pattern):
            scores = results.rows[point].scores
            worst = min(scores[name] for name in results.goal.judged)
            row = [percent(point.ratio), str(point.factor), _score_text(worst)]
        rows.append([method, pattern, *row])
    yield _table((*_SETTING, "PSNR, SSIM"), rows)
    for warning in dict.fromkeys((*specimen.warnings, *results.reference.report.warnings)):
        yield _text(warning, "caution")


def _figures(results: Results, folder: Path) -> Iterator[str]:
    study, goal = results.study, results.goal
    origin = "Simulated data. " * results.specimen.simulated
    against = f"\n{origin}Scored against {REFERENCE_TEXT[study.reference]}."

    def picture(name: str, title: str, figure: Figure) -> str:
        figure.suptitle(title, size=11)
        png = _png(figure)
        publish_bytes(folder / f"{name}.png", png)
        source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
        return f'<img alt="{escape(title)}" src="{source}">'

    if point := results.sparsest():
        yield "<h2>The sparsest setting beside the reference</h2>"
        yield picture("sparsest", f"{point}{against}", comparison(results, point))
    else:
        (folder / "sparsest.png").unlink(missing_ok=True)  # it met an earlier run's goal
    yield "<h2>Quality</h2>"
    yield _text("A setting that gives the reference itself has no PSNR to plot.")
    yield picture("psnr", f"Peak signal-to-noise ratio{against}", curves(results, "psnr_db"))
    yield picture("ssim", f"Structural similarity{against}", curves(results, "ssim"))
    yield from _numbers(results)
    name = "phase" if "phase" in goal.scored else goal.judged[0]
    for bare, heading in ((False, "with inpainting"), (True, "without inpainting")):
        series = [pair for pair in study.series if METHODS[pair[0]].recovers != bare]
        if series:
            yield f"<h2>{escape(style(name).title)} {heading}</h2>"
            yield _text(f"Each image has its own contrast. ✓ marks {goal}.")
        for method, pattern in series:
            title = f"{style(name).title} {heading}: method {method}, pattern {pattern}{against}"
            grid = image_grid(results, name, method, pattern)
            yield picture(f"{name}-{method}-{pattern}", title, grid)
    yield "<h2>Dose</h2>"
    yield _text("The mean follows the ratio. The peak falls once footprints stop overlapping.")
    yield picture("dose", f"Dose, each map from zero to its own peak\n{origin}", dose_maps(results))


def _numbers(results: Results) -> Iterator[str]:
    names = results.goal.scored
    rows = (
        [point.method, point.pattern, percent(point.ratio), str(point.factor)]
        + [_score_text(row.scores.get(name)) for name in names]
        for point, row in results.rows.items()
    )
    yield "<details><summary>The same as numbers: PSNR, SSIM</summary>"
    yield _table((*_SETTING, *(style(name).title for name in names)), rows)
    yield "</details>"


def _score_text(score: Score | None) -> str:
    if score is None:
        return "not available"
    return "as reference" if score.is_exact else f"{score.psnr_db:.1f} dB, {score.ssim:.3f}"


def _costs(results: Results) -> Iterator[str]:
    study, specimen = results.study, results.specimen
    yield "<h2>Time and fluence saved</h2>"
    yield _text(
        "Each frame is taken to last one dwell. Reading fewer detector pixels saves data and never "
        "dose; it saves time only on a camera whose readout is longer than the dwell."
    )
    rows = []
    for ratio in study.ratios:
        cost = specimen.cost(ratio, 1)
        megabytes = [f"{specimen.cost(ratio, f).bytes / 1e6:,.2f}" for f in study.factors]
        seconds = f"{cost.seconds:.3g}" if cost.seconds else "needs --dwell-ms"
        fluence = f"{cost.fluence_e_nm2:.3g}" if cost.fluence_e_nm2 else "unknown"
        saved = percent(cost.saved)
        rows.append([percent(ratio), f"{cost.frames:,}", seconds, fluence, saved, *megabytes])
    headings = ("Positions", "Frames", "Time (s)", "Fluence (e/nm²)", "Both saved")
    yield _table((*headings, *(f"MB at factor {factor}" for factor in study.factors)), rows)


def _record(results: Results) -> Iterator[str]:
    specimen, report = results.specimen, results.reference.report
    warned = [(str(point), text) for point in results.rows if (text := results.warnings_at(point))]
    if warned:
        yield "<h2>Warnings</h2>"
        yield _text("What the reconstruction said of each setting, without sight of the reference.")
        yield _table(("Setting", "Warning"), warned)
    yield "<h2>How this was made</h2>"
    devices = sorted({str(row.report.device) for row in results.rows.values()})
    shape = (*grid_shape(specimen.scan), *specimen.grid.shape)
    facts = {
        "Data": "{} × {} positions of {} × {} pixels".format(*shape),
        "Study": _fields(results.study, "simulated"),
        "Optics": _fields(specimen.optics),
        "Calibration": _fields(report.calibration, "sources", "measured"),
        "Settings": _fields(specimen.settings, "method"),
        "Software": f"{SOFTWARE} on {', '.join(devices)}",
    }
    yield _table(("Item", "Value"), facts.items())


def _fields(model: Model, *left_out: str) -> str:
    values = model.model_dump(mode="json", exclude_none=True, exclude=set(left_out))
    texts = (f"{name} = {json.dumps(value)[:600]}" for name, value in values.items() if value != [])
    return "; ".join(texts).replace('"', "")


def _png(figure: Figure) -> bytes:
    drawn, packed = io.BytesIO(), io.BytesIO()
    figure.savefig(drawn, format="png", dpi=_DPI, pil_kwargs={"compress_level": 0})
    with Image.open(drawn) as image:  # a palette makes it a third the size
        image.convert("RGB").quantize(dither=Image.Dither.NONE).save(packed, "PNG")
    return packed.getvalue()


def _text(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>' if kind else f"<p>{escape(text)}</p>"


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return "\n".join(("<table>", line("th", headings), *(line("td", r) for r in rows), "</table>"))
