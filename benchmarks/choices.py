"""What the step, the ratio and the dwell do to the images: python -m benchmarks.choices FILE

FILE is as for `benchmarks.speed`. A coarser step takes every n-th position of it, over the same
field, and a shorter dwell keeps that share of its counts. Every fourth detector row and column is
read. Scores are the mean of three draws, against the images of all the file's frames.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.trust import Specimen
from sparse4d import Scan, Settings
from sparse4d._coils import probe_width_px
from sparse4d._scan_list import scan_list
from sparse4d.reconstruction._pipeline import analyse
from sparse4d.reconstruction._trust.scores import score

DRAWS, IMAGES = 3, ("phase", "laadf")
# The step in the file's steps, the ratio, and the dwell as a share of the file's.
CHOICES = [
    *((1, 1 / one_in, 1) for one_in in (4, 16, 64, 256)),
    (1, 1 / 16, 1 / 16),
    (1, 1 / 16, 1 / 256),
    (2, 1 / 4, 1),
    (4, 1, 1),
]


def recovered(specimen, coarser, ratio, dwell, seed):
    shape = tuple(side // coarser for side in specimen.shape)
    listed = scan_list(Scan(shape=shape, ratio=ratio, seed=seed))
    frames = specimen.full.frames[specimen.index[tuple(coarser * listed.positions.T)]]
    frames = np.random.default_rng(seed).binomial(frames, dwell).astype(frames.dtype)
    given = replace(
        specimen.full,
        frames=frames,
        positions=listed.positions,
        scan_shape=shape,
        check=listed.check,
    )
    step = {"scan_step_nm": coarser * specimen.optics.scan_step_nm}
    return analyse(given, specimen.optics.model_copy(update=step), Settings())


def row(specimen, coarser, ratio, dwell):
    results = [recovered(specimen, coarser, ratio, dwell, seed) for seed in range(DRAWS)]
    known = results[0].report.calibration
    yield f"{known.scan_step_nm:.3g}"
    yield f"{100 * ratio:.3g} %"
    yield f"{dwell:.3g}"
    yield f"{ratio**-0.5 / probe_width_px(known):.1f}"
    yield f"1/{coarser**2 / ratio / dwell:.0f}"
    for name in IMAGES:
        truth = specimen.truth[name][::coarser, ::coarser]
        yield f"{np.mean([score(result.images[name], truth).psnr_db for result in results]):.1f}"
    yield "; ".join(warning[:30] for result in results for warning in result.report.warnings)


if __name__ == "__main__":
    print("| Step (nm) | Ratio | Dwell | Gap (probe widths) | Dose | Phase | LAADF | Warnings |")
    print("|---" * 8 + "|")
    whole = Specimen(Path(sys.argv[1]))
    with whole.recording:
        for choice in CHOICES:
            print(f"| {' | '.join(row(whole, *choice))} |", flush=True)
