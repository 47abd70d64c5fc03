"""Time the reconstruction beside its peers, warm and in one run.

    python -m benchmarks.speed FILE [--repeats N]

FILE is a fully sampled 256x256 scan of 128x128 pixels in HDF5 at /data, with its optics, as
`sparse4d simulate y5si3` writes it. The peers are libertem, ptychography40 and scikit-image.
"""

import argparse
import cProfile
import logging
import pstats
import statistics
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import psutil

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
    "WDD's detectors (kept for the next scan)": "standard_weights",
    "Recovery": "recover",
    "Phase": "object_wave",
}


def seconds(work, repeats):
    """Return the shortest time: whatever else the machine does can only add to it."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def final_seconds(measurement, optics, repeats):
    def work():
        forget_geometries()  # nothing is left over from an earlier run
        analyse(measurement, optics, Settings())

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
    return spent | {"Other images, quality and report": whole_s - sum(spent.values())}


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


def peer_seconds(path, optics, positions, repeats):
    """Return LiberTEM's time on the full scan, and that of ptychography40's SSB on `positions`."""
    from libertem.api import Context
    from libertem.common.container import MaskContainer
    from libertem.executor.inline import InlineJobExecutor
    from libertem.udf.com import CoMUDF
    from libertem.udf.masks import ApplyMasksUDF
    from ptychography40.reconstruction.ssb import SSB_UDF, generate_masks

    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    inline = Context(InlineJobExecutor(inline_threads=CORES))
    data = inline.load("hdf5", path=str(path), ds_path="/data")
    row, column = (side // 2 for side in data.shape.sig)
    radius_px = optics.semiangle_mrad / optics.detector_pixel_mrad
    y, x = np.indices(data.shape.sig)
    angle = np.hypot(y - row, x - column) * optics.detector_pixel_mrad
    rings = np.array([(angle >= a) & (angle < b) for a, b in ((0, 30), (10, 22), (30, 60))], "f4")
    detectors = [
        ApplyMasksUDF(lambda: rings, mask_count=3, mask_dtype=np.float32, use_torch=False),
        CoMUDF.with_params(cy=row, cx=column, r=radius_px),
    ]
    visited = np.zeros(data.shape.nav, bool)
    visited[tuple(positions.T)] = True
    geometry = {
        "lamb": 1e-9 * wavelength_nm(optics.voltage_kv),
        "dpix": 1e-9 * optics.scan_step_nm,
        "semiconv": 1e-3 * optics.semiangle_mrad,
        "semiconv_pix": radius_px,
        "cy": row,
        "cx": column,
        "dtype": np.float32,
    }
    # SSB's masks are made beforehand, and each peer gets one more run, in which it compiles.
    masks = generate_masks(tuple(data.shape.nav), tuple(data.shape.sig), **geometry)
    container = MaskContainer(lambda: masks, masks.dtype, "scipy.sparse.csc", len(masks))
    ssb = SSB_UDF(**geometry, mask_container=container)
    ssb_s = seconds(lambda: inline.run_udf(data, ssb, roi=visited), 2)
    with Context.make_with("pipelined", cpus=CORES) as workers:
        data = workers.load("hdf5", path=str(path), ds_path="/data")
        return seconds(lambda: workers.run_udf(data, detectors), repeats + 1), ssb_s


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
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
    libertem_s, ssb_s = in_own_process(peer_seconds, path, optics, large.positions, repeats)
    biharmonic_s = seconds(lambda: inpaint_biharmonic(image, ~visited), 2)
    small_s, large_s = (final_seconds(given, optics, repeats) for given in (small, large))
    by_row, progressive = live_seconds(small, optics, True), live_seconds(spread, optics, False)
    image_s = seconds(lambda: inpaint(image, visited, device="cpu"), repeats)
    wide_s, wide_gb = in_own_process(enlarged, path, 4, 1)
    fine_s, fine_gb = in_own_process(enlarged, path, 1, 2)
    rows = [
        ("Final images, 4,096 frames of 32×32", small_s, "LiberTEM", libertem_s, 1, 0.25),
        ("Live revision, median", statistics.median(by_row), "LiberTEM", libertem_s, 0.1, 0.02),
        ("Live revision, slowest", max(by_row), "LiberTEM", libertem_s, 0.1, 0.02),
        (
            "The same in progressive order, median",
            statistics.median(progressive),
            "LiberTEM",
            libertem_s,
            0.1,
            0.02,
        ),
        ("Final images, 4,096 frames of 128×128", large_s, "ptychography40", ssb_s, 0.5, 0.1),
        ("One 256×256 image from 6.25 %", image_s, "scikit-image", biharmonic_s, 0.5, 0.05),
        (f"1024×1024 scan (peak {wide_gb:.2f} GB)", wide_s, "our 256×256 scan", small_s, 20, 16),
        (f"Frames of 256×256 (peak {fine_gb:.2f} GB)", fine_s, "our 128×128 frames", large_s, 4, 4),
    ]
    print("| Work | Time (s) | Peer | Its time (s) | Ratio | Must | Aim | Meets |")
    print("|---|---|---|---|---|---|---|---|")
    for work, ours_s, peer, peer_s, must, aim in rows:
        ratio = ours_s / peer_s
        meets = "aim" if ratio <= aim else "must" if ratio <= must else "neither"
        cells = work, f"{ours_s:.3g}", peer, f"{peer_s:.3g}", f"{ratio:.2g}", must, aim, meets
        print(f"| {' | '.join(map(str, cells))} |")
    print("\n| Stage | Frames of 32×32 (s) | Frames of 128×128 (s) |\n|---|---|---|")
    small_stages, large_stages = stage_seconds(small, optics), stage_seconds(large, optics)
    for stage, spent_s in small_stages.items():
        print(f"| {stage} | {spent_s:.2f} | {large_stages[stage]:.2f} |")


if __name__ == "__main__":
    main()
