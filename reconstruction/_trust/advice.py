"""What to tell the user about the sampling."""

from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._trust.causes import causes
from sparse4d.reconstruction._trust.modelling import Modelling
from sparse4d.reconstruction._trust.quality import Verdict


def why_not_judged(samples: Samples, recovers: bool) -> str:
    if not recovers:
        return "no position is recovered"
    if not len(samples.held_out):
        return "there are too few frames to test the recovery on"
    return "no detector image has any contrast to test the recovery on"


def advice(samples: Samples, recovers: bool, verdict: Verdict, modelling: Modelling) -> list[str]:
    """`recovers` says whether any position was filled in."""
    coverage = samples.coverage
    warnings, empty = causes(samples, verdict, modelling), int(coverage.empty.sum())
    if recovers and not len(samples.held_out) and coverage.ratio < 0.5:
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
    if unread := int((coverage.in_region & ~coverage.counted).sum()):
        warnings.append(
            f"Frames without a usable value: {unread}. Their positions count as not measured."
        )
    if outside := int((~coverage.in_region).sum()):
        warnings.append(f"Frames outside the region: {outside}. The images leave them out.")
    if coverage.measurement.region is None and coverage.inside is not None:
        warnings.append(
            f"No frame lies near {100 * (1 - coverage.shown.mean()):.2g} % of the scan, so the "
            "images are missing there. If the scan had a region, give it."
        )
    if repeated := int(coverage.counted.sum()) - empty - len(coverage.positions):
        warnings.append(f"Frames that repeat a position: {repeated}. The first at each is used.")
    return warnings
