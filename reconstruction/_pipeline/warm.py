"""Compile and load all that a scan will need, before there is one."""

import numpy as np

from sparse4d._measurement import Measurement
from sparse4d._optics import Optics
from sparse4d._readout import recorded_grid
from sparse4d._settings import Settings
from sparse4d.reconstruction._pipeline.final import analyse
from sparse4d.reconstruction._pipeline.live import Live


def warm_up(device: str = "cpu") -> None:
    rng, shape = np.random.default_rng(0), (24, 24)
    positions = np.argwhere(rng.random(shape) < 0.25).astype(np.int32)
    angles, shifts = np.arange(16) - 8, np.sin(positions / 3)
    y, x = (angles - shifts[:, axis, None] for axis in (0, 1))
    frames = rng.poisson(50 * np.clip(5 - np.hypot(y[:, :, None], x[:, None]), 0, 1))
    measurement = Measurement(frames.astype(np.uint16), positions, shape, recorded_grid((16, 16)))
    optics = Optics(voltage_kv=100, semiangle_mrad=30, scan_step_nm=0.02)
    Live(optics, Settings(), device=device).update(measurement)
    analyse(measurement, optics, Settings(), device=device)
