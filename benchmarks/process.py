"""Time whole commands beside those of another installation, such as commit 2893d40's.

    python -m benchmarks.process OTHER/bin/sparse4d [--repeats N]

The frames are 6.25 % x 6.25 % of the built-in specimen. A first run starts with no compiled code.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.peers import seconds
from benchmarks.sampling import sample
from sparse4d import Scan
from sparse4d.drivers._specimens import open_built_in

OPTICS = ("voltage_kv", "semiangle_mrad", "scan_step_nm", "detector_pixel_mrad")


def commands(work):
    with open_built_in() as recording:
        given, optics = sample(recording, Scan(shape=recording.scan_shape), 4), recording.optics
    np.save(work / "frames.npy", given.frames)
    np.save(work / "four.npy", given.frames[:, 15:17, 15:17])
    np.savetxt(work / "list.csv", given.positions, "%d", ",", header="row,col", comments="")
    where = ["--positions=list.csv", "--scan=256x256", "--out=out"]
    flags = [f"--{name.replace('_', '-')}={getattr(optics, name)}" for name in OPTICS]
    return {
        "`reconstruct`": ["reconstruct", "frames.npy", *where, "--recorded-factor=4", *flags],
        "`plan`": ["plan", "--out=plan.csv"],
        "`per-pixel` on four pixels": ["reconstruct", "four.npy", *where, "--method=per-pixel"],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("other", type=Path)
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    programs = shutil.which("sparse4d", path=Path(sys.executable).parent), arguments.other.resolve()
    with tempfile.TemporaryDirectory() as folder:
        work, cache = Path(folder), Path(folder, "compiled")
        environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}

        def run(program, command):
            options = {"cwd": work, "env": environment, "check": True, "capture_output": True}
            return seconds(lambda: subprocess.run([program, *command], **options), 1)

        print("| Command | Time (s) | The other's (s) | Ratio |\n|---|---|---|---|")
        for number, (name, command) in enumerate(commands(work).items()):
            shutil.rmtree(cache, ignore_errors=True)
            rounds = 2 if number else 1 + arguments.repeats
            times = np.array([[run(one, command) for one in programs] for _ in range(rounds)])
            for state, (ours, theirs) in (("first run", times[0]), ("warm", times[1:].min(axis=0))):
                print(f"| {name}, {state} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.2f} |")


if __name__ == "__main__":
    main()
