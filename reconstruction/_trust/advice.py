"""What to tell the user about the sampling."""

import numpy as np

from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._trust.quality import Verdict

# An image that leaves this share of the specimen's variance unexplained may show a false lattice.
MOST_UNEXPLAINED = 0.3
RATIOS = (1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)


def why_not_judged(samples: Samples, recovers: bool) -> str:
    if not recovers:
        return "no position is recovered"
    if not len(samples.held_out):
        return "there are too few frames to test the recovery on"
    return "no detector image has any contrast to test the recovery on"


def advice(samples: Samples, recovers: bool, verdict: Verdict) -> list[str]:
    """`recovers` says whether any position was filled in."""
    coverage = samples.coverage
    warnings, empty = [], int(coverage.empty.sum())
    if sparse := sparsity_warning(
        verdict, len(samples.held_out), coverage.ratio, samples.band_limit
    ):
        warnings.append(sparse)
    elif recovers and not len(samples.held_out) and coverage.ratio < 0.5:
        warnings.append(
            f"There are too few frames ({len(coverage.positions)}) to test the recovery on, so "
            "nothing between them can be trusted. Measure at least 24."
        )
    if (samples.band_limit or 0) > 2:
        warnings.append(
            "The scan step is wider than the probe, so the phase, iCoM and charge density cannot "
            "show atoms; a lattice in them is a moiré. Use a finer step for those."
        )
    if empty:
        warnings.append(
            f"Empty frames: {empty}. They have no centre of mass, and recovery and the phase "
            "treat them as missing."
        )
    if repeated := len(coverage.empty) - empty - len(coverage.positions):
        warnings.append(f"Frames that repeat a position: {repeated}. The first at each is used.")
    return warnings


def sparsity_warning(
    verdict: Verdict, checks: int, ratio: float, band_limit: float | None
) -> str | None:
    """`band_limit` is the finest detail that the probe passes, in cycles per scan step."""
    if not verdict.unexplained:
        return None
    missed = float(np.median(list(verdict.unexplained.values())))
    if missed * (1 + 2 / checks**0.5 + 20 / checks) <= MOST_UNEXPLAINED:  # few can be lucky
        return None
    # A sample every half probe width is enough for any specimen that has been tried.
    wanted = max(2 * ratio, band_limit**2) if band_limit else 4 * ratio
    enough = next((step for step in RATIOS if step >= 0.9 * wanted), 1)
    return (
        f"The sampling is too sparse for these images to be trusted: at {100 * ratio:.3g} % of the "
        f"positions, recovery misses {min(100 * missed, 100):.0f} % of the contrast at positions "
        "that were kept from it, so features between samples may be invented. "
        f"A ratio of about {100 * enough:.3g} % should do."
    )
