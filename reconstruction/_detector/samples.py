"""What the stages hand on: frames, where they were taken, and when."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from sparse4d._measurement import VisitingOrder
from sparse4d._optics import wavelength_nm
from sparse4d._readout import PixelGrid
from sparse4d._report import Calibration
from sparse4d.reconstruction._detector.coverage import Coverage
from sparse4d.reconstruction._detector.frames import FrameTable
from sparse4d.reconstruction._numerics.interpolation import crowded_gap, gaps_around
from sparse4d.reconstruction._numerics.slices import Indices

CHECK_SHARE = 0.08
FEWEST_CHECKS = 8
MOST_CHECKS = 256


@dataclass(frozen=True, eq=False)
class Samples:
    """Positions are (row, column) in scan steps on `shape`, the rows that the scan has reached."""

    frames: FrameTable
    positions: NDArray[np.float64]
    """(n, 2): where the probe was. After a correction they lie off the grid, or even outside."""
    order: VisitingOrder | None
    """None if the frames have no clock."""
    held_out: Indices
    """The frames that a method predicts from the others, and then uses like them."""
    coverage: Coverage
    calibration: Calibration
    mean: NDArray[np.float32]
    """(h, w): the mean frame."""
    variance: NDArray[np.float32]
    """(h, w): each pixel's noise in one frame."""
    valid: NDArray[np.bool_]
    """(h, w): False for masked pixels, which hold their neighbours' values."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.coverage.shape

    @property
    def grid(self) -> PixelGrid:
        return self.coverage.measurement.grid

    @property
    def asked(self) -> Indices:
        """(n, 2): where the probe was sent. No two are the same."""
        return self.coverage.positions

    @cached_property
    def moved(self) -> bool:
        return not np.array_equal(self.positions, self.asked)

    @cached_property
    def nearest(self) -> Indices:
        """(n, 2): the grid position nearest to each of `positions`. Several may share one."""
        nearest: Indices = np.clip(self.positions.round(), 0, np.subtract(self.shape, 1))
        return nearest.astype(np.intp)

    @cached_property
    def seen(self) -> Indices:
        """The frames that are not held out."""
        return np.delete(np.arange(len(self.positions)), self.held_out)

    @cached_property
    def crowded(self) -> bool:
        """Whether the frames lie much closer in some places, as after steering."""
        return bool(crowded_gap(KDTree(self.positions), self.coverage.gap))

    @cached_property
    def held_out_areas(self) -> NDArray[np.float64]:
        """How much of the field each held-out frame stands for, against their mean."""
        if not self.crowded:
            return np.ones(len(self.held_out))
        areas = gaps_around(KDTree(self.positions), self.positions[self.held_out]) ** 2
        return np.asarray(areas / areas.mean())

    @property
    def band_limit(self) -> float | None:
        """The finest detail that the probe passes, in cycles per scan step."""
        known = self.calibration
        if not (known.semiangle_mrad and known.voltage_kv and known.scan_step_nm):
            return None
        return 2e-3 * known.semiangle_mrad * known.scan_step_nm / wavelength_nm(known.voltage_kv)


def visiting_order(coverage: Coverage) -> VisitingOrder | None:
    """Return the clock of the frames in use. A sorted list says nothing about the beam's path."""
    order, listed = coverage.measurement.order, coverage.measurement.positions
    if order is None:
        by_rows, by_columns = np.lexsort(listed.T[::-1]), np.lexsort(listed.T)
        if any((np.diff(sorting) == 1).all() for sorting in (by_rows, by_columns)):
            return None
        order = VisitingOrder(listed, np.arange(len(listed)))
    path = order.path - np.array([coverage.rows.start, 0])
    return replace(order, path=path, places=order.places[coverage.used])


def choose_held_out(coverage: Coverage) -> Indices:
    """Return the plan's check frames, or some drawn at random where it has too few."""
    count, check = len(coverage.used), coverage.measurement.check
    if coverage.ratio == 1:
        return np.zeros(0, np.intp)
    if check is not None and FEWEST_CHECKS <= check[coverage.used].sum() <= count // 2:
        return np.flatnonzero(check[coverage.used])
    wanted = int(np.clip(CHECK_SHARE * count, FEWEST_CHECKS, MOST_CHECKS))
    if count < 3 * wanted:
        return np.zeros(0, np.intp)
    return np.sort(np.random.default_rng(0).choice(count, wanted, replace=False))
