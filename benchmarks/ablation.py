"""What each stage of `joint` earns: the change of PSNR in dB when it is left out.

    python -m benchmarks.ablation FILE ... [--ratio R] [--pattern P] [--dose D]

A FILE is a fully sampled scan, such as `sparse4d simulate` writes, or a 2D image in .npy. A scan
with optics is read at every fourth detector row and column, and scored on its phase and on the mean
of five detector images. One without is scored on the images of its twelve liveliest pixels.
"""

import argparse
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
from scipy import ndimage

from benchmarks.sampling import sample
from sparse4d import Optics, Scan, Settings
from sparse4d._scan_list import scan_list
from sparse4d.drivers._files import FileOptions, open_recording
from sparse4d.reconstruction import inpaint
from sparse4d.reconstruction._images.imager import Imager
from sparse4d.reconstruction._methods.inpainting import image, mixture
from sparse4d.reconstruction._methods.inpainting.spectrum import spectral_estimate
from sparse4d.reconstruction._numerics.interpolation import Interpolator, Kernel
from sparse4d.reconstruction._pipeline import analyse

DETECTORS = ("com_y", "com_x", "dpc", "abf", "laadf")


def kriged(values, positions, shape, gap, *more):
    """The mixture needs some rough image, so kriging takes the spectral estimate's place."""
    rough = Interpolator.on_grid(positions, shape, Kernel(2 * gap, 0.05))(values)
    noise_sd = spectral_estimate(values, positions, shape, gap, *more).noise_sd
    return SimpleNamespace(image=lambda: rough.transpose(1, 2, 0).copy(), noise_sd=noise_sd)


WITHOUT = {
    "nothing": nullcontext(),
    "the standard detectors as channels": patch.object(Imager, "standard_weights", lambda *_: None),
    "the spectral estimate": patch.object(image, "spectral_estimate", kriged),
    "the mixture": patch.object(image, "SPECTRAL_SHARE", 1.0),
    "its kinds": patch.object(mixture, "KINDS", (1, 1)),
    "the blend": patch.object(image, "SPECTRAL_SHARE", 0.0),
    "the misfit": patch.object(image, "MISFIT_SHARE", 1.0),
    "the remainder": patch.object(Kernel, "smoothing", lambda gap, _: Kernel(gap, 1e6)),
}


def psnr_db(found, truth):
    """After the best gain and offset."""
    found, truth = found.ravel().astype(float), truth.ravel().astype(float)
    fitted = np.polyval(np.polyfit(found - found.mean(), truth, 1), found - found.mean())
    return 10 * np.log10(np.ptp(truth) ** 2 / np.mean((fitted - truth) ** 2))


def scorer(path, ratio, pattern, dose):
    """Return a function that recovers the file from its samples and gives the scores."""
    if path.suffix == ".npy" and (picture := np.load(path, "r")).ndim == 2:
        mask = np.zeros(picture.shape, bool)
        mask[*scan_list(Scan(shape=mask.shape, ratio=ratio, pattern=pattern)).positions.T] = True
        return lambda: [psnr_db(inpaint(picture, mask, device="cpu"), picture)]
    with open_recording(path, FileOptions()) as recording:
        optics, shape = recording.optics, recording.scan_shape
        given = sample(
            recording,
            Scan(shape=shape, ratio=ratio, pattern=pattern),
            4 if optics.semiangle_mrad else 1,
        )
        if dose < 1:
            given = replace(given, frames=np.random.default_rng(0).binomial(given.frames, dose))
        everywhere, settings = np.argwhere(np.ones(shape)), Settings(correct=())
        if optics.semiangle_mrad:
            axis = tuple(side // 2 for side in recording.grid.sensor)
            optics = Optics(centre=axis, rotation_deg=0).over(optics)
            truth = analyse(recording.measurement(), optics, Settings(method="none", correct=()))
        else:
            spread = given.frames.std(axis=0)
            peaks = np.argwhere(spread == ndimage.maximum_filter(spread, 5))
            rows, columns = peaks[np.argsort(-spread[*peaks.T])[:12]].T
            truth = recording.frames_at(everywhere)[:, rows, columns].T

    def scores():
        made = analyse(given, optics, settings)
        if not optics.semiangle_mrad:
            return [np.mean([*map(psnr_db, made.patterns(everywhere)[:, rows, columns].T, truth)])]
        phase, *rest = (psnr_db(made.images[n], truth.images[n]) for n in ("phase", *DETECTORS))
        return [phase, np.mean(rest)]

    return scores


def print_table(scorers):
    print(f"| Left out | {' | '.join(scorers)} |\n|---|{'---|' * len(scorers)}")
    whole = None
    for stage, removal in WITHOUT.items():
        with removal:
            found = [np.array(scores()) for scores in scorers.values()]
        if whole is None:
            whole, cells = found, [[f"{value:.1f}" for value in row] for row in found]
        else:
            changes = (row - before for row, before in zip(found, whole, strict=True))
            cells = [[f"{value:+z.1f}".replace("-", "−") for value in row] for row in changes]
        print(f"| {stage} | {' | '.join(map(', '.join, cells))} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", type=Path, nargs="+")
    parser.add_argument("--ratio", type=float, default=0.0625)
    parser.add_argument("--pattern", default="uds")
    parser.add_argument("--dose", type=float, default=1.0)
    given = parser.parse_args()
    print_table({p.stem: scorer(p, given.ratio, given.pattern, given.dose) for p in given.files})


if __name__ == "__main__":
    main()
