"""Time the choice of steered positions beside the scan that visits them.

    python -m benchmarks.steering [--repeats N]

The time is that of all that the service does to choose them: weighing five images of a particle
beside vacuum, drawing the list, and finding its densest part for the fluence limit.
"""

import argparse

import numpy as np

from benchmarks.peers import seconds
from sparse4d import Scan
from sparse4d._density import densest_share
from sparse4d._scan_list import extension, scan_list
from sparse4d._steering import STEERING_IMAGES

FRAMES_PER_SECOND = 760
SURVEY, STEERED = 2048, 4096


def choosing_seconds(side, repeats):
    scan = Scan(shape=(side, side), ratio=SURVEY / side**2)
    visited, everywhere = np.zeros(scan.shape, bool), np.ones(scan.shape, bool)
    visited[tuple(scan_list(scan).positions.T)] = True
    y, x = np.indices(scan.shape, np.float32) * 256 / side
    image = (np.cos(y / 2) + np.cos(x / 2)) * (np.hypot(y - 100, x - 80) < 45)

    def choose():
        more, after = extension(scan, visited, STEERED, None, images), visited.copy()
        after[tuple(more.positions.T)] = True
        densest_share(after, everywhere)

    images = [image] * len(STEERING_IMAGES)
    return seconds(choose, repeats)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=5)
    repeats, scan_s = parser.parse_args().repeats, STEERED / FRAMES_PER_SECOND
    print(f"| Grid | Choosing {STEERED:,} (s) | Scanning them (s) | Ratio |\n|---|---|---|---|")
    for side in (256, 512, 1024):
        spent_s = choosing_seconds(side, repeats)
        print(f"| {side}×{side} | {spent_s:.3f} | {scan_s:.1f} | {spent_s / scan_s:.3f} |")


if __name__ == "__main__":
    main()
