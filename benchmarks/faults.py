"""What the corrections cost and win, on the built-in simulated specimen.

    python -m benchmarks.faults cost [--full FILE]   beside no checks, the scan's time and LiberTEM
    python -m benchmarks.faults sizes                each fault from small to too large
    python -m benchmarks.faults picture OUT.png      the manual's before and after
    python -m benchmarks.faults front OUT.png        the README's: a little of every fault

FILE is as for `benchmarks.speed`.
"""

import argparse
import functools
import statistics
import sys
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, optimize

from benchmarks.speed import live_seconds, peer_seconds, seconds
from sparse4d import Optics, Readout, Scan, Settings
from sparse4d._detector import hardware_grid
from sparse4d._measurement import Measurement
from sparse4d._readout import recorded_grid
from sparse4d._scan_list import scan_list
from sparse4d.drivers import Exposure, open_instrument
from sparse4d.reconstruction._images.wdd_reduced import forget_geometries
from sparse4d.reconstruction._pipeline import analyse, warm_up

SHAPE, FACTOR, FRAMES_PER_SECOND = (256, 256), 4, 760
INNER = np.s_[16:-16, 16:-16]
UNCHECKED = Settings(correct=())
LENS = {"defocus_nm": 6, "aberrations": {"12": (3, 25), "21": (150, -70)}}
BAD_DAY = LENS | {"drift_nm": (0.06, -0.08), "lag_frames": 0.02, "flicker": 0.02, "decay": 0.05}
SIZES = [
    ("progressive", {}, "laadf"),
    *(("progressive", {"drift_nm": (0.6 * n, -0.8 * n)}, "laadf") for n in (0.015, 0.15, 0.5, 1)),
    *(("serpentine", {"lag_frames": n}, "laadf") for n in (0.1, 0.4, 1)),
    *(("lanes", {"lag_frames": n}, "laadf") for n in (0.4, 1, 3)),
    ("serpentine", {}, "abf"),
    *(("serpentine", {"flicker": n}, "abf") for n in (0.015, 0.03, 0.2)),
    *(("serpentine", {"decay": n}, "abf") for n in (0.02, 0.1, 0.5)),
]
PICTURED = [
    ("Lens, phase", "serpentine", LENS, "phase"),
    ("Drift, LAADF", "progressive", {"drift_nm": (0.09, -0.12)}, "laadf"),
    ("Lag, LAADF", "serpentine", {"lag_frames": 0.4}, "laadf"),
    ("Lag in lanes, LAADF", "lanes", {"lag_frames": 0.4}, "laadf"),
    ("Current, ABF", "serpentine", {"flicker": 0.03, "decay": 0.1}, "abf"),
]


def exposed(order, faults, ratio=0.0625, dwell=1):
    """Return the measurement and its optics. `dwell` is a multiple of the default one."""
    instrument = open_instrument("simulated", {"paced": False, "seed": 1, "faults": faults})
    info, listed = instrument.describe(), scan_list(Scan(shape=SHAPE, ratio=ratio, order=order))
    grid = hardware_grid(Readout(factor=FACTOR), info.sensor, info.hardware)
    run = instrument.run(Exposure(listed.positions, SHAPE, dwell * info.dwell_ms, grid, 60))
    frames = np.concatenate([batch.frames[:, :, ::FACTOR] for batch in run])
    kept = recorded_grid(frames.shape[1:], FACTOR)
    optics = Optics(rotation_deg=0).over(info.optics)
    return Measurement(frames, listed.positions, SHAPE, kept, listed.check), optics


@functools.cache
def reference(thin=False):
    """Return a faultless scan's images, from four times the positions and 16 times the dwell.

    Under any lens at all, the simulated detector plays a `thin` model of the specimen.
    """
    faults = {"defocus_nm": 1e-3} if thin else {}
    return analyse(*exposed("serpentine", faults, 0.25, 16), UNCHECKED).images


def psnr_db(result, name, thin=False):
    """Drift leaves the origin open and decay the scale, so both are fitted."""
    wanted, spline = reference(thin)[name][INNER], ndimage.spline_filter(result.images[name])

    def error(shift):
        image = ndimage.shift(spline, shift, prefilter=False, mode="nearest")[INNER]
        return wanted.var() * (1 - max(np.corrcoef(image.ravel(), wanted.ravel())[0, 1], 0) ** 2)

    start = np.array(result.report.calibration.drift_px or (0, 0)) / 2
    simplex = start + np.array([(0, 0), (1, 0), (0, 1)])
    options = {"initial_simplex": simplex, "xatol": 0.05, "fatol": np.inf}
    least = optimize.minimize(error, start, method="Nelder-Mead", options=options).fun
    return 10 * np.log10(np.ptp(wanted) ** 2 / least)


