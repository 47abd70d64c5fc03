"""Interpolation during a scan: its images are repainted only where new frames change them."""

from dataclasses import dataclass

import numpy as np

from sparse4d.reconstruction._detector.samples import Samples
from sparse4d.reconstruction._device import Array, module_of, to_host
from sparse4d.reconstruction._methods import interpolate
from sparse4d.reconstruction._methods.method import Recovered
from sparse4d.reconstruction._methods.none import Unrecovered
from sparse4d.reconstruction._numerics.interpolation import Interpolator, Kernel
from sparse4d.reconstruction._numerics.slices import Indices
from sparse4d.reconstruction._numerics.workspace import Workspace

REACH_GAPS = 3  # how far from itself a sample changes the interpolation
LEAST_NOISE, MOST_NOISE = 0.03, 2.0
NOISE_FRAMES = 1024  # enough to tell the contrast


class Canvas:
    """The images of one fixed set of detectors, for samples that only ever grow."""

    def __init__(self) -> None:
        self.noise: float | None = None  # against the contrast; zero passes through the samples
        self._images: Array = None  # (detectors, scan rows, scan columns)
        self._rows, self._frames = (0, 0), 0  # what has been painted, and from how many

    def recover(self, samples: Samples, work: Workspace) -> Recovered:
        if samples.coverage.is_full and not samples.moved:
            return Unrecovered(samples)
        if self.noise is None:
            self.noise = _noise_to_contrast(samples, work)
        return Painted(samples, self, self.noise)

    def paint(self, values: Array, samples: Samples) -> Array:
        """Bring the images up to date with `values` (frames, n), and return the rows reached."""
        xp, images, coverage = module_of(values), self._images, samples.coverage
        (height, width), offset, rows = samples.shape, coverage.rows.start, samples.nearest[:, 0]
        reach = int(np.ceil(REACH_GAPS * coverage.gap))
        top, bottom = 0, height
        if images is None or module_of(images) is not xp:
            images = xp.empty((values.shape[1], *coverage.measurement.scan_shape), np.float32)
        elif len(fresh := rows[self._frames :]):
            start, stop = (row - offset for row in self._rows)
            top = 0 if start > 0 else max(min(int(fresh.min()), stop) - reach, 0)
            bottom = height if stop < height else min(max(int(fresh.max()), start) + reach, height)
        elif self._rows == (offset, offset + height):
            return images[:, coverage.rows].copy()
        first, last = max(top - reach, 0), min(bottom + reach, height)
        near = np.flatnonzero((rows >= first) & (rows < last))
        positions, known = samples.positions[near] - (first, 0), values[xp.asarray(near)]
        if known.size:
            shape, level = (last - first, width), values.mean(axis=0)
            kernel = _kernel(samples, self.noise or 0)
            band = Interpolator.on_grid(positions, shape, kernel, xp)(known - level)
            band += level[:, None, None]
            if not self.noise and not samples.moved:
                band[:, *xp.asarray(positions.T, np.intp)] = known.T
            images[:, offset + top : offset + bottom] = band[:, top - first : bottom - first]
        self._images, self._rows, self._frames = images, (offset, offset + height), len(rows)
        return images[:, coverage.rows].copy()


@dataclass(eq=False)
class Painted(Recovered):
    samples: Samples
    canvas: Canvas
    noise: float
    carried_noise = interpolate.CARRIED_NOISE

    def project(self, weights: Array, measured: Array) -> Array:
        return self.canvas.paint(measured, self.samples)

    def predict_held_out(self, weights: Array, measured: Array) -> Array:
        samples, xp = self.samples, module_of(measured)
        known, kernel = measured[xp.asarray(samples.seen)], _kernel(samples, self.noise)
        level = known.mean(axis=0)
        seen, targets = samples.positions[samples.seen], samples.positions[samples.held_out]
        return Interpolator.at_points(seen, targets, kernel, xp)(known - level) + level[:, None]

    def patterns(self, positions: Indices) -> Array:
        work = Workspace(xp=self.samples.frames.xp)
        return interpolate.recover(self.samples, work).patterns(positions)


def _kernel(samples: Samples, noise: float) -> Kernel:
    return Kernel(2 * samples.coverage.gap, noise, gap=samples.coverage.gap)


def _noise_to_contrast(samples: Samples, work: Workspace) -> float:
    """Return the typical ratio of the two variances, or zero if no smoothing is called for."""
    if (weights := work.image_weights()) is None:
        return 0
    some = samples.frames.part(slice(None, None, 1 + len(samples.positions) // NOISE_FRAMES))
    noise, total = samples.variance.ravel() @ weights**2, to_host(some.measure(weights)).var(axis=0)
    ratios = noise[noise > 0] / np.maximum(total - noise, noise / MOST_NOISE)[noise > 0]
    ratio = float(np.median(ratios)) if len(ratios) else 0
    return ratio if ratio > LEAST_NOISE else 0
