"""How well the lens is measured, on the built-in simulated specimen.

    python -m benchmarks.lens [--runs N]

Each run draws a lens, and turns and mirrors the frames. Neither is declared.
"""

import argparse
from dataclasses import replace

import numpy as np

from benchmarks.faults import UNCHECKED, exposed, psnr_db
from benchmarks.sampling import first
from sparse4d import Settings
from sparse4d.reconstruction._pipeline import Live, analyse, warm_up

EARLY_FRAMES = 300
DEFOCUS_NM = (2, 5, 8, 14)


def drawn(defocus_nm, rng):
    sizes_nm = {"12": rng.uniform(0.2, 0.5) * defocus_nm, "21": rng.choice((0, 150))}
    aberrations = {term: (float(nm), rng.uniform(-180, 180)) for term, nm in sizes_nm.items()}
    return {"defocus_nm": defocus_nm * int(rng.choice((-1, 1))), "aberrations": aberrations}


def turned(given, quarters, flip):
    """Return frames that need this flip and turn. The axis stays on pixel 16 of the 32."""
    frames = np.pad(given.frames, ((0, 0), (0, 1), (0, 1)), "edge")
    frames = np.rot90(frames, quarters, (1, 2))[:, :: -1 if flip else 1]
    return replace(given, frames=np.ascontiguousarray(frames[:, :-1, :-1]))


def misses(known, lens, quarters, flip):
    """Return by how many nm the defocus and the astigmatism miss, and if the rotation is right."""
    found, true = (terms.get("12", (0, 0)) for terms in (known.aberrations, lens["aberrations"]))
    found, true = (nm * np.exp(2j * np.radians(degrees)) for nm, degrees in (found, true))
    apart_deg = ((known.rotation_deg or 0) - 90 * quarters + 180) % 360 - 180
    right = known.flip == flip and abs(apart_deg) < 5
    return abs(known.defocus_nm - lens["defocus_nm"]), abs(found - true), right


def run(defocus_nm, seed):
    rng = np.random.default_rng((defocus_nm, seed))
    lens, turn = drawn(defocus_nm, rng), (int(rng.integers(4)), bool(rng.integers(2)))
    given, declared = exposed("progressive", lens)
    optics = declared.model_copy(update={"rotation_deg": None, "flip": None})
    unknown = turned(given, *turn)
    early = Live(optics, Settings()).update(first(unknown, EARLY_FRAMES))
    before, after = analyse(given, declared, UNCHECKED), analyse(unknown, optics, Settings())
    after_db = psnr_db(after, "phase", thin=True)
    return (
        *misses(early.report.calibration, lens, *turn),
        *misses(after.report.calibration, lens, *turn),
        psnr_db(before, "phase", thin=True),
        after_db,
        after.report.quality["phase"].psnr_db - after_db,
        any("multislice" in warning for warning in after.report.warnings),
    )


def main(runs):
    found = "defocus and astigmatism, worst miss (nm); rotation right"
    print(
        f"| Defocus (nm) | {EARLY_FRAMES} frames: {found} | All frames: the same | "
        "Phase before (dB) | After (dB) | Figure − true (dB) | Called too wide |"
    )
    print("|---" * 7 + "|")
    for defocus_nm in DEFOCUS_NM:
        columns = np.array([run(defocus_nm, seed) for seed in range(runs)], float).T
        cells = [
            f"{defocus.max():.1f}, {astigmatism.max():.1f}; {right.sum():.0f} of {runs}"
            for defocus, astigmatism, right in (columns[:3], columns[3:6])
        ]
        cells += [f"{figures.min():.1f} to {figures.max():.1f}" for figures in columns[6:9]]
        print(
            f"| ±{defocus_nm} | {' | '.join(cells)} | {columns[9].sum():.0f} of {runs} |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=3)
    warm_up()
    main(parser.parse_args().runs)
