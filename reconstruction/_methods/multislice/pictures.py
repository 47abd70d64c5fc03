"""What the model itself shows: the projected phase with its resolution, the slices, the probe."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from sparse4d._report import Quality
from sparse4d.reconstruction._methods.multislice.model import Model
from sparse4d.reconstruction._methods.multislice.sampling import Matrix
from sparse4d.reconstruction._methods.multislice.waves import Waves
from sparse4d.reconstruction._numerics.slices import spans

ROWS_AT_ONCE = 256
RINGS = 16
# Halves that agree this well make a whole with as much signal as error, and a ring must also agree
# by this many times what chance gives.
RESOLVED, BEYOND_CHANCE = 1 / 3, 3


def projected_phase(model: Model, shape: tuple[int, int], stride: float = 1) -> Matrix:
    """Return it on the scan's axes, at every `stride` scan steps."""
    spline = ndimage.spline_filter(model.phase, 5, np.float32, "grid-wrap")
    rows, columns = (np.arange(0, side - 1 + 1e-6, stride) for side in shape)
    image = np.empty((len(rows), len(columns)), np.float32)
    for part in spans(len(rows), ROWS_AT_ONCE):
        positions = np.stack(np.meshgrid(rows[part], columns, indexing="ij"), -1).reshape(-1, 2)
        places = (model.sampling.places(positions) - model.origin).T
        values = ndimage.map_coordinates(spline, places, order=5, mode="grid-wrap", prefilter=False)
        image[part] = values.reshape(-1, len(columns))
    return image


def parts_of(model: Model, shape: tuple[int, int]) -> dict[str, NDArray[Any]]:
    """Return the slices and the probe, both on the scan's axes."""
    sampling, count = model.sampling, model.conditions.slices(model.sampling)
    unturned = sampling.known.model_copy(update={"rotation_deg": 0, "flip": False})
    probe = Waves(replace(sampling, known=unturned), model.conditions, np).probe()
    one = projected_phase(model, shape, sampling.pixel_nm / sampling.step_nm) / count
    return {
        "slices": np.broadcast_to(one, (count, *one.shape)),
        "slice_nm": np.array(model.conditions.thickness_nm / count),
        "pixel_nm": np.array(sampling.pixel_nm),
        "probe": probe / np.linalg.norm(probe),
    }


def quality_of(halves: tuple[Model, ...], places: NDArray[np.float64]) -> Quality:
    """Compare two fits to separate frames, where the probe was: at `places`."""
    first, sampling = halves[0], halves[0].sampling
    shape = first.weights.shape
    inside = ((places >= first.origin) & (places < first.origin + shape)).all(axis=1)
    visits = np.zeros(shape)
    np.add.at(visits, tuple((places[inside] - first.origin).astype(np.intp).T), 1)
    visits = ndimage.gaussian_filter(visits, sampling.window / 8, mode="constant")
    visits /= np.average(visits, weights=visits)
    rim = ndimage.minimum_filter(np.ones(shape), sampling.window + 1, mode="constant")
    window = np.clip(2 * visits - 0.6, 0, 1) * ndimage.gaussian_filter(rim, 2) + 1e-9
    phases = [half.phase - np.average(half.phase, weights=window) for half in halves]
    error = np.average((phases[0] - phases[1]) ** 2, weights=window**2) / 4
    span = np.ptp(np.mean(phases, axis=0)[window >= window.max() / 2])
    psnr_db = round(10 * math.log10((span**2 + 1e-20) / (error + 1e-20)), 1)

    a, b = (fft.rfft2(phase * window).ravel() for phase in phases)
    cycles = np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])).ravel()
    rings = (2 * RINGS * cycles).astype(np.intp)
    shared, own_a, own_b, count = (
        np.bincount(rings, values, RINGS)[:RINGS]
        for values in ((a * b.conj()).real, abs(a) ** 2, abs(b) ** 2, np.ones(len(a)))
    )
    chance = 1 / np.sqrt(2 * count * np.mean(window**2) + 1)
    agree = shared / (np.sqrt(own_a * own_b) + 1e-30) > np.maximum(RESOLVED, BEYOND_CHANCE * chance)
    # A crystal has nothing to agree on between its reflections, so a gap does not end the count.
    finest = np.flatnonzero(agree[1:]) + 1
    if not len(finest):
        return Quality(psnr_db=psnr_db)
    period_nm = 2 * RINGS * sampling.pixel_nm / (finest[-1] + 0.5)
    return Quality(psnr_db=psnr_db, resolution_nm=float(f"{period_nm:.2g}"))
