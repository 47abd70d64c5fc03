"""What a weak phase object gives under a lens, and the lens under which it explains the most.

At the scan frequency q, the pixel at k varies as i φ(q) (A*(k) A(k - q) - A(k) A*(k + q)), where
A is the wave in the aperture and φ the object's phase. Each φ(q) is solved for, which leaves only
the lens and the detector's rotation to be searched.
"""

import cmath
import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sparse4d._lens import Terms
from sparse4d.reconstruction._microscope.lens.spectra import Complex, Spectra
from sparse4d.reconstruction._numerics.phasors import phasors

Floats = NDArray[np.float64]

PARTS = {"10": [0], "12": [1, 2], "21": [3, 4], "23": [5, 6], "30": [7]}
"""Where each term's cosine and sine part stand among a lens's values."""
TURN = 8
_SMALL_TURN = 0.01
_SETTLED_RAD = 0.02


@dataclass(frozen=True, eq=False)
class Lens:
    values: Floats = field(default_factory=lambda: np.zeros(TURN + 1))
    """Each part's phase at the aperture's edge, and then the detector's rotation, in radians."""
    flip: bool = False

    def changed(self, places: list[int], values: Any) -> Self:
        changed = self.values.copy()
        changed[places] = values
        return replace(self, values=changed)

    @property
    def perfect(self) -> Self:
        return self.changed(list(range(TURN)), 0)

    @property
    def twin(self) -> Self:
        """Half a turn on, the opposite lens makes the same frames of the opposite object."""
        return replace(self, values=np.append(-self.values[:TURN], self.values[TURN] + np.pi))

    def terms(self, semiangle_mrad: float, wavelength_nm: float) -> Terms:
        terms = {}
        for term, parts in PARTS.items():
            value = complex(*self.values[parts]) * _nm_a_radian(term, semiangle_mrad, wavelength_nm)
            folds = int(term[1])
            polar = (abs(value), math.degrees(cmath.phase(value)) / folds) if folds else None
            terms[term] = polar or (value.real, 0)
        return terms

    def with_terms(self, terms: Terms, semiangle_mrad: float, wavelength_nm: float) -> Self:
        values = self.perfect.values
        for term in PARTS.keys() & terms.keys():
            size = terms[term][0] / _nm_a_radian(term, semiangle_mrad, wavelength_nm)
            value = cmath.rect(size, int(term[1]) * math.radians(terms[term][1]))
            values[PARTS[term]] = (value.real, value.imag)[: len(PARTS[term])]
        return replace(self, values=values)


def _nm_a_radian(term: str, semiangle_mrad: float, wavelength_nm: float) -> float:
    power = int(term[0]) + 1
    return power * wavelength_nm / (2 * math.pi * (1e-3 * semiangle_mrad) ** power)


def _shapes(angles: Complex) -> NDArray[np.float32]:
    """Return the phase of each part at unit size, on a new first axis."""
    x, y = angles.real.copy(), angles.imag.copy()
    xx, yy = x * x, y * y
    r = xx + yy
    return np.stack(
        [r, xx - yy, 2 * x * y, r * x, r * y, x * (xx - 3 * yy), y * (3 * xx - yy), r * r]
    )


def _phase(lens: Lens, angles: Complex) -> NDArray[np.float32]:
    """The sum of `_shapes` at the lens's sizes, in half the time."""
    c, x, y = lens.values.tolist(), angles.real.copy(), angles.imag.copy()
    xx, yy = x * x, y * y
    phase: NDArray[np.float32] = (c[0] + c[1]) * xx + (c[0] - c[1]) * yy + 2 * c[2] * x * y
    if any(c[3:TURN]):
        phase += x * ((c[3] + c[5]) * xx + (c[3] - 3 * c[5]) * yy)
        phase += y * ((c[4] + 3 * c[6]) * xx + (c[4] - c[6]) * yy) + c[7] * (xx + yy) ** 2
    return phase


def _on_scan(spectra: Spectra, lens: Lens) -> Complex:
    angles = spectra.disc.angles.conj() if lens.flip else spectra.disc.angles
    return angles * np.complex64(cmath.rect(1, lens.values[TURN]))


