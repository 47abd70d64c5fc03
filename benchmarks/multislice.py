"""The method `multislice` beside PtyRAD, on the same simulated frames and the same cores.

    python -m benchmarks.multislice [CASE ...] --ptyrad-python PYTHON
        [--full FILE [--peers-python PYTHON]] [--cache FOLDER] [--seed N]

PtyRAD is given the true lens, source size and thickness, and settings that were tuned against the
truth. Ours is given no lens. With FILE, as for `benchmarks.speed`, our whole time is also set
beside LiberTEM's on a full scan. PtyRAD's environment needs Python 3.12 or newer:

    python3.12 -m venv .venv-ptyrad
    .venv-ptyrad/bin/pip install ptyrad==1.0.0 torch==2.14.1 torchvision==0.29.1
"""

import argparse
import subprocess
import sys
import tempfile
import time
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
from scipy import fft, ndimage, optimize, signal

from benchmarks import ptyrad_peer
from benchmarks.microscope import CACHE, SENSOR, SOURCE_SIGMA_A, Specimen
from benchmarks.sampling import sample
from benchmarks.speed import in_own_process, peak_bytes, peer_seconds
from sparse4d import Optics, Readout, Scan, Settings
from sparse4d._scan_list import scan_list
from sparse4d.drivers._files import FileOptions, open_recording
from sparse4d.reconstruction import reconstruct
from sparse4d.reconstruction._numerics.threads import THREADS
from sparse4d.reconstruction._pipeline import warm_up

BORDER, MOST_SHIFT = 16, 10  # in scan positions
BLUR_A = 0.2  # of both images before they are compared: no detector reaches far enough for nuclei


@dataclass(frozen=True)
class Tuned:
    """PtyRAD's settings."""

    slices: int
    thickness_a: float
    modes: int
    probe_is_free: bool
    passes: int
    batch: int
    rate: float
    sparsity: float
    blur_px: float
    power: float
    """To which the intensities are raised in the misfit."""


@dataclass(frozen=True)
class Case:
    specimen: str
    ratio: float
    electrons: int
    factor: int
    binning: int
    tuned: Tuned

    @property
    def axis_px(self):
        """On the binned sensor."""
        return (SENSOR // 2 + 0.5) / self.binning - 0.5


CASES = {
    "sparser": Case(
        "grains", 1 / 64, 162_000, 4, 1, Tuned(3, 22, 6, True, 14, 16, 0.02, 0.05, 0.35, 0.5)
    ),
    "sparsest": Case(
        "grains", 1 / 256, 162_000, 4, 1, Tuned(2, 20, 6, False, 70, 32, 0.04, 0.08, 0.35, 0.5)
    ),
    "zeolite": Case(
        "zeolite", 1 / 64, 20_000, 1, 2, Tuned(3, 28, 4, False, 10, 16, 0.02, 0.05, 0.5, 0.65)
    ),
}


def reconstructed(case, setting, frames, positions, shape, method="multislice"):
    optics = Optics(
        voltage_kv=setting.voltage_kv,
        semiangle_mrad=setting.semiangle_mrad,
        scan_step_nm=setting.step_a / 10,
        detector_pixel_mrad=case.binning,
        centre=(case.axis_px, case.axis_px),
        rotation_deg=0,
    )
    how = {"settings": Settings(method=method), "readout": Readout(factor=case.factor)}
    return reconstruct(frames, positions, shape, optics=optics, device="cpu", **how)


def ours(*given):
    """Return the projected phase, the seconds of the fit and of the whole, and the peak in GB."""
    warm_up()
    began = time.perf_counter()
    result = reconstructed(*given)
    whole_s = time.perf_counter() - began
    return result.images["projected_phase"], result.report.fit.seconds, whole_s, peak_bytes() / 1e9


def true_probe(case, setting, side):
    """Return the strongest modes of the probe at the first slice, with a soft aperture."""
    pitch_mrad, tuned = case.factor * case.binning, case.tuned
    axis = (np.arange(side) - case.axis_px / case.factor) * pitch_mrad
    angles = axis + 1j * axis[:, None]
    aperture = np.clip((setting.semiangle_mrad - np.abs(angles)) / pitch_mrad + 0.5, 0, 1) ** 0.5
    wave = aperture * np.exp(1j * setting.phase(angles, -tuned.thickness_a / tuned.slices / 2))
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    ramps = np.exp(-2j * np.pi * np.outer(SOURCE_SIGMA_A * nodes, axis / setting.box_a))
    ramps *= np.sqrt(weights)[:, None]
    shifted = (ramps[:, None, :, None] * ramps[None, :, None, :] * wave).reshape(-1, side**2)
    _, sizes, modes = np.linalg.svd(shifted, full_matrices=False)
    modes = (sizes[:, None] * modes)[: tuned.modes].reshape(-1, side, side)
    return fft.fftshift(fft.ifft2(fft.ifftshift(modes, (1, 2))), (1, 2)).astype(np.complex64)


def theirs(python, case, setting, frames, positions, shape):
    """Return PtyRAD's projected phase on the scan's grid, and the seconds of its fit."""
    side, pixel_a = frames.shape[-1], setting.box_a / SENSOR
    given = asdict(case.tuned) | {
        "frames": frames,
        "corners": positions * setting.step_a / pixel_a + 1,
        "probe": true_probe(case, setting, side),
        "pixel_a": pixel_a,
        "voltage_kv": setting.voltage_kv,
        "semiangle_mrad": setting.semiangle_mrad,
        "cores": THREADS,
    }
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "given.npz"), **given)
        command = [Path(python).absolute(), "-P", ptyrad_peer.__file__, "given.npz", "found.npz"]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        found = dict(np.load(Path(folder, "found.npz")))
    grid = np.indices(shape) * setting.step_a / pixel_a + 1 + side // 2
    return ndimage.map_coordinates(found["phase"], grid, order=5), float(found["seconds"])


