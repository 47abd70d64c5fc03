"""Programs that were written against commit 2893d40, and ran on it. Never adapt them.

`python programs.py FOLDER` made `saved/` there, from made-up frames.
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from sparse4d import BpfaSettings, Optics, Readout, Settings, VirtualDetector
from sparse4d.client import Client
from sparse4d.reconstruction import Reconstruction, inpaint, reconstruct

SHAPE, SENSOR = (16, 20), (9, 11)
OPTICS = {"voltage_kv": 100, "semiangle_mrad": 24, "detector_pixel_mrad": 8, "scan_step_nm": 0.02}
FLAGS = [f"--{name.replace('_', '-')}={value}" for name, value in OPTICS.items()]
FLAGS += ["--centre=4,5", "--rotation-deg=0"]
SWEEP = ["--probe-ratios=50%", "--detector-factors=1", "--methods=interpolate", "--patterns=uds"]
SMALL = ["--patch=4", "--atoms=6", "--prior-a=2", "--prior-b=2", "--epochs=1", "--batch-size=64"]
VISITED = np.add.outer(3 * np.arange(SHAPE[0]), np.arange(SHAPE[1])) % 7 < 4


def cube():
    rows, columns = np.indices(SHAPE)
    phase = np.cos(rows / 2.5) + np.cos(columns / 3)
    down, across = (slope[..., None, None] for slope in np.gradient(phase))
    y, x = np.indices(SENSOR)
    disc = np.clip(3.5 - np.hypot(y - 4 - down, x - 5 - across), 0, 1)
    return np.round(4000 * disc + 50 * (2.5 + phase[..., None, None])).astype(np.uint16)


def with_the_library():
    result = reconstruct(
        cube()[VISITED],
        np.argwhere(VISITED),
        SHAPE,
        optics=Optics(centre=(4, 5), rotation_deg=0).over(Optics(**OPTICS)),
        settings=Settings(method="joint", bpfa=BpfaSettings(patch=4, atoms=6)),
        readout=Readout(),
        dwell_ms=1,
        device="cpu",
        progress=lambda fraction: None,
    )
    assert isinstance(result, Reconstruction) and result.report.calibration.flip is False
    assert np.array_equal(result.measured, VISITED) and result.mean_pattern.shape == SENSOR
    assert np.array_equal(result.pattern(0, 0), cube()[0, 0])
    assert result.report.quality["laadf"].psnr_db > 20 and result.report.method == "joint"
    more = result.with_virtual_detectors([VirtualDetector(name="all", unit="px", outer=20)])
    totals = cube().sum(axis=(2, 3))
    assert np.allclose(more.recorded["all"], totals[VISITED])
    assert np.corrcoef(more.images["all"].ravel(), totals.ravel())[0, 1] > 0.98
    assert np.abs(inpaint(totals, VISITED, device="cpu") - totals).mean() < 0.1 * totals.std()
    assert {"dictionary", "usage", "weight_sd", "noise_sd"} <= set(result.learned())
    return result


def with_the_client(url):
    with Client(url) as client:
        assert any(detector.connected for detector in client.detectors())
        plan = client.plan({"scan": {"ratio": 0.1, "seed": 3}})
        acquisition = client.acquire(plan, reconstruction=Settings(method="interpolate"))
        status = acquisition.wait()
        assert (status.state, status.frames.stored) == ("complete", plan.estimate.frames)
        before = np.asarray(acquisition.image("com_y"))
        made = acquisition.reconstruct(optics={"rotation_deg": 180, "flip": False})
        assert (made.state, made.settings.method) == ("complete", "interpolate")
        assert np.allclose(np.asarray(acquisition.image("com_y")), -before, atol=1e-3)
        acquisition.delete()


def write_input(folder):
    np.save(folder / "scan.npy", cube())
    os.utime(folder / "scan.npy", ns=(10**18, 10**18))  # a sweep knows its file by this too
    np.save(folder / "frames.npy", cube()[VISITED])
    np.savetxt(folder / "positions.csv", np.argwhere(VISITED), "%d", ",", header="row,col")


def commands(folder):
    sparse = [folder / "frames.npy", "--positions", folder / "positions.csv", "--scan=16x20"]
    return (
        ["reconstruct", *sparse, *FLAGS, *SMALL, "--save-model", "--out", folder / "out"],
        ["sweep", folder / "scan.npy", *FLAGS, *SWEEP, "--out", folder / "sweep"],
    )


if __name__ == "__main__":
    write_input(Path(sys.argv[1]))
    np.savez_compressed(Path(sys.argv[1], "state.npz"), **(made := with_the_library()).state())
    np.savez_compressed(Path(sys.argv[1], "images.npz"), **made.images)
    for arguments in commands(Path(sys.argv[1])):
        subprocess.run([Path(sys.executable).with_name("sparse4d"), *arguments], check=True)
