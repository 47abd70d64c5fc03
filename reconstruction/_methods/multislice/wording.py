"""What the report says of a fit."""

import numpy as np
from numpy.typing import NDArray

from sparse4d._lens import DEFOCUS, probe_phase
from sparse4d._report import Fit, Quality
from sparse4d.reconstruction._methods.multislice.fitting import Fitted
from sparse4d.reconstruction._methods.multislice.model import Model
from sparse4d.reconstruction._methods.multislice.sampling import Sampling
from sparse4d.reconstruction._methods.multislice.shares import WORSE_DB, Shares
from sparse4d.reconstruction._methods.multislice.waves import Waves

# Of the held-out frames' contrast. In a dense scan `joint` beats even a model that misses little.
HARMLESS, MOST_UNEXPLAINED = 0.08, 0.4
FAR_WORSE_DB = -6
LEAST_TERM_RAD = 0.25  # at the aperture's edge; a fit's own errors are as large
LEAST_SKEW = -0.3  # atoms are peaks, which skew a phase the other way
FALLBACK = "The images are those of the method joint, and there is no projected_phase."


def summary(model: Model, shares: Shares | None, passes: float, seconds: float) -> Fit:
    terms = {
        term: (float(f"{size_nm:.3g}"), round(angle_deg, 1))
        for term, (size_nm, angle_deg) in model.conditions.terms(model.sampling).items()
        if term == DEFOCUS or _edge_rad(term, size_nm, model.sampling) > LEAST_TERM_RAD
    }
    waves = Waves(model.sampling, model.conditions, np)
    return Fit(
        model_share=round(shares.overall, 2) if shares else 0,
        reason=_reason(shares),
        gain_db=round(shares.gain_db, 1) if shares else None,
        slices=waves.slices,
        thickness_nm=float(f"{model.conditions.thickness_nm:.2g}"),
        modes=waves.modes,
        passes=round(passes, 1),
        seconds=round(seconds, 2),
        defocus_nm=terms.pop(DEFOCUS)[0],
        aberrations=terms,
    )


def _edge_rad(term: str, size_nm: float, sampling: Sampling) -> float:
    edge_mrad = 1e3 * sampling.aperture_per_nm * sampling.wavelength_nm
    return abs(float(probe_phase({term: (size_nm, 0)}, edge_mrad + 0j, sampling.wavelength_nm)))


def _reason(shares: Shares | None) -> str:
    if shares is None:
        return "Every position was measured, so only projected_phase comes from the model."
    way = "better" if shares.gain_db >= 0 else "worse"
    found = f"The model predicts the held-out frames {abs(shares.gain_db):.1f} dB {way} than joint"
    if not shares.overall:
        return f"{found}, so only projected_phase comes from it."
    return (
        f"{found}. They are predicted best by {100 * shares.overall:.0f} % of the model and "
        f"{100 - 100 * shares.overall:.0f} % of joint, so the images are that mixture."
    )


def doubts(
    fitted: Fitted, shares: Shares | None, quality: Quality, visited: NDArray[np.floating]
) -> tuple[str, ...]:
    """`visited` is the projected phase where the probe was."""
    assert fitted.checked
    unexplained, evidence = fitted.checked.unexplained, None
    if shares and shares.gain_db < (WORSE_DB if unexplained > HARMLESS else FAR_WORSE_DB):
        evidence = f"predicts the held-out frames {-shares.gain_db:.1f} dB worse than joint"
    elif unexplained > MOST_UNEXPLAINED and quality.resolution_nm:
        evidence = f"misses {min(100 * unexplained, 100):.0f} % of the held-out frames' contrast"
    centred = visited - visited.mean()
    if quality.resolution_nm and np.mean(centred**3) < LEAST_SKEW * centred.std() ** 3:
        return (
            "projected_phase shows holes in a plateau, where atoms would be peaks. Unless the "
            "specimen has such pores, the rotation is 180° off, and every phase is inverted.",
        )
    if evidence:
        return (
            f"The multislice model {evidence}, so do not measure projected_phase, and expect false "
            "features in it. Check the voltage, the scan step, the semi-angle and the rotation. "
            "If they are right, the specimen is too thick or too tilted for the model, or the "
            "positions are too far apart.",
        )
    if quality.resolution_nm is None:
        return (
            "Fits to two halves of the frames agree on no detail, so the detail in projected_phase "
            "is noise. Unless this is vacuum, the frames hold too few electrons.",
        )
    return ()
