"""Choose the frames that the lens is measured on, and bin their discs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._device import to_host
from sparse4d.reconstruction._microscope.lens.search import Evidence
from sparse4d.reconstruction._microscope.lens.spectra import DiscBins, Floats
from sparse4d.reconstruction._microscope.unchecked import FEATURELESS, TOO_FEW
from sparse4d.reconstruction._numerics.slices import Indices, spans, values_at_once

FEWEST_FRAMES, MOST_FRAMES, SCOUTED_FRAMES = 96, 4096, 512
FEWEST_BINS = 20
NARROWEST_FIELD, NARROWEST_WINDOW = 1, 24  # in wavelengths over the semi-angle
VALUES_AT_ONCE = 1 << 18


def gather(samples: Samples) -> Evidence | str:
    """Return the evidence, or why the frames cannot show a lens."""
    known, band_limit = samples.calibration, samples.band_limit
    if not (band_limit and known.centre and known.semiangle_mrad and known.detector_pixel_mrad):
        return "it needs the voltage, the scan step, the angles and the centre"
    disc = DiscBins.on(samples.grid, known.centre, known.semiangle_mrad / known.detector_pixel_mrad)
    step = band_limit / 2
    places = samples.positions @ np.array([1j, 1]) * step
    if len(disc.angles) < FEWEST_BINS:
        return f"fewer than {FEWEST_BINS} pixels of the bright-field disc were read"
    if len(places) < FEWEST_FRAMES:
        return TOO_FEW
    if np.ptp(samples.positions, axis=0).min() * step < NARROWEST_FIELD:
        return "the scanned area is too narrow"
    chosen = _window(samples, disc, places)
    places = places[chosen] - places[chosen].mean()
    return Evidence.of(_counts(samples, disc, chosen), places, step, disc) or FEATURELESS


def _counts(samples: Samples, disc: DiscBins, chosen: Indices) -> Floats:
    frames = samples.frames
    parts = spans(len(chosen), max(1, values_at_once(VALUES_AT_ONCE, frames.xp) // frames.shape[1]))
    return np.concatenate([to_host(disc.read(frames[chosen[p]].astype(np.float32))) for p in parts])


def _window(samples: Samples, disc: DiscBins, places: NDArray[Any]) -> Indices:
    """Of too many frames, take those in a square where the specimen shows the most."""
    if len(places) <= MOST_FRAMES:
        return np.arange(len(places))

    def apart(offsets: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(np.maximum(np.abs(offsets.real), np.abs(offsets.imag)))

    rng = np.random.default_rng(0)
    scouts = np.sort(rng.choice(len(places), SCOUTED_FRAMES, replace=False))
    counts = _counts(samples, disc, scouts)
    unusual = ((counts - np.median(counts, axis=0)) ** 2).sum(axis=1)
    area = np.ptp(places.real) * np.ptp(places.imag) * MOST_FRAMES / len(places)
    reach = max(area**0.5, NARROWEST_WINDOW) / 2
    centre = places[
        scouts[((apart(places[scouts, None] - places[scouts]) < reach) @ unusual).argmax()]
    ]
    distances = apart(places - centre)
    reach = max(reach, np.partition(distances, MOST_FRAMES)[MOST_FRAMES])
    return np.sort(rng.choice(np.flatnonzero(distances <= reach), MOST_FRAMES, replace=False))
