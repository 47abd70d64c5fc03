"""The folder that `--out` names."""

import contextlib
import json
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from numpy.typing import NDArray
from pydantic import TypeAdapter

from sparse4d._errors import InputError
from sparse4d._model import Name
from sparse4d._report import Report
from sparse4d.service._outputs.atomic import publish_bytes
from sparse4d.service._outputs.fitted import FIT_FILES, fit_file
from sparse4d.service._outputs.image_file import image_npy
from sparse4d.service._outputs.overview import overview_png
from sparse4d.service._outputs.png import image_png
from sparse4d.service._outputs.record import record_json
from sparse4d.service._outputs.styles import styled_as

PREVIEW = "overview.unfinished.png"  # no image's name holds a dot
_NAMES = TypeAdapter(list[Name])


def write_results(
    out: Path,
    images: Mapping[str, NDArray[Any]],
    report: Report,
    provenance: Mapping[str, Any],
    model: Mapping[str, NDArray[Any]] | None = None,
) -> None:
    """Write NAME.npy and NAME.png for each image, overview.png and report.json.

    The `model` behind the report's `fit` goes into the folder `fit`.
    """
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file; name a folder")
    names = _NAMES.validate_python(list(images))  # they may come from a service elsewhere
    # An earlier run's image that this one cannot give would pass for one of this run's.
    for stale in set(_earlier_images(out)).difference(names):
        for suffix in ("npy", "png"):
            (out / f"{stale}.{suffix}").unlink(missing_ok=True)
    record = record_json(report, provenance)
    with ThreadPoolExecutor(1) as beside:  # it takes as long as all the others together
        overview = beside.submit(overview_png, images, report, provenance)
        for name, image in images.items():
            publish_bytes(out / f"{name}.npy", image_npy(image))
            picture = image_png(styled_as(name, report), image, record=record)
            publish_bytes(out / f"{name}.png", picture)
    _write_fit(out / "fit", model if report.fit else None, report, provenance)
    publish_bytes(out / "report.json", f"{record_json(report, provenance, indent=2)}\n".encode())
    publish_bytes(out / "overview.png", overview.result())
    (out / PREVIEW).unlink(missing_ok=True)


def write_preview(
    out: Path, images: Mapping[str, NDArray[Any]], report: Report, provenance: Mapping[str, Any]
) -> None:
    """Write a picture of a method's result so far, and nothing that could pass for its result."""
    publish_bytes(out / PREVIEW, overview_png(images, report, provenance))


def _write_fit(
    folder: Path,
    model: Mapping[str, NDArray[Any]] | None,
    report: Report,
    provenance: Mapping[str, Any],
) -> None:
    if model:
        folder.mkdir(exist_ok=True)
        for name in FIT_FILES:
            publish_bytes(folder / name, fit_file(name, model, report, provenance))
    elif _earlier_report(folder.parent).get("fit"):
        for name in FIT_FILES:
            (folder / name).unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # it holds something of the user's
            folder.rmdir()


def _earlier_report(out: Path) -> dict[str, Any]:
    try:
        earlier = dict(json.loads((out / "report.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
    return earlier if "format_version" in earlier else {}


def _earlier_images(out: Path) -> list[str]:
    try:
        return _NAMES.validate_python(_earlier_report(out).get("images", []))
    except ValueError:
        return []
