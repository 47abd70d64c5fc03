"""Notice a field that moves the whole disc, as magnetic domains do."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sparse4d._measurement import Measurement
from sparse4d.reconstruction._detector.beam import Beam
from sparse4d.reconstruction._detector.counts import Pattern, PixelCorrection
from sparse4d.reconstruction._detector.outline import offsets_px, radial_profile

RUN_FRAMES = 8
FEWEST_RUNS, MOST_RUNS = 8, 32
MOST_VALUES = 1 << 21
FEWEST_ELECTRONS = 100  # in a frame; with fewer, a shifted disc also fits the noise
LEAST_RIGIDITY = 0.9
_SURELY_NOISE = 0.85  # of what is expected of it


def with_shifts(
    beam: Beam, measurement: Measurement, correction: PixelCorrection, mean: Pattern, noise: Pattern
) -> Beam:
    """Give the beam its `reach`, if it moves as a whole. `noise` is each pixel's in one frame."""
    grid, radius = measurement.grid, beam.radius or 0
    y, x = (offsets.ravel() for offsets in offsets_px(grid, beam.centre))
    distance, pitch = np.hypot(y, x), max(grid.rows.step, grid.columns.step)
    near = distance <= 1.6 * radius + 2 * pitch
    if not radius or not near.any():
        return beam
    frames = _sampled(measurement, correction, near)
    frames -= np.percentile(mean.ravel()[near], 10)
    frames = frames[frames.sum(axis=1) > 0.1 * frames.sum(axis=1).mean()]
    if len(frames) < RUN_FRAMES or (total := frames.sum(axis=1).mean()) <= 0:
        return beam
    if total**2 < FEWEST_ELECTRONS * noise.ravel()[near].sum():
        return beam
    frames /= frames.sum(axis=1, keepdims=True)
    arms = np.array([y[near], x[near]], np.float32)
    moved = frames @ arms.T
    by_chance = distance[near] ** 2 @ noise.ravel()[near] / total**2
    if moved.var(axis=0).sum() < max(2 * by_chance, 1e-6):  # less than that is rounding
        return beam
    # Each frame as it would be if the disc had only moved.
    ring = pitch / 4
    distances = np.hypot(*(arms[:, None] - moved.T[..., None])) / ring
    profile = radial_profile(frames, distances, 1)
    rigid = np.interp(distances, np.arange(len(profile)), profile)
    rigid -= rigid.mean(axis=0)
    # All of that change is there if so. Atoms brighten one side instead, and show 50 to 85 %.
    # So does shot noise, whose part in the moves is known, and is taken out of both sums.
    share = _SURELY_NOISE * by_chance / moved.var(axis=0).sum()
    tilts = (moved - moved.mean(axis=0)) @ (arms * noise.ravel()[near])
    tilts *= 2 / (distance[near] ** 2 @ noise.ravel()[near] or 1)
    if np.sum(rigid * (frames - share * tilts)) <= LEAST_RIGIDITY * (1 - share) * np.sum(rigid**2):
        return beam
    farthest = float(np.hypot(*moved.T).max())
    if farthest > pitch and beam.centre_is_sure and profile[0] > 0.7 * profile.max():
        # Such moves draw the mean disc out, so its edge is taken from the frames.
        drops = np.convolve(-np.diff(profile), np.ones(5), "same")
        steep = np.flatnonzero(drops > drops.max() / 2)
        radius = ring * float(np.average(steep + 0.5, weights=drops[steep]))
        beam = Beam(beam.centre, radius, beam.disc) if np.ptp(steep) * ring < radius / 2 else beam
    return replace(beam, reach=round(float(1.05 * radius + farthest + 2 * pitch), 1))


def _sampled(
    measurement: Measurement, correction: PixelCorrection, pixels: NDArray[np.bool_]
) -> NDArray[np.float32]:
    """Return these pixels' counts in runs of frames from all over the scan."""
    starts = np.arange(0, len(measurement.positions), RUN_FRAMES)
    runs = int(np.clip(MOST_VALUES // (RUN_FRAMES * len(pixels)), FEWEST_RUNS, MOST_RUNS))
    counts = []
    for start in np.sort(np.random.default_rng(0).permutation(starts)[:runs]):
        run = slice(start, start + RUN_FRAMES)
        whole = correction(measurement.frames[run], measurement.positions[run])
        counts.append(whole.reshape(len(whole), -1)[:, pixels].astype(np.float32))
    return np.concatenate(counts)
