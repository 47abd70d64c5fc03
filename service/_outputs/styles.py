"""How each image is titled, coloured and stretched."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from sparse4d._report import Report

_FITTED = "the fit's projected phase"  # no virtual detector can have this name
_CLIPPED_PERCENT = 0.1  # at each end, so that a few wild pixels do not set the contrast


@dataclass(frozen=True)
class Style:
    title: str
    colour_map: str = "gray"
    """Matplotlib's name for it, or `hue` for the colours of `com_field`."""
    stretch: Literal["values", "about zero", "from zero", "angle", "unit"] = "values"


_STYLES = {
    "phase": Style("Phase (WDD)", "magma"),
    _FITTED: Style("Projected phase", "magma"),
    "amplitude": Style("Amplitude (WDD)"),
    "icom": Style("Integrated CoM", "magma"),
    "laadf": Style("LAADF"),
    "abf": Style("ABF"),
    "bf": Style("Bright field"),
    "dpc": Style("DPC", "RdBu_r", "about zero"),
    "laadf_disc": Style("LAADF, fitted to the disc"),
    "abf_disc": Style("ABF, fitted to the disc"),
    "dpc_disc": Style("DPC, fitted to the disc", "RdBu_r", "about zero"),
    "com_y": Style("CoM y", "RdBu_r", "about zero"),
    "com_x": Style("CoM x", "RdBu_r", "about zero"),
    "charge_density": Style("Charge density", "RdBu_r", "about zero"),
    "com_magnitude": Style("CoM magnitude", "viridis", "from zero"),
    "com_angle": Style("CoM angle", "hue", "angle"),
    "com_field": Style("CoM field", stretch="unit"),
    "uncertainty": Style("Uncertainty", "viridis", "from zero"),
    "dose": Style("Dose", "inferno", "from zero"),
    "sampled": Style("Visited positions", stretch="unit"),
    "pattern": Style("Diffraction pattern", "inferno", "from zero"),
}


def styled_as(name: str, report: Report) -> str:
    """Return the name that the styles know an image by. No virtual detector is in radians."""
    return _FITTED if name == "projected_phase" and report.units.get(name) == "rad" else name


def style(name: str) -> Style:
    return _STYLES.get(name) or Style(name)


def display_range(name: str, array: NDArray[Any]) -> tuple[float, float]:
    """Return the values at the two ends of the colour map. They are finite, and differ."""
    stretch = style(name).stretch
    if stretch == "angle":
        return -math.pi, math.pi
    values = np.asarray(array, np.float32)
    values = values[np.isfinite(values)]
    if stretch == "unit" or not values.size:
        return 0.0, 1.0
    low, high = map(float, np.percentile(values, (_CLIPPED_PERCENT, 100 - _CLIPPED_PERCENT)))
    if not low < high or name == "dose":  # a dose's peak is what does the damage
        low, high = float(values.min()), float(values.max())
    if stretch == "about zero":
        reach = max(-low, high) or 1.0
        return -reach, reach
    if stretch == "from zero":
        return 0.0, high if high > 0 else 1.0
    margin = 0.0 if low < high else max(abs(low), 1.0)
    return low - margin, high + margin
