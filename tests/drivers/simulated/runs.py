import numpy as np

from sparse4d import Readout
from sparse4d._detector import hardware_grid
from sparse4d.drivers import Exposure


def exposure_of(instrument, positions, readout=None, dwell_ms=None):
    described = instrument.describe()
    grid = hardware_grid(readout or Readout(), described.sensor, described.hardware)
    positions = np.array(positions, np.int32)
    return Exposure(positions, described.scan_shape, dwell_ms or described.dwell_ms, grid, 5)


def frames_of(instrument, *plan, **more):
    run = instrument.run(exposure_of(instrument, *plan, **more))
    return np.concatenate([batch.frames for batch in run])
