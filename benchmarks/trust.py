"""Check self-calibration, the quality figure and stopping against fully sampled files.

    python -m benchmarks.trust calibration|quality|stop FILE... [--runs N]

Each file holds a full scan with its optics, and the optical axis on the sensor's middle pixel.
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.sampling import first, sample
from sparse4d import Optics, Readout, Scan, Settings, VirtualDetector
from sparse4d._scan_list import scan_list
from sparse4d.drivers._files import FileOptions, open_recording
from sparse4d.reconstruction import reconstruct
from sparse4d.reconstruction._pipeline import Live, analyse, warm_up
from sparse4d.reconstruction._trust.scores import score

FACTOR = 4
SCORED = ("laadf", "abf", "bf", "dpc", "com_y", "com_x")
STOP_DB, FRAMES_PER_SECOND, LIVE_INTERVAL_S = 30, 760, 0.2


class Specimen:
    def __init__(self, path):
        self.name, self.recording = path.stem, open_recording(path, FileOptions())
        self.shape, self.sensor = self.recording.scan_shape, self.recording.grid.sensor
        self.axis = np.array(self.sensor) // 2
        self.optics = Optics(centre=tuple(self.axis), rotation_deg=0).over(self.recording.optics)
        self.full = sample(self.recording, Scan(shape=self.shape, pattern="full"), FACTOR)
        self.truth = analyse(self.full, self.optics, Settings(method="none")).images
        self.index = np.empty(self.shape, int)
        self.index[tuple(self.full.positions.T)] = np.arange(self.index.size)

    def measure(self, **scan):
        listed = scan_list(Scan(shape=self.shape, **scan))
        frames = self.full.frames[self.index[tuple(listed.positions.T)]]
        return replace(self.full, frames=frames, positions=listed.positions, check=listed.check)

    def true_db(self, result, name):
        return score(result.images[name], self.truth[name]).psnr_db


def calibration(specimen, runs):
    errors = []
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        turn, flip, centre = (
            rng.uniform(-180, 180),
            seed % 2 == 1,
            specimen.axis + rng.uniform(-6, 6, 2),
        )
        positions = scan_list(Scan(shape=specimen.shape, pattern="uds", seed=seed)).positions
        # Each pixel that is read looks up where it lay before the turn, the mirror and the shift.
        y, x = (np.mgrid[tuple(slice(0, n, FACTOR) for n in specimen.sensor)].T - centre).T
        before = (x + 1j * (-y if flip else y)) * np.exp(1j * np.radians(turn))
        where = before.imag + specimen.axis[0], before.real + specimen.axis[1]
        frames = [
            ndimage.map_coordinates(frame, where, np.float32, order=1)
            for frame in specimen.recording.frames_at(positions)
        ]
        optics = specimen.recording.optics.model_dump(
            include={"voltage_kv", "semiangle_mrad", "scan_step_nm"}
        )
        result = reconstruct(
            frames,
            positions,
            specimen.shape,
            optics=Optics(**optics),
            readout=Readout(factor=FACTOR),
        )
        found = result.report.calibration
        missed_deg = (
            (found.rotation_deg - turn + 180) % 360 - 180 if found.flip is not None else 180
        )
        phases = result.images["phase"].ravel(), specimen.truth["phase"].ravel()
        off_px = np.hypot(*(found.centre - centre))
        errors.append((off_px, abs(missed_deg), found.flip == flip, np.corrcoef(*phases)[0, 1]))
    off_px, missed_deg, flips, correlations = np.transpose(errors)
    right = f"{flips.sum():.0f} of {runs}"
    yield f"{off_px.max():.2f}", f"{missed_deg.max():.2f}", right, f"{correlations.min():.3f}"


def quality(specimen, runs):
    for ratio in (0.004, 0.0625, 0.25):
        for pattern in ("uds", "blue-noise"):
            misses, warned = [], 0
            for seed in range(runs):
                given = specimen.measure(ratio=ratio, pattern=pattern, seed=seed)
                result = analyse(given, specimen.optics, Settings())
                predicted = result.report.quality
                misses.append([predicted[n].psnr_db - specimen.true_db(result, n) for n in SCORED])
                warned += any("too sparse" in warning for warning in result.report.warnings)
            within = (np.abs(misses) <= 3).all(axis=1).sum()
            spread = f"{np.min(misses):+.1f} to {np.max(misses):+.1f}"
            yield (
                f"{100 * ratio:g} % {pattern}",
                f"{within} of {runs}",
                spread,
                f"{warned} of {runs}",
            )


def stop(specimen, runs):
    for seed in range(runs):
        planned = specimen.measure(ratio=0.5, order="progressive", seed=seed)
        # The camera runs on while a revision is computed, as it does in the service.
        live, clock_s, reached = Live(specimen.optics, Settings()), LIVE_INTERVAL_S, False
        while not reached and clock_s * FRAMES_PER_SECOND < len(planned.positions):
            started = time.perf_counter()
            live.update(first(planned, decided := int(clock_s * FRAMES_PER_SECOND)))
            reached = live.reached("laadf", STOP_DB)
            spent_s = time.perf_counter() - started
            clock_s += spent_s if reached else max(LIVE_INTERVAL_S, spent_s)
        ended = min(int(clock_s * FRAMES_PER_SECOND), len(planned.positions))
        result = analyse(first(planned, ended), specimen.optics, Settings())
        too_few, enough = 32, ended
        while enough > 1.05 * too_few:
            middle = round((too_few * enough) ** 0.5)
            tried = analyse(first(planned, middle), specimen.optics, Settings())
            if specimen.true_db(tried, "laadf") >= STOP_DB:
                enough = middle
            else:
                too_few = middle
        started = time.perf_counter()
        result.with_virtual_detectors([VirtualDetector(inner=40, outer=60)])
        detector_ms = f"{1e3 * (time.perf_counter() - started):.0f}"
        true_db = f"{specimen.true_db(result, 'laadf'):.1f}"
        yield decided, ended, true_db, enough, f"{ended / enough:.2f}", detector_ms


COLUMNS = {
    calibration: "Centre, worst (px)|Rotation, worst (°)|Flip right|Phase correlation, worst",
    quality: "Scan|All six images within 3 dB|Predicted − true (dB)|Warned as too sparse",
    stop: "Decided at|Ended at|True LAADF (dB)|Fewest that do|Ratio|New detector (ms)",
}


def main():
    checks = {check.__name__: check for check in COLUMNS}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("check", choices=checks)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--runs", type=int, default=10)
    arguments = parser.parse_args()
    check = checks[arguments.check]
    columns = ["Specimen", *COLUMNS[check].split("|")]
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    warm_up()
    for path in arguments.files:
        specimen = Specimen(path)
        with specimen.recording:
            for row in check(specimen, arguments.runs):
                print(f"| {specimen.name} | {' | '.join(map(str, row))} |", flush=True)


if __name__ == "__main__":
    main()
