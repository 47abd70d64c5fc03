"""What a fit finds beside the specimen's structure: the lens, the source, the thickness, losses."""

import cmath
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sparse4d._lens import DEFOCUS, Terms
from sparse4d.reconstruction._methods.multislice.sampling import Sampling

# The places in a vector of changes. Those of the lens are radians at the aperture's edge; the
# thickness and the source change by their logarithms.
LENS, THICKNESS, SOURCE, FOCAL_SPREAD, BLUR, ABSORPTION = slice(0, 8), 8, 9, 10, 11, 12
# How far each may go in one step of the fit, relative to the lens.
STRIDES = np.array([1] * 8 + [1.5, 0.5, 1, 0.1, 0.5], np.float32)

SLICE_DEPTHS = 0.25  # the most that a slice spans of the probe's depth
FEWEST_SLICES, MOST_SLICES = 2, 24
# A field emitter's image is 0.06 nm wide at half its height, or else as wide as its user finds
# fitting beside diffraction: between these many wavelengths over the semi-angle.
USUAL_SOURCE_NM, USUAL_SOURCES = 0.025, (0.1, 0.3)
USUAL_FOCAL_SPREAD_NM = 1.0
USUAL_BLUR, USUAL_ABSORPTION = 0.05, 0.1
# The lens that frames show is that near the top: further down, the probe has lost its shape.
SEEN_DEPTHS = 0.75


def lens_shapes(angles: NDArray[np.complex128]) -> NDArray[np.float32]:
    """Return the phases of `LENS` at x + iy in semi-angles. None moves the probe or its focus."""
    squares = np.abs(angles) ** 2
    pairs = angles**2, angles * (2 * squares - 4 / 3), angles**3
    parts = [part for pair in pairs for part in (pair.real, pair.imag)]
    return np.array([squares, *parts, 2 * squares * (squares - 1)], np.float32)


@dataclass(frozen=True, eq=False)
class Conditions:
    lens: NDArray[np.float64]
    """What is added to the calibration's lens, at the middle of the specimen."""
    thickness_nm: float
    source_nm: float
    """The standard deviation of the probe's position."""
    focal_spread: float
    """That of its defocus, in radians at the aperture's edge."""
    blur: float
    """The share of a bin's electrons that each of its neighbours gets."""
    absorption: float
    """What a slice scatters beyond the reach is lost: its amplitude is exp(-this × phase²)."""

    @classmethod
    def usual(cls, sampling: Sampling, thickness_nm: float) -> Self:
        bounds_nm = np.divide(USUAL_SOURCES, sampling.aperture_per_nm)
        source_nm = float(np.clip(USUAL_SOURCE_NM, *bounds_nm))
        spread = math.pi * USUAL_FOCAL_SPREAD_NM / sampling.depth_nm
        lens = np.zeros(LENS.stop)
        lens[0] = -math.pi * max(thickness_nm / sampling.depth_nm / 2 - SEEN_DEPTHS, 0)
        return cls(lens, thickness_nm, source_nm, spread, USUAL_BLUR, USUAL_ABSORPTION)

    @classmethod
    def from_values(cls, values: NDArray[Any]) -> Self:
        return cls(values[LENS].astype(np.float64), *map(float, values[LENS.stop :]))

    @property
    def values(self) -> NDArray[np.float64]:
        rest = self.thickness_nm, self.source_nm, self.focal_spread, self.blur, self.absorption
        return np.append(self.lens, rest)

    def changed(self, changes: NDArray[Any]) -> Self:
        return type(self)(
            self.lens + changes[LENS],
            self.thickness_nm * math.exp(changes[THICKNESS]),
            self.source_nm * math.exp(changes[SOURCE]),
            abs(self.focal_spread + float(changes[FOCAL_SPREAD])),
            float(np.clip(self.blur + changes[BLUR], 0, 0.3)),
            float(np.clip(self.absorption + changes[ABSORPTION], 0, 0.5)),
        )

    def slices(self, sampling: Sampling) -> int:
        count = math.ceil(self.thickness_nm / (SLICE_DEPTHS * sampling.depth_nm))
        return int(np.clip(count, FEWEST_SLICES, MOST_SLICES))

    def terms(self, sampling: Sampling) -> Terms:
        """Return the whole lens in Krivanek's notation."""
        focus, *pairs, spherical = self.lens.tolist()
        astigmatism, coma, trefoil = map(complex, pairs[::2], pairs[1::2])
        radians = {DEFOCUS: focus - 2 * spherical, "12": astigmatism, "21": 2 * coma}
        radians |= {"23": trefoil, "30": 2 * spherical}
        terms, semiangle = dict(sampling.terms), sampling.aperture_per_nm * sampling.wavelength_nm
        for term, added in radians.items():
            n, m = map(int, term)
            size_nm, angle_deg = terms.get(term, (0, 0))
            whole = cmath.rect(size_nm, m * math.radians(angle_deg))
            whole += added * sampling.wavelength_nm * (n + 1) / (2 * math.pi * semiangle ** (n + 1))
            terms[term] = (
                (abs(whole), math.degrees(cmath.phase(whole)) / m) if m else (whole.real, 0)
            )
        return terms
