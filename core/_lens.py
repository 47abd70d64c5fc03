"""The probe-forming lens's aberrations, in Krivanek's notation."""

import cmath
import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

Term = Literal["12", "21", "23", "30", "32", "34", "41", "43", "45", "50", "52", "54", "56"]
SizeNm = Annotated[float, Field(ge=-1e9, le=1e9)]
AngleDeg = Annotated[float, Field(ge=-360, le=360)]
Aberrations = dict[Term, tuple[SizeNm, AngleDeg]]
Terms = Mapping[str, tuple[float, float]]
"""Aberrations with the defocus among them."""

DEFOCUS = "10"
_NAMES = {
    DEFOCUS: "defocus",
    "12": "astigmatism",
    "21": "coma",
    "23": "three-fold astigmatism",
    "30": "spherical aberration",
}
_RAYS = np.outer((0.5, 0.75, 1), np.exp(2j * np.pi * np.arange(36) / 36))


def terms_of(defocus_nm: float | None, aberrations: Aberrations | None) -> Terms:
    """Return every term that is not zero."""
    terms: dict[str, tuple[float, float]] = {DEFOCUS: (defocus_nm or 0, 0)}
    terms.update((aberrations or {}).items())
    return {term: value for term, value in terms.items() if value[0]}


def in_words(terms: Terms) -> str:
    """Such as "defocus 6 nm, astigmatism 3 nm at 25°"."""
    return ", ".join(
        f"{_NAMES.get(term, f'C{term}')} {float(f'{size_nm:.3g}'):,.10g} nm"
        + f" at {angle_deg:z.0f}°" * (term[1] != "0")
        for term, (size_nm, angle_deg) in terms.items()
    )


def probe_phase(terms: Terms, angles_mrad: Any, wavelength_nm: float) -> Any:
    """Return 2π/λ times the sum of C θ^(n+1) cos(m (φ - φ0)) / (n + 1), at the angles x + iy.

    It takes arrays of any library, and keeps their precision.
    """
    squares = angles_mrad.real**2 + angles_mrad.imag**2
    phase = 0 * squares
    for term, (size_nm, angle_deg) in terms.items():
        n, m = map(int, term)
        size = 2 * math.pi / wavelength_nm * size_nm / (n + 1) * 1e-3 ** (n + 1)
        wave = cmath.rect(size, -m * math.radians(angle_deg))
        for _ in range(m):
            wave = wave * angles_mrad
        phase += wave.real * squares ** ((n + 1 - m) // 2)
    return phase


def probe_radius_nm(terms: Terms, semiangle_mrad: float) -> float:
    """Return how far the aberrations throw any ray from the axis, without diffraction."""
    if not terms:
        return 0
    # At this wavelength the phase is the path in nm, whose slope is a ray's displacement.
    rays, step = semiangle_mrad * _RAYS, 1e-6 * semiangle_mrad
    paths = [probe_phase(terms, rays + step * way, 2 * math.pi) for way in (1, -1, 1j, -1j)]
    return float(np.hypot(paths[0] - paths[1], paths[2] - paths[3]).max() / (2e-3 * step))