def _sidebands(spectra: Spectra, lens: Lens) -> list[Complex]:
    """Return A*(k) A(k - q) and A(k) A*(k + q), each (frequencies, bins)."""
    angles, bands = _on_scan(spectra, lens), []
    for sign in (1, -1):
        moved = angles - sign * spectra.frequencies[:, None]
        band = np.clip((1 - np.abs(moved)) / np.float32(spectra.disc.pitch) + 0.5, 0, 1)
        band *= spectra.lit
        bands.append(band * phasors(sign * (_phase(lens, moved) - _phase(lens, angles))))
    return bands


def _dot(first: Complex, second: Complex) -> Complex:
    return np.asarray(np.einsum("...k,...k->...", first.conj(), second))


def _power(values: Complex) -> NDArray[np.float32]:
    parts = values.view(np.float32)
    return np.asarray(np.einsum("...k,...k->...", parts, parts) + np.float32(1e-12))


def transfer(spectra: Spectra, lens: Lens) -> Complex:
    """Return (frequencies, bins): what a unit of the object's phase gives."""
    ahead, behind = _sidebands(spectra, lens)
    return spectra.like_values(np.complex64(1j) * (ahead - behind))


def object_spectrum(spectra: Spectra, gains: Complex) -> Complex:
    """Return φ(q) for the `gains` of `transfer`, damped where they pass little."""
    power = _power(gains)
    return np.asarray(_dot(gains, spectra.values) / (power + 0.05 * power.max()))


def explained(spectra: Spectra, lens: Lens) -> float:
    """Return a log-likelihood in which each frequency has a noise of its own.

    What a weak object cannot explain grows with the signal, so strong peaks must not rule alone.
    """
    gains = transfer(spectra, lens)
    shares = np.abs(_dot(gains, spectra.values)) ** 2 / _power(gains) / _power(spectra.values)
    return -float(np.log1p(-np.minimum(shares, 0.999)).sum())


def newton_step(spectra: Spectra, lens: Lens, free: list[int]) -> tuple[Lens, Floats]:
    """Return a better lens, and its values' standard errors from the frequencies' scatter."""
    (ahead, behind), angles = _sidebands(spectra, lens), _on_scan(spectra, lens)
    gains = spectra.like_values(np.complex64(1j) * (ahead - behind))
    shifts = spectra.frequencies[:, None]
    parts = [place for place in free if place != TURN]
    here, less, more = (
        _shapes(at)[parts] for at in (angles[None], angles - shifts, angles + shifts)
    )
    slopes = spectra.like_values(ahead * (here - less) + behind * (here - more))
    if TURN in free:
        turned = transfer(spectra, lens.changed([TURN], lens.values[TURN] + _SMALL_TURN))
        slopes = np.concatenate([slopes, [(turned - gains) / np.float32(_SMALL_TURN)]])
        parts.append(TURN)
    power = _power(gains) + np.float32(1e-6)
    spectrum = _dot(gains, spectra.values) / power
    left = spectra.values - spectrum[:, None] * gains
    weights = _power(left) ** -0.5
    slopes -= gains * (_dot(gains, slopes) / power)[..., None]
    slopes *= (spectrum * weights)[:, None]
    rows = np.ascontiguousarray(slopes).view(np.float32)
    pulls = np.einsum("pqk,qk->pq", rows, left.view(np.float32)) * weights
    rows = rows.reshape(len(parts), -1)
    moves = np.linalg.pinv((rows @ rows.T).astype(np.float64), hermitian=True) @ pulls
    errors = np.zeros(TURN + 1)
    errors[parts] = np.linalg.norm(moves, axis=1)
    return lens.changed(parts, lens.values[parts] + moves.sum(axis=1)), errors


@dataclass(frozen=True, eq=False)
class Fit:
    lens: Lens
    errors: Floats
    explained: float


def refined(spectra: Spectra, lens: Lens, free: list[int], steps: int) -> Fit:
    best = explained(spectra, lens)
    for _ in range(steps):
        stepped, errors = newton_step(spectra, lens, free)
        move = stepped.values - lens.values
        # Far from the answer, the misfit makes each step too short.
        reaches = (1, 2.5) if np.abs(move).max() > 5 * _SETTLED_RAD else (1,)
        trials = [replace(lens, values=lens.values + reach * move) for reach in reaches]
        scores = [explained(spectra, trial) for trial in trials]
        if max(scores) <= best:
            break
        best, lens = max(scores), trials[int(np.argmax(scores))]
        if np.abs(move).max() < _SETTLED_RAD:
            break
    return Fit(lens, errors, best)
