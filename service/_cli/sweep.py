"""`sparse4d sweep`"""

import re
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from sparse4d.service._cli.bars import progress_bar
from sparse4d.service._cli.file_flags import with_file_options
from sparse4d.service._cli.options import Device, Scheduler, flag_group, panel, with_optics
from sparse4d.service._cli.settings_flags import METHOD_NAMES, with_settings

_grid = panel("The grid (lists are separated by commas)")
_goal = panel("The quality to look for")
_RATIOS = "1.5625%, 3.125%, 6.25%, 12.5%, 25%, 50%, 100%"


def _study(
    probe_ratios: Annotated[str, _grid("The shares of positions to try.")] = _RATIOS,
    detector_factors: Annotated[str, _grid("Keep every F-th row and column.")] = "1, 2, 4",
    methods: Annotated[str, _grid(METHOD_NAMES, show_default=False)] = "",
    patterns: Annotated[str, _grid("uds, blue-noise, line-hop.")] = "blue-noise",
    seed: Annotated[int, _grid("Seeds the choice of positions.")] = 0,
    dwell_ms: Annotated[float | None, _grid("For time and fluence, if the file has none.")] = None,
    reference: Annotated[
        str, _goal("raw: the full data. bpfa: the same passed through the method joint.")
    ] = "raw",
    judge: Annotated[
        str, _goal("The images to judge; the phase if unset.", show_default=False)
    ] = "",
    min_psnr_db: Annotated[
        float | None, _goal("The PSNR to reach; 30 if neither is given.")
    ] = None,
    min_ssim: Annotated[float | None, _goal("The SSIM to reach; 0.9 if neither is given.")] = None,
    simulated: Annotated[
        bool, Option("--simulated", help="Label the results so, if the file does not say it.")
    ] = False,
) -> dict[str, Any]:
    return locals() | {
        "probe_ratios": _ratios(probe_ratios),
        "detector_factors": _items(detector_factors),
        "methods": _items(methods),
        "patterns": _items(patterns),
        "reference": reference.strip().lower(),
        "judge": _items(judge),
    }


def _items(text: str) -> list[str]:
    return re.findall(r"[^\s,;()\[\]]+", text.lower())


def _ratios(text: str) -> list[float]:
    from sparse4d import InputError

    items = _items(re.sub(r"\s%", "%", text))
    # All or none, or else a decimal comma would make two valid ratios of 1,56%.
    sign, whole = ("%", 100) if all(item.endswith("%") for item in items) else ("", 1)
    try:
        ratios = [float(item.removesuffix(sign)) / whole for item in items]
    except ValueError:
        ratios = []
    if not ratios or not all(0 < ratio <= 1 for ratio in ratios):
        raise InputError(f"--probe-ratios takes a list like 0.0625,0.25 or 6.25%,25%, not {text!r}")
    return ratios


@with_file_options
@with_settings
@with_optics
@flag_group("grid", _study)
def sweep(
    out: Annotated[Path, Option(help="The folder for the report. A sweep resumes from it.")],
    grid: dict[str, Any],
    optics: Any,
    settings: Any,
    file_options: Any,
    file: Annotated[
        Path | None, Argument(help="A fully sampled scan. The default is a simulated Y5Si3.")
    ] = None,
    device: Device = "auto",
    scheduler: Scheduler = None,
) -> None:
    """Find how sparse a scan can be: score recoveries from parts of a fully sampled one."""
    from sparse4d import InputError
    from sparse4d.reconstruction._cluster import cluster
    from sparse4d.reconstruction._pipeline.selection import select_device
    from sparse4d.service._sweep.report import write_report
    from sparse4d.service._sweep.run import run_sweep
    from sparse4d.service._sweep.source import Source
    from sparse4d.service._sweep.study import Study

    if grid["methods"] and "method" in settings.model_fields_set:
        raise InputError("--method and --methods say the same thing; give one of them")
    if file is None and file_options != type(file_options)():
        raise InputError("the flags for a recorded file need one; name it, or leave them out")
    if out.is_file():
        raise InputError(f"{out} is a file; give --out a folder")
    study = Study(**grid | {"methods": grid["methods"] or [settings.method]})
    source = Source(file and file.resolve(), file_options)
    if scheduler is None:
        device, warnings = select_device(device)
        for warning in warnings:
            print(f"warning: {warning}", file=sys.stderr)
    elif ":" in device:
        raise InputError("on a cluster each worker takes its own GPU; use --device cuda")
    with cluster(scheduler) as executor, progress_bar("Sweeping") as progress:
        results = run_sweep(
            source,
            study,
            optics,
            settings,
            out / "points",
            device=device,
            executor=executor,
            progress=progress,
        )
        report = write_report(out, results)
    print(results.verdict())
    print(f"Wrote {report} and {report.with_name('sweep.csv')}")