def psnr_db(image, truth, step_a):
    """After the best shift, gain and offset, against the truth's range, without a border."""
    image, truth = (
        ndimage.gaussian_filter(x.astype(float), BLUR_A / step_a) for x in (image, truth)
    )
    inner, near = (
        (slice(BORDER, -BORDER),) * 2,
        (slice(BORDER - MOST_SHIFT, MOST_SHIFT - BORDER),) * 2,
    )
    wanted, spline = truth[inner] - truth[inner].mean(), ndimage.spline_filter(image)
    match = signal.correlate(image[near] - image.mean(), wanted, "valid")
    start = MOST_SHIFT - np.array(np.unravel_index(match.argmax(), match.shape), float)

    def error(shift):
        moved = ndimage.shift(spline, shift, prefilter=False)[inner]
        return wanted.var() * (1 - max(np.corrcoef(moved.ravel(), wanted.ravel())[0, 1], 0) ** 2)

    simplex = start + np.array([(0, 0), (0.5, 0), (0, 0.5)])
    options = {"initial_simplex": simplex, "xatol": 0.05, "fatol": np.inf}
    least = optimize.minimize(error, start, method="Nelder-Mead", options=options).fun
    return 10 * np.log10(np.ptp(wanted) ** 2 / least)


def exposed(case, specimen, seed):
    positions = scan_list(Scan(shape=specimen.shape, ratio=case.ratio, seed=seed)).positions
    rng = np.random.default_rng(seed)
    frames = specimen.expose(positions, case.electrons, rng, case.factor, case.binning)
    return case, specimen.setting, frames, positions, specimen.shape


def libertem_seconds(python, path):
    with open_recording(path, FileOptions()) as recording:
        optics, small = recording.optics, sample(recording, Scan(shape=recording.scan_shape), 4)
    visited = np.zeros(small.scan_shape, bool)
    visited[tuple(small.positions.T)] = True
    return peer_seconds(python, path, optics, small, visited, 3)["full scan"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--ptyrad-python", required=True)
    parser.add_argument("--full", type=Path)
    parser.add_argument("--peers-python", default=sys.executable)
    parser.add_argument("--cache", type=Path, default=CACHE)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}; choose from {', '.join(CASES)}")
    full_s = arguments.full and libertem_seconds(arguments.peers_python, arguments.full)
    print(f"On {THREADS} threads." + (f" LiberTEM, full scan: {full_s:.3g} s." if full_s else ""))
    print(
        "| Case | Ours (dB) | PtyRAD (dB) | Our fit (s) | Its fit (s) | Ratio | Our whole (s) "
        "| Over LiberTEM | Our peak (GB) |\n" + "|---" * 9 + "|"
    )
    for name in arguments.cases or CASES:
        specimen = Specimen(CASES[name].specimen, arguments.cache)
        given, truth = exposed(CASES[name], specimen, arguments.seed), specimen.projected_phase()
        own, fit_s, whole_s, peak_gb = in_own_process(ours, *given)
        peer, peer_s = theirs(arguments.ptyrad_python, *given)
        own_db, peer_db = (psnr_db(x, truth, specimen.setting.step_a) for x in (own, peer))
        over = f"{whole_s / full_s:.2g}" if full_s else "not run"
        print(
            f"| {name} | {own_db:.1f} | {peer_db:.1f} | {fit_s:.3g} | {peer_s:.3g} "
            f"| {fit_s / peer_s:.2g} | {whole_s:.3g} | {over} | {peak_gb:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
