"""When the lens makes the probe too wide for WDD."""

from sparse4d._overlap import resolved_width_nm
from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._trust.modelling import TRY_IT, Modelling
from sparse4d.reconstruction._trust.phase import PhaseVerdict, probe_width

LEAST_WIDTH = 2.5  # wavelengths over the semi-angle: twice the width of a focused probe
MOST_UNEXPLAINED = 0.05  # of the phase's variance
_OWN_PHASE = "The fit's projected_phase does not pass through WDD."


def wide_probe_warning(
    samples: Samples, verdict: PhaseVerdict | None, modelling: Modelling
) -> str | None:
    width_nm, width = probe_width(samples.calibration)
    if width < LEAST_WIDTH:
        return None
    opening = f"WDD cannot give this phase in full: the probe is {width_nm:.2g} nm wide, and"
    if width_nm > (resolved_nm := resolved_width_nm(samples.calibration, samples.grid)):
        cure = _OWN_PHASE if modelling.chosen else f"A fit may do better: {TRY_IT}."
        return (
            f"{opening} the pixels that were read resolve only {resolved_nm:.2g} nm of it. {cure} "
            "For the next scan, use less defocus or read finer pixels."
        )
    # A scan that is still running has not all its frames yet, and a model keeps the fine detail.
    if not verdict or verdict.live or verdict.unexplained <= MOST_UNEXPLAINED or modelling.leads:
        return None
    cure = _OWN_PHASE if modelling.chosen else f"A fit can use that detail: {TRY_IT}."
    return (
        f"{opening} inpainting loses fine detail of its shadow images, so only about "
        f"{verdict.quality.psnr_db:.0f} dB are expected. {cure}"
    )
