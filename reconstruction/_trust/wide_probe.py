"""When the lens makes the probe too wide for WDD."""

from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._trust.phase import PhaseVerdict, probe_width, window_nm

LEAST_WIDTH = 2.5  # wavelengths over the semi-angle: twice the width of a focused probe
MOST_UNEXPLAINED = 0.05  # of the phase's variance
_CURE = (
    "What it takes is a multislice ptychography fit of the stored frames, which sparse4d does not "
    "offer; frames.h5 holds them for other software."
)


def wide_probe_warning(samples: Samples, verdict: PhaseVerdict | None) -> str | None:
    width_nm, width = probe_width(samples.calibration)
    if width < LEAST_WIDTH:
        return None
    if width_nm > (resolved_nm := window_nm(samples)):
        return (
            f"WDD cannot give this phase in full: the probe is {width_nm:.2g} nm wide, and the "
            f"pixels that were read resolve only {resolved_nm:.2g} nm of it. {_CURE} For the next "
            "scan, focus the probe or read finer pixels."
        )
    # A scan that is still running has not all its frames yet.
    if verdict and not verdict.live and verdict.unexplained > MOST_UNEXPLAINED:
        return (
            f"WDD cannot give this phase in full: the probe is {width_nm:.2g} nm wide, and "
            f"recovery loses fine detail of its shadow images, so only about "
            f"{verdict.quality.psnr_db:.0f} dB are expected. {_CURE} For the next scan, focus "
            "the probe."
        )
    return None
