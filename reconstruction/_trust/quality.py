"""How far recovered images can be trusted, judged on positions that the recovery did not see."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from sparse4d._report import Quality
from sparse4d._settings import BUILT_IN_IMAGES
from sparse4d.reconstruction._detector.samples import FEWEST_CHECKS, Samples
from sparse4d.reconstruction._images.edges import faded
from sparse4d.reconstruction._images.fields import filled
from sparse4d.reconstruction._images.imager import Imager
from sparse4d.reconstruction._images.readings import Readings, Wave
from sparse4d.reconstruction._methods.method import Recovered
from sparse4d.reconstruction._numerics.interpolation import sample_gap
from sparse4d.reconstruction._numerics.slices import Indices
from sparse4d.reconstruction._numerics.threads import each
from sparse4d.reconstruction._trust.phase import PhaseVerdict, judge_phase

Values = Mapping[str, NDArray[Any]]

POOLED_CHECKS = 40  # what the other images' evidence is worth
LEAST_ERROR = 1e-10
MOST_NOISE = 0.9  # of the error: the noise is itself an estimate, and errs on the high side


@dataclass(frozen=True)
class Verdict:
    quality: dict[str, Quality] = field(default_factory=dict)
    unexplained: dict[str, float] = field(default_factory=dict)
    """For each image with contrast above its noise: the share of that which recovery misses."""
    uncertainty: NDArray[np.float32] | None = None
    phase: PhaseVerdict | None = None


@dataclass(frozen=True)
class _Errors:
    """One image's expected squared errors, and what they are to be compared with."""

    at_checks: float
    unvisited: float
    visited: float
    noise: float
    variance: float
    span: float
    pattern: NDArray[Any]
    """How the error is spread over the image; its mean over unvisited positions is one."""

    @property
    def cautious(self) -> float:
        """When samples are far too few, a wider gap is no excuse for a check's error."""
        return max(self.unvisited, math.sqrt(self.unvisited * self.at_checks))

    @property
    def beyond_noise(self) -> float:
        return max(self.unvisited - self.noise, (1 - MOST_NOISE) * self.unvisited)


class Judge:
    """Errors are shot noise, plus a part that grows where samples are few and contrast is high.

    That model carries what is seen at the held-out positions over to all the others.
    """

    def __init__(self, given: Samples, carried_noise: float) -> None:
        """Only the positions inside a region count."""
        positions, held_out, shape = given.nearest, given.held_out, given.shape
        inside, self._areas = given.coverage.inside, given.held_out_areas
        self._inside: Any = np.s_[:] if inside is None else inside
        self._carried = carried_noise
        self._positions, self._held_out = tuple(positions.T), held_out
        self._checks = tuple(positions[held_out].T)
        samples = np.zeros(shape, np.float32)
        samples[self._positions] = 1
        area = samples[self._inside].size
        self._unvisited_share = 1 - len(positions) / area
        self._unvisited = np.zeros_like(samples)
        self._unvisited[self._inside] = (1 - samples[self._inside]) / (area - len(positions))

        def isolation() -> NDArray[np.float32]:
            width = 0.6 * sample_gap(len(positions) * samples.size / area, shape)
            density = ndimage.gaussian_filter(samples, width, mode="constant", truncate=3)
            isolated: NDArray[np.float32] = 1 / (density / (1 - self._unvisited_share) + 0.3)
            return isolated

        self._isolation = isolation()
        samples[self._checks] = 0
        self._isolation_of_checks = isolation()[self._checks]

    def __call__(
        self, images: Values, measured: Values, predicted: Values, noise: Mapping[str, float]
    ) -> Verdict:
        """Judge `images`, given their values in each frame and those predicted for the held out."""
        judged = each(
            lambda n: self._errors(images[n], measured[n], predicted[n], noise[n]), predicted, np
        )
        errors = {name: found for name, found in zip(predicted, judged, strict=True) if found}
        # A virtual detector is judged on its own, so that adding one changes nothing else.
        standard = _pooled({n: errors[n] for n in errors if n in BUILT_IN_IMAGES}, self._held_out)
        quality, share = {}, self._unvisited_share
        for name, found in (errors | standard).items():
            relative = (share * found.unvisited + (1 - share) * found.visited) / found.span**2
            quality[name] = Quality(psnr_db=round(-10 * math.log10(max(relative, LEAST_ERROR)), 1))
        if not standard:
            return Verdict(quality)
        unexplained = {
            name: max(found.cautious - self._carried * found.noise, 0) / contrast
            for name, found in standard.items()
            if (contrast := found.variance - found.noise) > found.noise
        }
        squares = sum(e.pattern * (e.unvisited / e.span**2) for e in standard.values())
        return Verdict(quality, unexplained, np.sqrt(squares / len(standard)))

    def _errors(
        self, image: NDArray[Any], values: NDArray[Any], guesses: NDArray[Any], noise: float
    ) -> _Errors | None:
        values = values.astype(np.float64)
        squares = (guesses - values[self._held_out]) ** 2
        known, usable = values[np.isfinite(values)], np.isfinite(squares)
        if usable.sum() < FEWEST_CHECKS / 2 or np.ptp(known) <= 1e-6 * np.abs(known).max():
            return None
        areas = self._areas[usable]
        error = max(_tamed_mean(areas * squares[usable]), LEAST_ERROR * float(known.var()))
        # Noise well above the whole error shows a camera whose noise is not that of counting.
        noise = noise if 0 < noise < 2.5 * error else 0
        even = float(np.clip(noise / error, 1 - MOST_NOISE, MOST_NOISE))
        detail = _detail(image, self._inside)
        pattern = detail * self._isolation
        scale = (1 - even) / float(np.vdot(pattern, self._unvisited))
        at_checks = even + scale * (detail[self._checks] * self._isolation_of_checks)[usable]
        # Checks at the hardest places scatter the most, so they count for somewhat less.
        weights = areas * at_checks**-0.4
        unvisited = _tamed_mean(weights * squares[usable]) / float(np.mean(weights * at_checks))
        shown = image[self._inside]
        return _Errors(
            at_checks=error,
            unvisited=max(unvisited, LEAST_ERROR * float(known.var())),
            visited=float(np.nanmean((image[self._positions] - values) ** 2)),
            noise=noise,
            variance=float(known.var()),
            span=float(max(known.max(), np.nanmax(shown)) - min(known.min(), np.nanmin(shown))),
            pattern=even + scale * pattern,
        )


