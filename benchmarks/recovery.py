"""Compare the recovery methods, or the E-step with this processor's matrix-multiply rate.

    python benchmarks/recovery.py methods FILE [--methods M ...] [--ratio R] [--pattern P]
    python benchmarks/recovery.py hot-loop

FILE is a full scan with its optics, and the optical axis on the sensor's middle pixel.
"""

import argparse
import time
from pathlib import Path

import numpy as np

from sparse4d import Optics, Readout, Scan, Settings
from sparse4d._scan_list import scan_list
from sparse4d.drivers._files import FileOptions, open_recording
from sparse4d.reconstruction import reconstruct
from sparse4d.reconstruction._pipeline import analyse, warm_up
from sparse4d.reconstruction._recovery import threads
from sparse4d.reconstruction._recovery.coding import infer_codes
from sparse4d.reconstruction._scores import score

FACTOR = 4
SCORED = ("phase", "com_y", "com_x", "dpc", "abf", "laadf")


def methods(arguments):
    with open_recording(arguments.file, FileOptions()) as recording:
        shape, axis = recording.scan_shape, np.array(recording.grid.sensor) // 2
        optics = Optics(centre=tuple(axis), rotation_deg=0).over(recording.optics)
        truth = analyse(recording.measurement(), optics, Settings(method="none")).images
        scan = Scan(shape=shape, ratio=arguments.ratio, pattern=arguments.pattern, seed=1)
        positions = scan_list(scan).positions
        frames = recording.frames_at(positions)[:, ::FACTOR, ::FACTOR].copy()
    warm_up()
    print("PSNR in dB against the full data.\n")
    print(f"| Method | {' | '.join(SCORED)} | Seconds | CPU seconds |")
    print("|---" * (len(SCORED) + 3) + "|")
    for method in arguments.methods:
        options = {"readout": Readout(factor=FACTOR), "settings": Settings(method=method)}
        wall, cpu = time.perf_counter(), time.process_time()
        images = reconstruct(frames, positions, shape, optics=optics, **options).images
        times = time.perf_counter() - wall, time.process_time() - cpu
        figures = *(score(images[name], truth[name]).psnr_db for name in SCORED), *times
        print(f"| `{method}` | {' | '.join(f'{figure:.1f}' for figure in figures)} |")


def cpu_seconds(work):
    times = []
    for _ in range(7):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return min(times)


def hot_loop(_):
    rng, size, patches = np.random.default_rng(0), 1024, 2000
    square = rng.standard_normal((size, size), np.float32)
    with threads.single_threaded_blas():
        peak = 2 * size**3 / cpu_seconds(lambda: square @ square) / 1e9
    print("| Work on one core | µs a patch | GFLOP/s | Of the matrix multiply |\n|---|---|---|---|")
    print(f"| Matrix multiply, {size} × {size} | | {peak:.0f} | |")
    for side, channels, count in (15, 22, 64), (15, 22, 128), (27, 1, 64):
        atoms = rng.standard_normal((side**2, channels, count), np.float32) / 10
        seen = rng.random((patches, side**2)) < 1 / 16
        index = np.where(seen, rng.integers(4096, size=seen.shape), -1).astype(np.int32)
        values = rng.standard_normal((4096, channels), np.float32)
        draws, odds = np.zeros((patches, count), np.float32), np.full(count, 20, np.float32)
        problem = atoms, odds, index, values, draws
        seconds = cpu_seconds(lambda problem=problem: infer_codes(*problem)) / patches
        # Every atom is used: the projections, the Gram columns, the factor and its two solves.
        samples = seen.sum() / patches
        products = count * (samples * (channels + 1 + count) + count**2 / 2 + 4 * count)
        rate = 2 * products / seconds / 1e9
        name = f"E-step, {count} atoms of {side} × {side} × {channels}"
        print(f"| {name} | {1e6 * seconds:.0f} | {rate:.0f} | {rate / peak:.0%} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(required=True)
    commands.add_parser("hot-loop").set_defaults(run=hot_loop)
    compare = commands.add_parser("methods")
    compare.add_argument("file", type=Path)
    compare.add_argument("--methods", nargs="+", default=["joint", "per-pixel", "interpolate"])
    compare.add_argument("--ratio", type=float, default=0.0625)
    compare.add_argument("--pattern", default="uds")
    compare.set_defaults(run=methods)
    arguments = parser.parse_args()
    arguments.run(arguments)


if __name__ == "__main__":
    main()
