"""The corrections and the model behind a set of images, in words."""

from sparse4d._lens import in_words, terms_of
from sparse4d._report import Calibration, Report


def corrected_for(known: Calibration) -> str | None:
    """Return a line that names each one with its source, if there is any."""
    drift, offset = known.drift_nm or known.drift_px, known.pass_offset_px
    unit = "nm" if known.drift_nm else "positions"
    words = {
        "defocus_nm": known.defocus_nm and in_words(terms_of(known.defocus_nm, None)),
        "aberrations": known.aberrations and in_words(terms_of(None, known.aberrations)),
        "drift_px": drift and f"drift (y, x) {drift[0]:z.3g}, {drift[1]:z.3g} {unit}",
        "pass_offset_px": offset and f"{offset[0]:z.1f}, {offset[1]:z.1f} positions from pass 0",
        "lag_frames": known.lag_frames and f"coil lag {known.lag_frames:.2g} frames",
        "current_rms": known.current_rms and f"current {100 * known.current_rms:.2g} % RMS",
    }
    named = [
        f"{text} ({known.sources.get(name, 'unknown')})" for name, text in words.items() if text
    ]
    return f"Corrected for {'; '.join(named)}" if named else None


def fitted(report: Report) -> str | None:
    """Return a line on the model of the specimen, if one was fitted."""
    if not (fit := report.fit):
        return None
    slices = f"{fit.slices} slice{'s' * (fit.slices > 1)}"
    return f"Fitted {slices} over {fit.thickness_nm:.3g} nm in {fit.seconds:.0f} s. {fit.reason}"
