"""Find how the detector is turned and mirrored: a projected electric field has no curl."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from sparse4d.reconstruction._numerics.threads import THREADS

Complex = NDArray[np.complex128]

NEIGHBOURHOODS = (6, 14, 40)  # small ones resolve sparse scans, large ones average noisy scans
MOST_SITES = 4096
FEWEST_FRAMES = 16
LEAST_SIGNAL_PX = 1e-4
LEAST_SIGMAS = 4.5


@dataclass(frozen=True)
class Orientation:
    rotation_deg: float
    flip: bool
    error_deg: float
    """One standard error."""
    sign_is_clear: bool
    """Whether the data tell this rotation from the one 180° away."""


@dataclass(frozen=True)
class _Fit:
    turn: float
    sources: Complex
    """Divergence + i curl at each site, after the turn."""
    overlap: float
    """How many sites share one independent measurement."""

    @property
    def curl(self) -> NDArray[np.float64]:
        return self.sources.imag**2

    @property
    def sigmas(self) -> float:
        """How far the field stands above one without a preferred direction."""
        squares = self.sources**2
        scatter = np.sqrt(self.overlap * np.sum(squares.imag**2))
        return float(squares.real.sum() / max(scatter, 1e-300))


def find_orientation(
    com_px: NDArray[Any], positions: NDArray[Any], flip: bool | None = None
) -> Orientation | None:
    """Judge by the centres of mass (n, 2) on the detector's axes. None if the data cannot tell."""
    known = np.isfinite(com_px).all(axis=1)
    field, positions = com_px[known, 1] + 1j * com_px[known, 0], positions[known]
    if len(field) < FEWEST_FRAMES or field.std() < LEAST_SIGNAL_PX:
        return None
    if not np.ptp(positions, axis=0).all():
        return None
    sites = np.random.default_rng(0).permutation(len(field))[:MOST_SITES]
    sizes = [size for size in NEIGHBOURHOODS if 2 * size <= len(field)]
    nearest = KDTree(positions).query(positions[sites], max(sizes), workers=THREADS)[1]
    places = positions[:, 1] + 1j * positions[:, 0]
    candidates = []
    for size in sizes:
        overlap = max(1.0, 0.5 * size * len(sites) / len(field))
        slopes = _slopes(field[nearest[:, :size]], places[nearest[:, :size]])
        candidates.append([_least_curl(sources, overlap) for sources in slopes])
    allowed = (False, True) if flip is None else (flip,)
    fits, flipped = max(
        ((fits, choice) for fits in candidates for choice in allowed),
        key=lambda option: option[0][option[1]].sigmas,
    )
    if flip is None:
        flipped = bool(fits[True].curl.sum() < fits[False].curl.sum())
        if not _has_less_curl(fits[flipped], fits[not flipped]):
            return None
    best = fits[flipped]
    if best.sigmas < LEAST_SIGMAS:
        return None
    # Atoms are small and the space between them is wide, so the charge is skewed to their sign.
    skews = [
        _skew(-(f.sources * np.exp(1j * (best.turn - f.turn))).real, f.overlap)
        for f in (c[flipped] for c in candidates)
    ]
    skew, sigmas = max(skews, key=lambda pair: abs(pair[1]))
    clear = abs(sigmas) > 3 or (abs(skew) > 0.7 and best.sigmas > 2 * LEAST_SIGMAS)
    degrees = np.degrees(best.turn) + 180 * (skew < 0 and (clear or sigmas < -1.5))
    return Orientation(wrapped(degrees), flipped, np.degrees(0.5 / best.sigmas), clear)


def wrapped(degrees: float) -> float:
    """Return the same angle in (-180, 180]."""
    return float(180 - (180 - degrees) % 360)


def _slopes(values: Complex, places: Complex) -> tuple[Complex, Complex]:
    """Fit a z + b z* to each row. Then a is divergence + i curl, and b* is that of the mirror."""
    z = places - places.mean(axis=1, keepdims=True)
    spread, skew = (z * z.conj()).real.sum(axis=1), (z * z).sum(axis=1)
    along, against = (values * z.conj()).sum(axis=1), (values * z).sum(axis=1)
    # Neighbours along a line show no curl, and would only amplify noise.
    determinant = spread**2 - np.abs(skew) ** 2
    scale = np.where(determinant > 0.2 * spread**2, 1 / np.maximum(determinant, 1e-9), 0)
    plain = (spread * along - skew.conj() * against) * scale
    mirrored = (spread * against - skew * along) * scale
    return plain, mirrored.conj()


def _least_curl(sources: Complex, overlap: float) -> _Fit:
    turn = -float(np.angle(np.sum(sources**2))) / 2
    return _Fit(turn, sources * np.exp(1j * turn), overlap)


def _has_less_curl(best: _Fit, other: _Fit) -> bool:
    excess = other.curl - best.curl
    if excess.sum() < 0.01 * np.sum(np.abs(best.sources) ** 2):
        return False
    sigmas = excess.mean() / max(excess.std(), 1e-300) * np.sqrt(len(excess) / best.overlap)
    return bool(sigmas > 3 or other.curl.sum() > 4 * best.curl.sum())


def _skew(charge: NDArray[np.float64], overlap: float) -> tuple[float, float]:
    """Return the skewness, and the same in standard errors."""
    scaled = (charge - charge.mean()) / max(charge.std(), 1e-300)
    influence = scaled**3 - 3 * scaled
    error = max(influence.std(), 1e-9) * np.sqrt(overlap / len(charge))
    return float(influence.mean()), float(influence.mean() / error)
