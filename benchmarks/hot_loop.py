"""The E-step beside this processor's matrix-multiply rate: python -m benchmarks.hot_loop"""

import time

import numpy as np

from sparse4d.reconstruction._methods.inpainting.coding import infer_codes
from sparse4d.reconstruction._numerics import threads


def cpu_seconds(work):
    times = []
    for _ in range(7):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return min(times)


def main():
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


if __name__ == "__main__":
    main()
