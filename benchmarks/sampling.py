"""Take from a fully sampled recording what a sparse scan would have measured."""

import numpy as np

from sparse4d._measurement import Measurement
from sparse4d._readout import recorded_grid
from sparse4d._scan_list import scan_list


def sample(recording, scan, factor):
    """A scan that is larger than the recording sees it repeated."""
    listed, kept = scan_list(scan), slice(None, None, factor)
    parts = np.array_split(listed.positions % recording.scan_shape, len(listed) // 256 + 1)
    frames = np.concatenate([recording.frames_at(part, kept)[:, :, kept].copy() for part in parts])
    grid = recorded_grid(frames.shape[1:], factor)
    return Measurement(frames, listed.positions, scan.shape, grid, listed.check)


def first(measurement, count, rows_reached=None):
    """Return the scan as it stood after `count` frames."""
    frames, positions = measurement.frames[:count], measurement.positions[:count]
    shape, grid, check = measurement.scan_shape, measurement.grid, measurement.check[:count]
    return Measurement(frames, positions, shape, grid, check, rows_reached=rows_reached)