def final_seconds(measurement, optics, repeats, settings=None):
    def work():
        forget_geometries()  # nothing is left over from an earlier run
        analyse(measurement, optics, settings or Settings())

    return seconds(work, repeats)


def cost(arguments):
    print(
        "| Work | Time (s) | Beside | Its time (s) | Ratio | At most |\n|---|---|---|---|---|---|"
    )

    def row(work, ours_s, beside, its_s, most):
        print(f"| {work} | {ours_s:.3g} | {beside} | {its_s:.3g} | {ours_s / its_s:.2f} | {most} |")

    for order in ("serpentine", "progressive"):
        faultless = exposed(order, {})
        checked_s = final_seconds(*faultless, 5)
        row(
            f"Faultless, {order}",
            checked_s,
            "no checks",
            final_seconds(*faultless, 5, UNCHECKED),
            1.5,
        )
    bad_day = exposed("progressive", BAD_DAY)
    scan_s = len(bad_day[0].positions) / FRAMES_PER_SECOND
    row("A bad day", final_seconds(*bad_day, 3), "the scan itself", scan_s, 1)
    times = live_seconds(*bad_day, by_row=False)
    live = {"median": statistics.median(times), "slowest": max(times)}
    if not arguments.full:
        for which, live_s in live.items():
            print(f"| A bad day's live revision, {which} | {live_s:.3g} | | | | |")
        return
    given, optics = bad_day
    visited = np.zeros(given.scan_shape, bool)
    visited[tuple(given.positions.T)] = True
    theirs = peer_seconds(arguments.peers_python, arguments.full, optics, given, visited, 3)
    for which, live_s in live.items():
        row(f"A bad day's live revision, {which}", live_s, "LiberTEM", theirs["full scan"], 0.1)


def sizes(_):
    print("| Order | Fault | Found | Image | Before (dB) | After (dB) | Warnings |")
    print("|---|---|---|---|---|---|---|")
    for order, faults, name in SIZES:
        given = exposed(order, faults)
        before, after = analyse(*given, UNCHECKED), analyse(*given, Settings())
        wanted = {"drift_nm", "lag_frames", "current_rms"}
        found = after.report.calibration.model_dump(include=wanted, exclude_none=True)
        figures = (f"{psnr_db(result, name):.1f}" for result in (before, after))
        warned = "; ".join(warning[:40] for warning in after.report.warnings)
        print("|", " | ".join(map(str, (order, faults, found, name, *figures, warned))), "|")


def grey(image):
    low, high = np.percentile(image, (0.1, 99.9))
    return Image.fromarray((255 * np.clip((image - low) / (high - low), 0, 1)).astype(np.uint8))


def picture(arguments):
    side, gap, top, left = SHAPE[0], 8, 30, 64
    size = left + len(PICTURED) * (side + gap), top + 2 * (side + gap)
    sheet, font = Image.new("L", size, 255), ImageFont.load_default(17)
    pen = ImageDraw.Draw(sheet)
    for column, (title, order, faults, name) in enumerate(PICTURED):
        given, x = exposed(order, faults), left + column * (side + gap)
        pen.text((x, 5), title, 0, font)
        for row, settings in enumerate((UNCHECKED, Settings())):
            image = analyse(*given, settings).images[name]
            sheet.paste(grey(image), (x, top + row * (side + gap)))
    for row, word in enumerate(("Before", "After")):
        pen.text((5, top + side // 2 + row * (side + gap)), word, 0, font, "lm")
    sheet.save(arguments.out, optimize=True)


def front(arguments):
    given = exposed("progressive", BAD_DAY)
    before, after = (analyse(*given, settings).images for settings in (UNCHECKED, Settings()))
    panels = {
        "Visited: 6.25 % (simulated)": after["sampled"],
        "Phase, with every fault left in": before["phase"],
        "Corrected, from the same frames": after["phase"],
    }
    side, gap, top = 2 * SHAPE[0], 12, 52
    sheet = Image.new("L", (gap + len(panels) * (side + gap), top + side + gap), 255)
    for column, (title, image) in enumerate(panels.items()):
        x = gap + column * (side + gap)
        ImageDraw.Draw(sheet).text((x, 10), title, 0, ImageFont.load_default(28))
        sheet.paste(grey(image).resize((side, side), Image.Resampling.NEAREST), (x, top))
    sheet.save(arguments.out, optimize=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(required=True)
    parsers = {work: commands.add_parser(work.__name__) for work in (cost, sizes, picture, front)}
    for work, own in parsers.items():
        own.set_defaults(work=work)
    parsers[cost].add_argument("--full", type=Path)
    parsers[cost].add_argument("--peers-python", default=sys.executable)
    for work in (picture, front):
        parsers[work].add_argument("out", type=Path)
    arguments = parser.parse_args()
    warm_up()
    arguments.work(arguments)


if __name__ == "__main__":
    main()
