"""A small result with known values, made without the reconstruction's help."""

from types import SimpleNamespace

import numpy as np

from sparse4d import Optics, Readout
from sparse4d._measurement import Measurement
from sparse4d._readout import pixel_grid
from sparse4d._report import Calibration, Report

CUBE = np.random.default_rng(0).integers(1, 200, (3, 4, 5, 7)).astype(np.float32)
POSITIONS = np.array([[2, 3], [0, 1], [1, 1], [0, 0]], np.int32)
KNOWN = {"voltage_kv": 100, "scan_step_nm": 0.025, "detector_pixel_mrad": 0.5, "centre": (7, 5)}
PROVENANCE = {"plan": {"scan": {"seed": 7}}, "settings": {"method": "joint"}, "simulated": True}
FRAME_PIXEL_PER_A = 1e-3 / 0.037014  # two sensor pixels of 0.5 mrad, at 100 kV


def result(cube=CUBE, known=KNOWN, **extras):
    """Its frames hold every second pixel of sensor rows 3 to 12."""
    measured = np.zeros(cube.shape[:2], bool)
    measured[*POSITIONS.T] = True
    grid = pixel_grid(Readout(factor=2, band=(3, 10)), (16, 14))
    frames = cube[*POSITIONS.T].astype(np.uint16)
    return SimpleNamespace(
        measurement=Measurement(frames, POSITIONS, cube.shape[:2], grid, dwell_ms=1.5, **extras),
        optics=Optics(**known),
        report=Report(method="joint", calibration=Calibration(**known)),
        measured=measured,
        patterns=lambda positions: cube[*positions.T],
    )
