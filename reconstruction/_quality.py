"""How far recovered images can be trusted, judged on positions that the recovery did not see."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

from sparse4d._report import Quality
from sparse4d._settings import BUILT_IN_IMAGES

Values = Mapping[str, NDArray[Any]]
Indices = NDArray[np.intp]

CHECK_SHARE = 0.08
FEWEST_CHECKS = 8
MOST_CHECKS = 256
BEST_DB = 99.0
MOST_NOISE = 0.9  # of the error: the noise is itself an estimate, and errs on the high side
CARRIED_NOISE = 2.5  # a check's error holds its own noise and that of its neighbours
# An image that leaves this share of the specimen's variance unexplained may show a false lattice.
MOST_UNEXPLAINED = 0.3
RATIOS = (1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)


@dataclass(frozen=True)
class Verdict:
    quality: dict[str, Quality] = field(default_factory=dict)
    unexplained: dict[str, float] = field(default_factory=dict)
    """For each image with contrast above its noise: the share of that which recovery misses."""
    uncertainty: NDArray[np.float32] | None = None


def choose_held_out(check: NDArray[np.bool_] | None, count: int, seed: int) -> Indices:
    """Return the plan's check frames, or some drawn at random where it has too few."""
    if check is not None and FEWEST_CHECKS <= check.sum() <= count // 2:
        return np.flatnonzero(check)
    wanted = int(np.clip(CHECK_SHARE * count, FEWEST_CHECKS, MOST_CHECKS))
    if count < 3 * wanted:
        return np.zeros(0, np.intp)
    return np.sort(np.random.default_rng(seed).choice(count, wanted, replace=False))


class Judge:
    """Errors are modelled as shot noise, plus a part that grows with the distance from a sample.

    That carries what is seen at held-out positions, whose gaps may be wider, over to the rest.
    """

    def __init__(self, positions: Indices, held_out: Indices, shape: tuple[int, int]) -> None:
        self._positions, self._held_out = tuple(positions.T), held_out
        unvisited = np.ones(shape, bool)
        unvisited[self._positions] = False
        self._unvisited_share = float(unvisited.mean())
        self._gaps = np.square(ndimage.distance_transform_edt(unvisited), dtype=np.float32)
        seen = np.delete(positions, held_out, axis=0)
        self._held_out_gaps = KDTree(seen).query(positions[held_out])[0] ** 2

    def __call__(
        self, images: Values, measured: Values, predicted: Values, noise: Mapping[str, float]
    ) -> Verdict:
        """Judge `images`, given their values in each frame and those predicted for the held out."""
        quality, unexplained, terms = {}, {}, []
        mean_gap = float(self._gaps.mean())
        for name, guesses in predicted.items():
            image, values = images[name], measured[name].astype(np.float64)
            squares = (guesses - values[self._held_out]) ** 2
            known, usable = values[np.isfinite(values)], np.isfinite(squares)
            if usable.sum() < FEWEST_CHECKS / 2 or np.ptp(known) <= 1e-6 * np.abs(known).max():
                continue
            error = _tamed_mean(squares[usable])
            # Noise well above the whole error shows a camera whose noise is not that of counting.
            shot = noise[name] if 0 < noise[name] < 2.5 * error else 0
            floor = min(shot, MOST_NOISE * error)
            growth = (error - floor) / float(self._held_out_gaps[usable].mean())
            at_samples = float(np.nanmean((image[self._positions] - values) ** 2))
            share = self._unvisited_share
            mean_square = share * floor + growth * mean_gap + (1 - share) * at_samples
            span = max(known.max(), np.nanmax(image)) - min(known.min(), np.nanmin(image))
            psnr_db = -10 * np.log10(max(mean_square / span**2, 10 ** (-BEST_DB / 10)))
            quality[name] = Quality(psnr_db=round(float(psnr_db), 1))
            if name not in BUILT_IN_IMAGES:
                continue  # so that a new virtual detector changes nothing else
            terms.append((floor / span**2, growth / span**2))
            if (contrast := float(known.var()) - shot) > shot:
                beyond_noise = max(error - CARRIED_NOISE * shot, 0) / (error - floor or 1)
                unexplained[name] = beyond_noise * growth * mean_gap / contrast
        if not terms:
            return Verdict(quality)
        floor, growth = np.mean(terms, axis=0).tolist()
        return Verdict(quality, unexplained, np.sqrt(floor + growth * self._gaps))


def _tamed_mean(squares: NDArray[np.float64]) -> float:
    """A check in a corner can miss by more than all the others together, and stands for little."""
    ordered = np.sort(squares)
    rest = ordered[: -1 - len(ordered) // 128]
    return float(np.minimum(ordered, max(1.5 * rest[-1], 25 * rest.mean())).mean())


def sparsity_warning(
    verdict: Verdict, checks: int, ratio: float, band_limit: float | None
) -> str | None:
    """`band_limit` is the finest detail that the probe passes, in cycles per scan step."""
    if not verdict.unexplained:
        return None
    missed = float(np.median(list(verdict.unexplained.values())))
    if missed * (1 + 3 / np.sqrt(checks)) <= MOST_UNEXPLAINED:  # few checks can be lucky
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
