"""The grids of a fit: the specimen's pixels, the probe's window, and the detector's bins.

All of them lie along the detector's axes, so that every transform is one matrix for each axis.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sparse4d._lens import Terms, probe_radius_nm, terms_of
from sparse4d._optics import wavelength_nm
from sparse4d._readout import Axis, PixelGrid
from sparse4d._report import Calibration
from sparse4d.reconstruction._detector.weights import onto_detector_axes

Matrix = NDArray[np.float32]

# The wave is followed far enough out to draw an atom, within these semi-angles. The cost grows
# with the cube of that reach.
REACH_PER_NM, LEAST_REACH, MOST_REACH = 13.0, 2.15, 3.0
TAIL = 3.5  # wavelengths over the semi-angle: how far from its middle a focused probe is followed
FRINGES = 1.5  # of a defocused probe's radius: how far its fringes are followed
SPREAD = 1.5  # a bin is sampled more than once if it is wider than this many speckles


@dataclass(frozen=True, eq=False)
class Bins:
    """One axis of the frames, as the model reads it."""

    adds: Matrix
    """(bins, pixels): sums the pixels that are finer than the window needs."""
    spreads: Matrix
    """(pixels, bins): interpolates back. It is zero beyond the reach."""
    per_nm: NDArray[np.float64]
    """(bins, samples of each): the spatial frequencies at which the wave is looked at."""

    @classmethod
    def along(
        cls, axis: Axis, centre: float, pixel_per_nm: float, sizes: tuple[float, float, float]
    ) -> Self:
        """`sizes` are the reach, the widest bin and a speckle's width, all per nm."""
        reach, widest, speckle = sizes
        places, pitch = (axis.centres - centre) * pixel_per_nm, axis.step * pixel_per_nm
        within = np.flatnonzero(np.abs(places) <= reach)
        size = int(np.clip(widest / pitch + 0.1, 1, max(len(within), 1)))
        members = within[len(within) % size // 2 :][: len(within) // size * size].reshape(-1, size)
        adds = np.zeros((len(members), axis.count), np.float32)
        adds[np.arange(len(members))[:, None], members] = 1
        middles = places[members].mean(axis=1)
        spreads = np.clip(1 - np.abs(places[:, None] - middles) / (size * pitch), 0, 1).round(6)
        width = (size - 1) * pitch + axis.width * pixel_per_nm
        count = math.ceil(width / (SPREAD * speckle))
        per_nm = middles[:, None] + width * ((np.arange(count) + 0.5) / count - 0.5)
        return cls(adds, spreads.astype(np.float32), per_nm)


@dataclass(frozen=True, eq=False)
class Sampling:
    known: Calibration
    wavelength_nm: float
    aperture_per_nm: float
    step_nm: float
    pixel_nm: float
    window: int
    """The side of the square around the probe in which its wave is followed, in pixels."""
    probe_nm: float
    """The probe's diameter, without its tails."""
    rows: Bins
    columns: Bins

    @classmethod
    def of(cls, grid: PixelGrid, known: Calibration, thickness_nm: float) -> Self:
        assert known.voltage_kv and known.semiangle_mrad and known.detector_pixel_mrad
        assert known.centre and known.scan_step_nm
        wavelength = wavelength_nm(known.voltage_kv)
        aperture = 1e-3 * known.semiangle_mrad / wavelength
        reach = float(np.clip(REACH_PER_NM, LEAST_REACH * aperture, MOST_REACH * aperture))
        pixel_nm = 1 / (2 * reach)
        terms = terms_of(known.defocus_nm, known.aberrations)
        rays_nm = probe_radius_nm(terms, known.semiangle_mrad)
        cone_nm = aperture * wavelength * thickness_nm / 2
        window = _window(FRINGES * rays_nm + cone_nm, aperture, pixel_nm)
        probe_nm = 2 * rays_nm + 1.2 / aperture
        sizes = reach, 1 / (window * pixel_nm), 0.5 / probe_nm
        rows, columns = (
            Bins.along(axis, centre, 1e-3 * known.detector_pixel_mrad / wavelength, sizes)
            for axis, centre in zip((grid.rows, grid.columns), known.centre, strict=True)
        )
        step_nm = known.scan_step_nm
        return cls(known, wavelength, aperture, step_nm, pixel_nm, window, probe_nm, rows, columns)

    def in_focus(self, thickness_nm: float) -> Self:
        """Return the same pixels and bins for a lens without any fault, whose window is smaller."""
        perfect = self.known.model_copy(update={"defocus_nm": 0, "aberrations": {}})
        cone_nm = self.aperture_per_nm * self.wavelength_nm * thickness_nm / 2
        window = min(_window(cone_nm, self.aperture_per_nm, self.pixel_nm), self.window)
        return replace(self, known=perfect, window=window)

    @property
    def terms(self) -> Terms:
        return terms_of(self.known.defocus_nm, self.known.aberrations)

    @property
    def depth_nm(self) -> float:
        """The distance over which a focused probe changes."""
        return 1 / (self.wavelength_nm * self.aperture_per_nm**2)

    def places(self, positions: NDArray[Any]) -> NDArray[np.float64]:
        """Turn scan positions (n, 2) into the specimen's pixels."""
        turned = np.column_stack(onto_detector_axes(positions[:, 0], positions[:, 1], self.known))
        return np.asarray(turned * (self.step_nm / self.pixel_nm), np.float64)


def _window(radius_nm: float, aperture_per_nm: float, pixel_nm: float) -> int:
    return 4 * round(math.hypot(radius_nm, TAIL / aperture_per_nm) / pixel_nm / 2)
