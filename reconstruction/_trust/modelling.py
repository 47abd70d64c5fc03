"""What a fitted model of the specimen has to do with the advice."""

from dataclasses import dataclass

from sparse4d._lens import terms_of
from sparse4d._overlap import overlap_warning
from sparse4d.reconstruction._detector.samples import Samples

TRY_IT = "reconstruct the same frames with the method multislice (--method multislice)"


@dataclass(frozen=True)
class Modelling:
    chosen: bool = False
    """The method that was asked for fits one. Live images come before it."""
    leads: bool = False
    """These images rest on it more than on inpainting."""


def too_little_overlap(samples: Samples) -> str | None:
    known = samples.calibration
    terms = terms_of(known.defocus_nm, known.aberrations)
    return overlap_warning(known, terms, samples.coverage.gap, samples.grid)


def could_help(samples: Samples, modelling: Modelling) -> bool:
    """Whether a fit is yet to be tried, on a scan that shows atoms and leaves enough overlap."""
    return (
        not modelling.chosen and (samples.band_limit or 1) < 1 and not too_little_overlap(samples)
    )
