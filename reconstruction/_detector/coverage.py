"""Which frames the images rest on, and which part of the scan they cover."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._measurement import Measurement
from sparse4d.reconstruction._device import Array, module_of

# A margin in which this many frames were to be expected, and none lies, was never reached.
_TELLING_MARGIN_FRAMES = 30
_TELLING_MARGIN_GAPS = 3


class Coverage:
    """The frames in use, on the rows that the scan has reached. Only those rows are recovered."""

    def __init__(self, measurement: Measurement, empty: NDArray[np.bool_]) -> None:
        self.measurement, self.empty = measurement, empty
        self.rows = slice(*_rows_reached(measurement))
        self.shape = self.rows.stop - self.rows.start, measurement.scan_shape[1]
        lit = np.flatnonzero(~empty)
        flat = np.ravel_multi_index(measurement.positions[lit].T, measurement.scan_shape)
        # The first frame at each position that is not empty, in the stack's order.
        self.used = lit[np.sort(np.unique(flat, return_index=True)[1])]
        self.positions = measurement.positions[self.used].astype(np.intp) - (self.rows.start, 0)
        self.ratio = len(self.used) / (self.shape[0] * self.shape[1])

    @cached_property
    def blank(self) -> tuple[NDArray[Any], ...]:
        """The rows and columns on the whole scan where there are only empty frames."""
        marks = self.measured.copy()
        marks[tuple(self.measurement.positions[~self.empty].T)] = False
        return np.nonzero(marks)

    @cached_property
    def measured(self) -> NDArray[np.bool_]:
        marks = np.zeros(self.measurement.scan_shape, bool)
        marks[tuple(self.measurement.positions.T)] = True
        return marks

    def recorded(self, values: NDArray[Any]) -> NDArray[np.float32]:
        """Put values (n, frames) in the order of `image[measured]`, with zero for empty frames."""
        flat = np.ravel_multi_index(self.positions.T, self.shape) + self.rows.start * self.shape[1]
        places = np.flatnonzero(self.measured)
        ordered = np.zeros((len(values), len(places)), np.float32)
        ordered[:, np.searchsorted(places, flat)] = values
        return ordered

    def on_scan(self, images: Array) -> Array:
        """Return images (n, reached rows, columns) on the whole scan."""
        if self.shape == self.measurement.scan_shape:
            return images
        whole = module_of(images).full((len(images), *self.measurement.scan_shape), np.nan, "f4")
        whole[:, self.rows] = images
        return whole


def _rows_reached(measurement: Measurement) -> tuple[int, int]:
    rows, (height, width) = measurement.positions[:, 0], measurement.scan_shape
    start, stop = int(rows.min()), int(rows.max()) + 1
    if stated := measurement.rows_reached:
        return max(0, min(start, stated[0])), min(height, max(stop, stated[1]))
    a_row = len(rows) / (stop - start)
    margin = max(_TELLING_MARGIN_FRAMES / a_row, _TELLING_MARGIN_GAPS * np.sqrt(width / a_row))
    return start if start > margin else 0, stop if height - stop > margin else height
