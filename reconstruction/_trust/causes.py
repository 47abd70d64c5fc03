"""Why the held-out frames were missed: noise, sparsity, or the microscope.

More dose cures only the first two, so it is advised for nothing else.
"""

import numpy as np

from sparse4d._coils import jump_lengths, probe_width_px, smear_warning
from sparse4d._settings import BUILT_IN_IMAGES
from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._microscope.unchecked import NO_CLOCK, SWITCHED_OFF, listed_order
from sparse4d.reconstruction._trust.modelling import (
    TRY_IT,
    Modelling,
    could_help,
    too_little_overlap,
)
from sparse4d.reconstruction._trust.quality import Verdict
from sparse4d.reconstruction._trust.wide_probe import wide_probe_warning

# An image that leaves this share of the specimen's variance unexplained may show a false lattice.
MOST_UNEXPLAINED = 0.3
# Gaps in probe widths: below the first no specimen needs more, and above the second a lattice
# can be recovered while its single atoms are not.
AMPLE_GAP, WIDE_GAP = 0.75, 1.7
GOOD_DB = 31  # wide gaps that still give this have lost little
MANY_ELECTRONS = 1000  # a frame: if these show nothing, there is nothing for more to show
RATIOS = (1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)


def causes(samples: Samples, verdict: Verdict, modelling: Modelling) -> list[str]:
    """Return a warning for each thing that makes these images poor."""
    gap_px = samples.coverage.gap
    width_px, lag_frames = probe_width_px(samples.calibration), samples.calibration.lag_frames
    smear = lag_frames and smear_warning(
        jump_lengths(listed_order(samples).path), lag_frames, gap_px, width_px
    )
    gap = gap_px / width_px if width_px else None
    other = _other(samples, verdict, gap, bool(smear), modelling)
    wide = wide_probe_warning(samples, verdict.phase, modelling)
    return [warning for warning in (smear, wide, other) if warning]


def _other(
    samples: Samples, verdict: Verdict, gap: float | None, smeared: bool, modelling: Modelling
) -> str | None:
    """`gap` is in probe widths."""
    if not verdict.unexplained:
        return None if verdict.uncertainty is None else _noise(samples)
    missed, checks = float(np.median(list(verdict.unexplained.values()))), len(samples.held_out)
    misses = (
        f"recovery misses {min(100 * missed, 100):.0f} % of the contrast at positions that were "
        "kept from it"
    )
    unlucky = missed * (1 + 2 / checks**0.5 + 20 / checks)  # few checks can be lucky
    if unlucky > MOST_UNEXPLAINED and not smeared:
        if gap and gap < AMPLE_GAP:
            return _unsteady(samples, misses)
        return _sparse(samples, f"{misses}, so features between samples may be invented", modelling)
    if modelling.leads:  # it fills no gap from a lattice's repeats, but needs the probes to meet
        return too_little_overlap(samples)
    figures = [found.psnr_db for name, found in verdict.quality.items() if name in BUILT_IN_IMAGES]
    shows_atoms = (samples.band_limit or 1) < 1
    if gap and gap > WIDE_GAP and shows_atoms and np.median(figures) < GOOD_DB:
        return _sparse(
            samples,
            f"samples are {gap:.1f} probe widths apart. A lattice is filled in from its repeats, "
            "so single atoms and defects may be missed or invented",
            modelling,
        )
    return None


def _sparse(samples: Samples, evidence: str, modelling: Modelling) -> str:
    ratio, band_limit = samples.coverage.ratio, samples.band_limit
    # A sample every probe width is enough for any specimen that has been tried.
    wanted = max(2 * ratio, band_limit**2) if band_limit else 4 * ratio
    enough = next((step for step in RATIOS if step >= 0.9 * wanted), 1)
    first, fit = _unchecked(samples), could_help(samples, modelling)
    return (
        f"The sampling is too sparse for these images to be trusted: at {100 * ratio:.3g} % of the "
        f"positions, {evidence}. A ratio of about {100 * enough:.3g} % should do."
        + f" For a thin specimen a fit needs fewer: before exposing more, {TRY_IT}." * fit
        + (f" But drift or lagging coils look the same, so first {first}." if first else "")
    )


def _unsteady(samples: Samples, misses: str) -> str:
    cure = _unchecked(samples) or (
        "check the scan's shape and positions, try the order lanes against slow coils, and look "
        "for a stage that jumps, vibration, charging or beam damage"
    )
    return (
        f"Neighbouring frames disagree although they lie close enough for this probe: {misses}. "
        f"More positions or dose will not help. To find the cause, {cure}."
    )


def _unchecked(samples: Samples) -> str | None:
    """Return how to have drift and lag looked for, if they were not."""
    reasons = {fault: samples.calibration.unchecked.get(fault) for fault in ("drift", "lag")}
    if off := [fault for fault, reason in reasons.items() if reason == SWITCHED_OFF]:
        return f"add {' and '.join(off)} to the setting correct"
    if NO_CLOCK in reasons.values():
        return "list the frames in the order of their visits, if that was not row by row"
    return None


def _noise(samples: Samples) -> str | None:
    if samples.mean.sum() ** 2 > MANY_ELECTRONS * samples.variance.sum():
        return None
    rows, columns = samples.grid.rows, samples.grid.columns
    unread = rows.step * columns.step // (rows.width * columns.width)
    free = f"Binning in place of a detector factor counts {unread} times more of the same dose. "
    return (
        "Noise is stronger than the specimen's contrast in every detector image, so their fine "
        "detail cannot be trusted. Unless this is vacuum, the frames hold too few electrons. "
        f"{free if unread > 1 else ''}A longer dwell helps if the specimen can bear it."
    )
