"""How long the NI generator takes to make a million positions' samples, beside NumPy's bare fill.

python -m benchmarks.waveform
"""

import time
import tracemalloc

import numpy as np

from sparse4d._readout import recorded_grid
from sparse4d.drivers import Exposure
from sparse4d.drivers._nidaq.generator import MOST_SAMPLES
from sparse4d.drivers._nidaq.options import NidaqOptions
from sparse4d.drivers._nidaq.waveform import Waveform, timing

POSITIONS, SHAPE, FASTEST_HZ = 10**6, (4096, 4096), 2e6
CASES = ((0.05, 50), (0.1, 20), (1, 50), (1, 1))  # dwell_ms and settle_us; the last is the worst
WIRING = {"x_volts": (-3, 3), "y_volts": (-3, 3), "blanker_line": 1, "blanked_level": "high"}


def make(options, exposure):
    waveform = Waveform(options, exposure, timing(options, exposure.dwell_ms, FASTEST_HZ))
    assert sum(len(states) for _, states in waveform.pieces(MOST_SAMPLES)) == waveform.samples
    return waveform.samples


def fill(samples):
    for _ in range(0, samples, MOST_SAMPLES):
        np.full((2, MOST_SAMPLES), 1.0), np.full(MOST_SAMPLES, 1, np.uint32)


def cpu_s(work, *arguments):
    def once():
        began_s = time.process_time()
        work(*arguments)
        return time.process_time() - began_s

    return min(once() for _ in range(3))


def main():
    positions = np.random.default_rng(0).integers(0, SHAPE, (POSITIONS, 2), np.int32)
    print("| Dwell | Settling | Samples | Seconds | Times a bare fill | Peak memory |")
    print("|---|---|---|---|---|---|")
    for dwell_ms, settle_us in CASES:
        options = NidaqOptions(**WIRING, settle_us=settle_us, rotation_deg=30, field_fraction=0.7)
        exposure = Exposure(positions, SHAPE, dwell_ms, recorded_grid((1, 1)), 10)
        tracemalloc.start()
        samples, peak_mb = make(options, exposure), tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        ours_s = cpu_s(make, options, exposure)
        times = f"{ours_s:.2f} | {ours_s / cpu_s(fill, samples):.1f}"
        print(f"| {dwell_ms:g} ms | {settle_us:g} µs | {samples:,} | {times} | {peak_mb:.1f} MB |")
        assert ours_s < 1, "the target is a second"


if __name__ == "__main__":
    main()
