"""Interpolated images that are repainted only where new frames change them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sparse4d.reconstruction._device import Array, module_of
from sparse4d.reconstruction._numerics.interpolation import Interpolator, Kernel, sample_gap
from sparse4d.reconstruction._pipeline.revision import Coverage

REACH_GAPS = 3  # how far from itself a sample changes the interpolation
LEAST_NOISE, MOST_NOISE = 0.03, 2.0


def noise_to_contrast(values: Mapping[str, NDArray[Any]], noise: Mapping[str, float]) -> float:
    """Return the typical ratio of the two variances, or zero if no smoothing is called for."""
    ratios = [
        noise[name] / max(float(known.var()) - noise[name], noise[name] / MOST_NOISE)
        for name, read in values.items()
        if noise[name] > 0 and len(known := read[np.isfinite(read)])
    ]
    ratio = float(np.median(ratios)) if ratios else 0
    return ratio if ratio > LEAST_NOISE else 0


@dataclass(frozen=True, eq=False)
class Canvas:
    noise: float
    """Against the contrast. Without it the images pass through the samples."""
    images: Array = None
    """(n, scan rows, scan columns), of which `rows` have been painted from the first `frames`."""
    rows: tuple[int, int] = (0, 0)
    frames: int = 0

    def painted(self, values: Array, coverage: Coverage) -> Self:
        """Bring the images up to date with `values` (frames, n), which have only grown."""
        xp, images = module_of(values), self.images
        (height, width), offset, rows = (
            coverage.shape,
            coverage.rows.start,
            coverage.positions[:, 0],
        )
        reach = int(np.ceil(REACH_GAPS * sample_gap(len(rows), coverage.shape)))
        top, bottom = 0, height
        if images is None or module_of(images) is not xp:
            images = xp.empty((values.shape[1], *coverage.measurement.scan_shape), np.float32)
        elif len(fresh := rows[self.frames :]):
            start, stop = (row - offset for row in self.rows)
            top = 0 if start > 0 else max(min(int(fresh.min()), stop) - reach, 0)
            bottom = height if stop < height else min(max(int(fresh.max()), start) + reach, height)
        first, last = max(top - reach, 0), min(bottom + reach, height)
        near = np.flatnonzero((rows >= first) & (rows < last))
        positions, known = coverage.positions[near] - (first, 0), values[xp.asarray(near)]
        if known.size:
            shape, level = (last - first, width), values.mean(axis=0)
            band = Interpolator.on_grid(positions, shape, self._kernel(coverage), xp)(known - level)
            band += level[:, None, None]
            if not self.noise:
                band[:, xp.asarray(positions[:, 0]), xp.asarray(positions[:, 1])] = known.T
            images[:, offset + top : offset + bottom] = band[:, top - first : bottom - first]
        return replace(self, images=images, rows=(offset, offset + height), frames=len(rows))

    def predict(self, values: Array, coverage: Coverage) -> Array | None:
        """Return (n, held out): what the other frames' `values` say about those held out."""
        xp, positions, held_out = module_of(values), coverage.positions, coverage.held_out
        if not len(held_out) or not values.size:
            return None
        seen = np.delete(np.arange(len(positions)), held_out)
        known, kernel = values[xp.asarray(seen)], self._kernel(coverage)
        level = known.mean(axis=0)
        operator = Interpolator.at_points(positions[seen], positions[held_out], kernel, xp)
        return operator(known - level) + level[:, None]

    def _kernel(self, coverage: Coverage) -> Kernel:
        return Kernel(2 * sample_gap(len(coverage.positions), coverage.shape), self.noise)
