"""Time the reconstruction beside its peers, warm and in one run.

    python -m benchmarks.speed FILE [--repeats N] [--peers-python PYTHON] [--large]

FILE is a fully sampled 256x256 scan of 128x128 pixels in HDF5 at /data, with its optics, as
`sparse4d simulate y5si3` writes it. This needs scikit-image. LiberTEM, and ptychography40 for its
row, may be in another environment. `--large` adds a larger scan and larger frames.
"""

import argparse
import cProfile
import json
import pstats
import statistics
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import psutil

from benchmarks import peers
from benchmarks.peers import seconds
from benchmarks.sampling import first, sample
from sparse4d import Optics, Scan, Settings
from sparse4d._optics import wavelength_nm
from sparse4d._readout import recorded_grid
from sparse4d.drivers._files import FileOptions, open_recording
from sparse4d.reconstruction import inpaint
from sparse4d.reconstruction._images.wdd_reduced import forget_geometries
from sparse4d.reconstruction._numerics.threads import CORES
from sparse4d.reconstruction._pipeline import Live, analyse, warm_up

FRAMES_A_REVISION = 152  # 0.2 s at 760 frames/s
STAGES = {
    "Calibration": "calibrate",
    "Looking for the microscope's faults, beside making WDD's detectors": "correct",
    "Recovery": "recover",
}


def final_seconds(measurement, optics, repeats, **settings):
    def work():
        forget_geometries()  # nothing is left over from an earlier run
        analyse(measurement, optics, Settings(**settings))

    return seconds(work, repeats)


def live_seconds(measurement, optics, by_row):
    """Return the time of each revision during the scan."""
    forget_geometries()
    live, times, total = Live(optics, Settings()), [], len(measurement.positions)
    for count in [*range(FRAMES_A_REVISION, total, FRAMES_A_REVISION), total]:
        reached = (0, int(measurement.positions[:count, 0].max()) + 1) if by_row else None
        so_far = first(measurement, count, reached)
        times.append(seconds(lambda so_far=so_far: live.update(so_far), 1))
    return times


def stage_seconds(measurement, optics):
    """Return where one final reconstruction spends its time."""
    profile = cProfile.Profile()
    whole_s = profile.runcall(final_seconds, measurement, optics, 1)
    calls = pstats.Stats(profile).get_stats_profile().func_profiles
    spent = {stage: calls[function].cumtime for stage, function in STAGES.items()}
    return spent | {"Images, quality and report": whole_s - sum(spent.values())}


def in_own_process(work, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def enlarged(path, scan_tiles, pixel_split):
    """Return seconds and peak GB for the scan repeated, or for its pixels cut into smaller ones."""
    warm_up()
    with open_recording(path, FileOptions()) as recording:
        shape = tuple(scan_tiles * side for side in recording.scan_shape)
        given = sample(recording, Scan(shape=shape), 4 if scan_tiles > 1 else 1)
        optics = recording.optics
    if pixel_split > 1:
        frames = given.frames.repeat(pixel_split, 1).repeat(pixel_split, 2)
        given = replace(given, frames=frames, grid=recorded_grid(frames.shape[1:]))
        optics = Optics(detector_pixel_mrad=optics.detector_pixel_mrad / pixel_split).over(optics)
    return final_seconds(given, optics, 1), peak_bytes() / 1e9


def peak_bytes():
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    if sys.platform == "linux":  # getrusage would carry the parent's peak over
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def peer_seconds(python, path, optics, small, visited, repeats):
    given = {
        "frames": small.frames,
        "factor": 4,
        "visited": visited,
        "cores": CORES,
        "pixel_mrad": optics.detector_pixel_mrad,
        "semiangle_mrad": optics.semiangle_mrad,
        "step_nm": optics.scan_step_nm,
        "wavelength_nm": wavelength_nm(optics.voltage_kv),
    }
    with tempfile.TemporaryDirectory() as folder:
        np.savez(samples := Path(folder, "samples.npz"), **given)
        command = [python, "-P", peers.__file__, path, samples, str(repeats)]
        return json.loads(subprocess.check_output(command).splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--peers-python", default=sys.executable)
    parser.add_argument("--large", action="store_true")
    arguments = parser.parse_args()
    path, repeats = arguments.file, arguments.repeats
    from skimage.restoration import inpaint_biharmonic

    warm_up()
    with open_recording(path, FileOptions()) as recording:
        optics, scan = recording.optics, Scan(shape=recording.scan_shape)
        small, large = sample(recording, scan, 4), sample(recording, scan, 1)
        spread = sample(recording, Scan(shape=scan.shape, order="progressive"), 4)
    result = analyse(small, optics, Settings())
    visited, image = result.measured, result.images["laadf"] * result.measured
    theirs = peer_seconds(arguments.peers_python, path, optics, small, visited, repeats)
    full = "LiberTEM, full scan", theirs["full scan"]
    same = "LiberTEM, the same frames", theirs["same frames"]
    small_s, large_s = (final_seconds(given, optics, repeats) for given in (small, large))
    by_row, progressive = live_seconds(small, optics, True), live_seconds(spread, optics, False)
    ours, peers = partial(inpaint, device="cpu"), lambda x, mask: inpaint_biharmonic(x, ~mask)
    turns = [  # because the machine's speed changes within seconds
        (seconds(partial(ours, image, visited), 4), seconds(partial(peers, image, visited), 1))
        for _ in range(repeats)
    ]
    image_s, biharmonic = min(own for own, _ in turns), ("scikit-image", min(p for _, p in turns))
    ssb = ("ptychography40", theirs["ssb"]) if "ssb" in theirs else full
    rows = [
        ("Final images, 4,096 frames of 32×32", small_s, *full),
        (
            "The same with `--correct none`",
            final_seconds(small, optics, repeats, correct=()),
            *full,
        ),
        ("Final images, 4,096 frames of 32×32", small_s, *same),
        ("Live revision, median", statistics.median(by_row), *full),
        ("Live revision, slowest", max(by_row), *full),
        ("The same in progressive order, median", statistics.median(progressive), *full),
        ("Final images, 4,096 frames of 128×128", large_s, *ssb),
        ("One 256×256 image from 6.25 %", image_s, *biharmonic),
    ]
    if arguments.large:
        wide_s, wide_gb = in_own_process(enlarged, path, 4, 1)
        fine_s, fine_gb = in_own_process(enlarged, path, 1, 2)
        rows += [
            (f"1024×1024 scan (peak {wide_gb:.2f} GB)", wide_s, "our 256×256 scan", small_s),
            (f"Frames of 256×256 (peak {fine_gb:.2f} GB)", fine_s, "our 128×128 frames", large_s),
        ]
    print("| Work | Time (s) | Peer | Its time (s) | Ratio |\n|---|---|---|---|---|")
    for work, ours_s, peer, peer_s in rows:
        print(f"| {work} | {ours_s:.3g} | {peer} | {peer_s:.3g} | {ours_s / peer_s:.2g} |")
    print("\n| Stage | Frames of 32×32 (s) | Frames of 128×128 (s) |\n|---|---|---|")
    small_stages, large_stages = stage_seconds(small, optics), stage_seconds(large, optics)
    for stage, spent_s in small_stages.items():
        print(f"| {stage} | {spent_s:.2f} | {large_stages[stage]:.2f} |")


if __name__ == "__main__":
    main()