def judge(
    imager: Imager,
    samples: Samples,
    recovered: Recovered,
    readings: Readings,
    wave: Wave | None = None,
) -> Verdict:
    if readings.predicted is None:
        return Verdict()
    shown = faded(readings.images, samples.coverage)
    images, measured, predicted = map(imager.named, (shown, readings.measured, readings.predicted))
    judging = Judge(samples, recovered.carried_noise)
    verdict = judging(
        images, measured, predicted, imager.shot_noise(samples.mean, samples.variance)
    )
    if phase := judge_phase(imager, samples, wave):
        return replace(verdict, quality={"phase": phase.quality} | verdict.quality, phase=phase)
    return verdict


def _detail(image: NDArray[Any], inside: Any) -> NDArray[np.float32]:
    """Return how steep the image is, and how far from its mean, around each position."""
    level = filled(image)
    level = level - level[inside].mean()
    level /= float(np.abs(level).max()) or 1
    slopes = sum(np.gradient(level, axis=axis) ** 2 for axis in (0, 1) if level.shape[axis] > 1)
    level *= level
    both = sum(part / (float(np.asarray(part)[inside].mean()) or 1) for part in (slopes, level))
    detail: NDArray[np.float32] = ndimage.uniform_filter(both, 3) + np.float32(0.01)
    return detail


def _tamed_mean(squares: NDArray[np.float64]) -> float:
    """A check in a corner can miss by more than all the others together, and stands for little."""
    ordered = np.sort(squares)
    rest = ordered[: -1 - len(ordered) // 128]
    return float(np.minimum(ordered, max(1.5 * rest[-1], 25 * rest.mean())).mean())


def _pooled(errors: dict[str, _Errors], held_out: Indices) -> dict[str, _Errors]:
    """Images miss similar shares of their contrast, so with few checks each informs the rest."""
    shares = {name: math.log(e.beyond_noise / e.variance) for name, e in errors.items()}
    common = sum(shares.values()) / max(len(shares), 1)
    pull = POOLED_CHECKS / (POOLED_CHECKS + len(held_out))
    return {
        name: replace(
            e, unvisited=e.unvisited + e.beyond_noise * math.expm1(pull * (common - share))
        )
        for (name, e), share in zip(errors.items(), shares.values(), strict=True)
    }
