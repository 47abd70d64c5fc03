"""What every output says about its own making."""

import json
from collections.abc import Mapping
from typing import Any

from sparse4d import __version__
from sparse4d._report import Report

FORMAT_VERSION = 1
SOFTWARE = f"sparse4d {__version__}"


def record_json(
    report: Report | None, provenance: Mapping[str, Any], indent: int | None = None
) -> str:
    """Return report.json. It is ASCII, which every container's text field can hold."""
    fields = {} if report is None else report.model_dump(mode="json")
    fields |= {
        "provenance": dict(provenance),
        "version": __version__,
        "format_version": FORMAT_VERSION,
    }
    return json.dumps(fields, indent=indent, default=str)
