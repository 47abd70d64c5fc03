"""Whether neighbouring probes light enough of the same specimen for any method to work."""

import math

from sparse4d._lens import Terms, probe_radius_nm
from sparse4d._optics import Optics, wavelength_nm
from sparse4d._readout import PixelGrid
from sparse4d._report import Calibration

# Gaps in probe diameters. `benchmarks.overlap` measures what a fit gives on either side of them.
WIDEST_GAP, GOOD_GAP = 1.5, 0.5


def probe_diameter_nm(known: Optics | Calibration, terms: Terms) -> float | None:
    """Return the diameter of the Airy disc, widened by the lens."""
    if not (known.voltage_kv and known.semiangle_mrad):
        return None
    airy_nm = 1220 * wavelength_nm(known.voltage_kv) / known.semiangle_mrad
    return math.hypot(airy_nm, 2 * probe_radius_nm(terms, known.semiangle_mrad))


def resolved_width_nm(known: Optics | Calibration, grid: PixelGrid) -> float:
    """Return the widest probe that the pixels which are read resolve."""
    if not (known.voltage_kv and known.detector_pixel_mrad):
        return math.inf
    pitch_mrad = known.detector_pixel_mrad * max(grid.rows.step, grid.columns.step)
    return 1e3 * wavelength_nm(known.voltage_kv) / pitch_mrad


def overlap_warning(
    known: Optics | Calibration, terms: Terms, gap_px: float, grid: PixelGrid
) -> str | None:
    """Say if the gaps of a sparse scan are too wide for this probe, and what would close them."""
    diameter_nm = probe_diameter_nm(known, terms)
    if not (diameter_nm and known.scan_step_nm and known.semiangle_mrad) or gap_px <= 1:
        return None
    if (gap_nm := gap_px * known.scan_step_nm) <= WIDEST_GAP * diameter_nm:
        return None
    wanted_nm, focused_nm = gap_nm / GOOD_GAP, probe_diameter_nm(known, {}) or 0
    defocus_nm = math.sqrt(wanted_nm**2 - focused_nm**2) / (2e-3 * known.semiangle_mrad)
    ratio = (known.scan_step_nm / diameter_nm) ** 2
    closer = f"Visit {_rounded(100 * ratio)} % of the positions" if ratio <= 1 else "Scan finer"
    return (
        f"There is too little overlap for any method: the probe is {_rounded(diameter_nm)} nm wide "
        f"and the positions are {_rounded(gap_nm)} nm apart, so detail finer than the gaps can "
        f"only be guessed. {closer}, or use the method multislice with a defocus of "
        f"{_rounded(defocus_nm)} nm, which makes the probe {_rounded(wanted_nm)} nm wide."
        + _unresolved(known, grid, wanted_nm)
    )


def _unresolved(known: Optics | Calibration, grid: PixelGrid, width_nm: float) -> str:
    if (resolved_nm := resolved_width_nm(known, grid)) >= width_nm:
        return ""
    pitch = int(max(grid.rows.step, grid.columns.step) * resolved_nm / width_nm)
    cure = (
        f"a detector factor or binning of at most {pitch}"
        if pitch
        else f"pixels of at most {_rounded(1e3 * wavelength_nm(known.voltage_kv or 1) / width_nm)} "
        "mrad, from a longer camera length"
    )
    return (
        f" But the pixels that are read resolve a probe of only {_rounded(resolved_nm)} nm, so "
        f"that defocus also needs {cure}."
    )


def _rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):,.10g}"
