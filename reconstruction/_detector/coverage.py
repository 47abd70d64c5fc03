"""Which frames the images rest on, and which part of the scan they cover."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from sparse4d._errors import InputError
from sparse4d._footprint import footprint
from sparse4d._measurement import Measurement
from sparse4d.reconstruction._device import Array
from sparse4d.reconstruction._numerics.interpolation import sample_gap

BEYOND_EDGE = 12  # positions outside a region that are recovered too, for the phase at its edge
# A margin in which this many frames were to be expected, and none lies, was never reached.
_TELLING_MARGIN_FRAMES = 30
_TELLING_MARGIN_GAPS = 3


class Coverage:
    """The frames in use, on the rows that the scan has reached. Only those rows are recovered."""

    def __init__(
        self,
        measurement: Measurement,
        empty: NDArray[np.bool_],
        unread: NDArray[np.bool_] | None = None,
    ) -> None:
        """An `empty` frame measured zero. One that is `unread` measured nothing."""
        self.measurement, region = measurement, measurement.region
        positions, width = measurement.positions, measurement.scan_shape[1]
        self.in_region = np.ones(len(empty), bool) if region is None else region[*positions.T]
        self.counted = self.in_region if unread is None else self.in_region & ~unread
        self.empty = empty & self.counted
        lit = np.flatnonzero(self.counted & ~empty)
        if not len(lit):
            raise InputError("no frame with counts lies in the region; check its rows and columns")
        flat = np.ravel_multi_index(positions[lit].T, measurement.scan_shape)
        # The first frame at each position that is not empty, in the stack's order.
        self.used = lit[np.sort(np.unique(flat, return_index=True)[1])]
        self.rows, self.inside = _part_covered(measurement, positions[self.in_region])
        """`inside` marks, on `shape`, the positions that images show. None stands for all."""
        self.shape = self.rows.stop - self.rows.start, width
        self.positions = positions[self.used].astype(np.intp) - (self.rows.start, 0)
        self.area = self.shape[0] * width if self.inside is None else int(self.inside.sum())
        self.ratio = len(self.used) / self.area

    @property
    def gap(self) -> float:
        """The mean distance between the frames, in scan steps."""
        return sample_gap(self.ratio * self.shape[0] * self.shape[1], self.shape)

    @cached_property
    def fade(self) -> NDArray[np.float32]:
        """On `shape`: one inside, and falling smoothly to zero beyond the edge."""
        assert self.inside is not None
        away = np.minimum(ndimage.distance_transform_edt(~self.inside) / BEYOND_EDGE, 1)
        return np.asarray((1 + np.cos(np.pi * away)) / 2, np.float32)

    @property
    def is_full(self) -> bool:
        """Whether there is nothing to estimate, not even beyond an edge."""
        return self.ratio == 1 and self.inside is None

    @cached_property
    def shown(self) -> NDArray[np.bool_]:
        """Where on the whole scan there is a frame or an estimate."""
        marks = np.zeros(self.measurement.scan_shape, bool)
        marks[self.rows] = True if self.inside is None else self.inside
        return marks

    @cached_property
    def blank(self) -> tuple[NDArray[Any], ...]:
        """The rows and columns on the whole scan where there are only empty frames."""
        marks = self.measured.copy()
        marks[tuple(self.measurement.positions[self.used].T)] = False
        return np.nonzero(marks)

    @cached_property
    def measured(self) -> NDArray[np.bool_]:
        marks = np.zeros(self.measurement.scan_shape, bool)
        marks[tuple(self.measurement.positions[self.counted].T)] = True
        return marks

    def recorded(self, values: NDArray[Any]) -> NDArray[np.float32]:
        """Put values (n, frames) in the order of `image[measured]`, with zero for empty frames."""
        flat = np.ravel_multi_index(self.positions.T, self.shape) + self.rows.start * self.shape[1]
        places = np.flatnonzero(self.measured)
        ordered = np.zeros((len(values), len(places)), np.float32)
        ordered[:, np.searchsorted(places, flat)] = values
        return ordered

    def on_scan(self, images: Array) -> Array:
        """Return images (n, reached rows, columns) on the whole scan, missing outside."""
        if self.inside is not None:
            images = np.where(self.inside, images, np.float32(np.nan))
        if self.shape == self.measurement.scan_shape:
            return images
        whole = np.full((len(images), *self.measurement.scan_shape), np.nan, "f4")
        whole[:, self.rows] = images
        return whole


def _part_covered(
    measurement: Measurement, positions: NDArray[Any]
) -> tuple[slice, NDArray[np.bool_] | None]:
    """Return the rows to recover, and the part of them to show, unless that is all."""
    (start, stop), region = _rows_reached(measurement, positions[:, 0]), measurement.region
    on_rows = positions - (start, 0)
    inside = None
    if region is not None:
        # A part of the region that has no frame of its own would be guessed from the others.
        parts = ndimage.label(region[start:stop], np.ones((3, 3)))[0]
        inside = np.isin(parts, np.unique(parts[*on_rows.T]))
    elif measurement.order is None and measurement.rows_reached is None:
        inside = footprint(on_rows, (stop - start, measurement.scan_shape[1]))
    if inside is None or inside.all():
        return slice(start, stop), None
    first, last = np.flatnonzero(inside.any(axis=1))[[0, -1]].tolist()
    first, last = max(first - BEYOND_EDGE, 0), min(last + 1 + BEYOND_EDGE, len(inside))
    return slice(start + first, start + last), inside[first:last]


def _rows_reached(measurement: Measurement, rows: NDArray[Any]) -> tuple[int, int]:
    (height, width), region = measurement.scan_shape, measurement.region
    start, stop = int(rows.min()), int(rows.max()) + 1
    if stated := measurement.rows_reached:
        return max(0, min(start, stated[0])), min(height, max(stop, stated[1]))
    widths = np.full(height, width) if region is None else region.sum(axis=1)
    density = len(rows) / widths[start:stop].sum()

    def is_telling(margin: NDArray[Any]) -> bool:
        wide = np.count_nonzero(margin) * np.sqrt(density) > _TELLING_MARGIN_GAPS
        return bool(wide and margin.sum() * density > _TELLING_MARGIN_FRAMES)

    return start * is_telling(widths[:start]), stop if is_telling(widths[stop:]) else height
