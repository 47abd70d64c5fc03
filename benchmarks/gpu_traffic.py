"""Count what one final reconstruction asks of a GPU, on the emulator. No time is measured.

Run by the Python of an installed commit 2893d40, from this folder, it counts that commit.
"""

import argparse
import sys

import numpy as np

from sparse4d import Optics, Scan, Settings
from sparse4d._measurement import Measurement
from sparse4d._readout import recorded_grid
from sparse4d._scan_list import scan_list
from sparse4d.reconstruction._pipeline import analyse
from tests.reconstruction.gpu import stand_in
from tests.reconstruction.gpu.device_array import COSTS

GPU_BYTES = 8 << 30
# Name: the scan's side, the share of its positions, the frames' side, and the method.
CASES = {
    "paper": (256, 1 / 16, 32, "joint"),
    "whole-detector": (256, 1 / 16, 192, "joint"),
    "full-scan": (64, 1, 96, "none"),
}


def made_up(side, ratio, pixels):
    """Return frames of a disc that a lattice deflects and dims, with dark and gain references."""
    rng, shape = np.random.default_rng(0), (pixels, pixels)
    listed = scan_list(Scan(shape=(side, side), ratio=ratio))
    y, x = np.indices(shape, np.float32) * 128 / pixels - 64
    frames = np.empty((len(listed), *shape), np.uint16)
    for frame, (down, across) in zip(frames, 2 * np.pi * listed.positions / (31, 37), strict=True):
        disc = np.clip(30.5 - np.hypot(y, x), 0, 1)
        tilt, column = y * np.sin(down) + x * np.sin(across), 2 + np.cos(down) + np.cos(across)
        frame[:] = 3 + rng.poisson(200 * disc * (1 - 0.05 * column + 0.004 * tilt) + 3 * column)
    references = {"dark": np.full(shape, 3, "f4"), "gain": np.full(shape, 0.5, "f4")}
    grid = recorded_grid(shape)
    return Measurement(frames, listed.positions, (side, side), grid, listed.check, **references)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=CASES, help=", ".join(CASES))
    stand_in.MEMORY_BYTES = GPU_BYTES
    sys.modules.update(stand_in.modules())
    optics = Optics(voltage_kv=100, semiangle_mrad=30, scan_step_nm=0.0108)
    print("| Case | Launches | Synchronisations | Uploads | MB up | MB down |\n" + "|---" * 6 + "|")
    for name in parser.parse_args().cases:
        *sizes, method = CASES[name]
        measurement = made_up(*sizes)
        COSTS.clear()
        report = analyse(measurement, optics, Settings(method=method), device="cuda:0").report
        assert report.device == "cuda:0" and "phase" in report.images
        counts = (f"{COSTS[kind]:,}" for kind in ("launches", "synchronisations", "uploads"))
        megabytes = (f"{COSTS[kind] / 1e6:,.0f}" for kind in ("bytes up", "bytes down"))
        print(f"| {name} | {' | '.join((*counts, *megabytes))} |", flush=True)


if __name__ == "__main__":
    main()
