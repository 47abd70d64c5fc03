"""The words on the overview: what was measured, what was recovered, and what to beware of."""

import re
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._methods import METHODS
from sparse4d._report import Report
from sparse4d.service._outputs.corrections import corrected_for, fitted

_MAX_WARNINGS = 8
OWN_TAGS = {"dose": "calculated", "uncertainty": "estimated", "sampled": "visited"}
"""For the images that are not of the specimen, and so neither measured nor recovered."""


@dataclass(frozen=True)
class Captions:
    title: str
    simulated: bool
    facts: list[str]
    warnings: list[str]
    origin: str
    """Where a computed image's values come from, in a word or two."""


def captions(
    sampled: NDArray[Any] | None, report: Report, provenance: Mapping[str, Any]
) -> Captions:
    name = provenance.get("label") or provenance.get("source") or "Compressive 4D-STEM"
    facts, origin = _sampling(sampled, report, provenance)
    warnings = [_one_line(warning, 600) for warning in report.warnings[:_MAX_WARNINGS]]
    if more := len(report.warnings) - len(warnings):
        warnings.append(f"report.json has {more} more.")
    lines = [facts, _optics(report, provenance)]
    lines += textwrap.wrap(corrected_for(report.calibration) or "", 175)
    lines += textwrap.wrap(fitted(report) or "", 175)
    if provenance.get("simulated"):
        lines.append(_one_line(str(provenance.get("detector") or ""), 175))
    if report.omitted:
        names = _one_line(", ".join(report.omitted), 140)
        lines.append(f"Left out (report.json says why): {names}")
    return Captions(
        _one_line(str(name), 64),
        bool(provenance.get("simulated")),
        list(filter(None, lines)),
        warnings,
        origin,
    )


def _sampling(
    sampled: NDArray[Any] | None, report: Report, provenance: Mapping[str, Any]
) -> tuple[str, str]:
    if provenance.get("recovered_input_frames"):
        return "Made from a cube whose patterns were in part recovered, not measured.", "recovered"
    if sampled is None:
        return f"Measured: {report.frames_used:,} frames.", ""
    visited, (rows, columns) = int(np.count_nonzero(sampled > 0)), sampled.shape
    text = (
        f"Measured: {visited:,} of {rows} × {columns} positions ({percent(visited / sampled.size)})"
    )
    factor = (provenance.get("plan") or {}).get("readout") or {}
    factor = factor.get("factor") or provenance.get("file_options", {}).get("recorded_factor", 1)
    text += f", each on {percent(factor**-2)} of the detector." if factor > 1 else "."
    if visited == sampled.size:
        return text, "all positions measured"
    if (method := METHODS.get(report.method or "")) and not method.recovers:
        return f"{text} Nothing is recovered.", "not recovered"
    return f"{text} Recovered between them by the method “{report.method}”.", "recovered"


def percent(fraction: float) -> str:
    # Only everything may read 100 %.
    return f"{100 * min(fraction, 0.999 if fraction < 1 else 1):.3g} %"


def short_exponent(text: str) -> str:
    """Write 2.3e+08 as 2.3e8."""
    return re.sub(r"(?<=\de)\+?(-?)0*(?=\d)", r"\1", text)


def _optics(report: Report, provenance: Mapping[str, Any]) -> str:
    known = report.calibration
    estimate = (provenance.get("plan") or {}).get("estimate") or {}
    values = (
        (known.voltage_kv, "{:.4g} kV", "voltage_kv"),
        (known.semiangle_mrad, "{:.3g} mrad semi-angle", "semiangle_mrad"),
        (known.scan_step_nm, "{:.4g} nm step", "scan_step_nm"),
        (known.rotation_deg, "rotation {:z.1f}°" + ", flipped" * bool(known.flip), "rotation_deg"),
        (estimate.get("fluence_e_nm2"), "planned fluence {:.2g} e/nm²", ""),
    )
    return "  ·  ".join(
        short_exponent(form.format(value)) + " (assumed)" * (known.sources.get(name) == "assumed")
        for value, form, name in values
        if value is not None
    )


def _one_line(text: str, most: int) -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in text[: 2 * most])
    return textwrap.wrap(text, most, max_lines=1, placeholder=" …")[0] if text.strip() else ""
