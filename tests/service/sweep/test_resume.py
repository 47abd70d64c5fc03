"""A sweep that is interrupted, changed or moved to a GPU gives the same results."""

import os
import subprocess

import numpy as np
import pytest

from sparse4d.service._sweep import report
from tests.reconstruction.gpu.fixtures import gpu  # noqa: F401
from tests.service.specimen import cube
from tests.service.sweep.sweeps import GRID, SMALL, saved_points, scores, sweep, table, write_scan
from tests.services import SPARSE4D, until

QUICK = [*GRID, "--methods", "interpolate"]


@pytest.fixture(autouse=True)
def without_figures(monkeypatch):
    """They take longer than these small sweeps do."""
    monkeypatch.setattr(report, "_figures", lambda *_: ())


def test_a_killed_sweep_resumes_and_repeats_nothing(tmp_path):
    scan = write_scan(tmp_path / "scan.h5", cube() // 8, compression="gzip")
    out = tmp_path / "killed"
    with subprocess.Popen([SPARSE4D, "sweep", scan, *QUICK, "--out", out]) as process:
        try:
            until(lambda: len(list(out.glob("points/[!.]*.npz"))) >= 3, 200)
        finally:
            process.kill()
    assert list(out.glob("points/*.frames")) and not (out / "report.html").exists()
    kept = {name: at for name, at in saved_points(out).items() if name.startswith(("none", "int"))}
    sweep(scan, *QUICK, "--out", out)
    sweep(scan, *QUICK, "--out", tmp_path / "whole")
    assert kept.items() < saved_points(out).items()
    assert saved_points(out).keys() == saved_points(tmp_path / "whole").keys()
    assert all(name.endswith(".npz") for name in saved_points(out))
    assert scores(out) == scores(tmp_path / "whole")


def test_a_damaged_point_is_done_again_and_another_goal_costs_nothing(tmp_path):
    scan = write_scan(tmp_path / "scan.h5")
    sweep(scan, *SMALL, "--out", tmp_path)
    first, before = scores(tmp_path), saved_points(tmp_path)
    assert "SSIM of 0.5" in sweep(scan, *SMALL, "--min-ssim", 0.5, "--out", tmp_path)
    assert saved_points(tmp_path) == before
    [point] = tmp_path.glob("points/interpolate-*")
    point.write_bytes(point.read_bytes()[:5000])
    sweep(scan, *SMALL, "--out", tmp_path)
    assert scores(tmp_path) == first


def test_nothing_stale_is_taken_when_the_data_or_the_settings_change(tmp_path):
    scan, seen = write_scan(tmp_path / "scan.h5"), []
    for flags in ([], ["--seed", 1], ["--rotation-deg", 40], ["--com-radius-px", 4]):
        sweep(scan, *SMALL, *flags, "--out", tmp_path)
        seen.append(scores(tmp_path))
    stamp = scan.stat()
    write_scan(scan, np.flip(cube(), 0))
    os.utime(scan, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    sweep(scan, *SMALL, "--out", tmp_path)
    seen.append(scores(tmp_path))
    assert all(each != seen[0] for each in seen[1:])


def test_a_sweep_on_the_gpu_says_so_and_scores_the_same(gpu, tmp_path):  # noqa: F811
    scan = write_scan(tmp_path / "scan.h5")
    for device in ("cpu", "cuda"):
        sweep(scan, *SMALL, "--device", device, "--out", tmp_path / device)
    expected = table(tmp_path / "cpu")
    for key, row in table(tmp_path / "cuda").items():
        assert (row["device"], expected[key]["device"]) == ("cuda:0", "cpu")
        assert float(row["psnr_db"]) == pytest.approx(float(expected[key]["psnr_db"]), abs=0.05)
