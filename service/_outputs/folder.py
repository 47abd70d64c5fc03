"""The folder that `--out` names."""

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
from sparse4d.service._outputs.image_file import image_npy
from sparse4d.service._outputs.overview import overview_png
from sparse4d.service._outputs.png import image_png
from sparse4d.service._outputs.record import record_json

_NAMES = TypeAdapter(list[Name])


def write_results(
    out: Path, images: Mapping[str, NDArray[Any]], report: Report, provenance: Mapping[str, Any]
) -> None:
    """Write NAME.npy and NAME.png for each image, overview.png and report.json."""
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
            publish_bytes(out / f"{name}.png", image_png(name, image, record=record))
    publish_bytes(out / "report.json", f"{record_json(report, provenance, indent=2)}\n".encode())
    publish_bytes(out / "overview.png", overview.result())


def _earlier_images(out: Path) -> list[str]:
    try:
        earlier = json.loads((out / "report.json").read_bytes())
        return _NAMES.validate_python(earlier["images"]) if "format_version" in earlier else []
    except (OSError, ValueError, KeyError, TypeError):
        return []
