"""Use the method `median` as users would. `test_new_method.py` runs this on a copy that has it."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from fastapi import FastAPI
from fastapi.testclient import TestClient
from typer.testing import CliRunner

from sparse4d import InputError, Optics, Settings, VirtualDetector
from sparse4d._api import ReconstructionRequest
from sparse4d.reconstruction import reconstruct
from sparse4d.reconstruction._pipeline import Live, analyse
from sparse4d.service import _page
from sparse4d.service._cli.main import application
from sparse4d.service._sweep import report
from tests.service.specimen import OPTICS, SHAPE, cube
from tests.service.sweep.sweeps import sweep, table, write_scan

folder, optics, settings = Path(), Optics(**OPTICS), Settings(method="median")
visited = np.random.default_rng(0).random(SHAPE) < 0.4
frames, positions = cube()[visited], np.argwhere(visited)
truth = reconstruct(cube(), optics=optics, settings=Settings(method="none")).images

# Images and their quality
result = reconstruct(frames, positions, SHAPE, optics=optics, settings=settings)
for name in ("phase", "laadf", "com_x"):
    assert np.corrcoef(result.images[name].ravel(), truth[name].ravel())[0, 1] > 0.9, name
error = np.mean((result.images["laadf"] - truth["laadf"]) ** 2)
true_db = 10 * np.log10(np.ptp(truth["laadf"]) ** 2 / error)
assert result.report.quality["laadf"].psnr_db == pytest.approx(true_db, abs=3)
assert (result.report.method, result.report.units["brightest"]) == ("median", "counts a pixel")

# Patterns: a median of five counts is one of them, which no linear method gives
gap = tuple(np.argwhere(~visited)[100])
pattern = result.pattern(*gap)
assert (pattern == pattern.round()).all() and pattern.max() == result.images["brightest"][gap]
assert np.array_equal(result.pattern(*positions[7]), frames[7])
added = result.with_virtual_detectors([VirtualDetector(name="all", unit="px", outer=99)])
assert added.images["all"][gap] == pytest.approx(pattern.sum()) and "brightest" in added.images

# A virtual detector keeps its name
namesake = {"virtual_detectors": [{"name": "brightest", "unit": "px", "outer": 99}]}
taken = analyse(result.measurement, optics, Settings(method="median", **namesake))
np.testing.assert_allclose(taken.images["brightest"], added.images["all"], 1e-5)

# Saved state, which is used: another one gives other images
np.savez(folder / "state.npz", **result.state())
state = dict(np.load(folder / "state.npz"))
restored = analyse(result.measurement, optics, settings, state=state)
np.testing.assert_equal(restored.images, result.images)
state["nearest"] = state["nearest"][::-1]
mirrored = analyse(result.measurement, optics, settings, state=state)
np.testing.assert_allclose(mirrored.images["laadf"][::-1], result.images["laadf"], 1e-5)

# What it needs, and what stands in for it during the scan
with pytest.raises(InputError, match="median needs voltage_kv"):
    reconstruct(frames, positions, SHAPE, settings=settings)
assert Live(optics, settings).update(result.measurement).report.method == "interpolate"

# The command line and the cube
np.save(folder / "frames.npy", frames)
np.save(folder / "positions.npy", positions)
command = "reconstruct frames.npy --positions positions.npy --scan 40x56 --axis-order row,col"
flags = "--voltage-kv 100 --method median --save-cube --out out"
assert not CliRunner().invoke(application(), f"{command} {flags}", catch_exceptions=False).exit_code
assert np.array_equal(np.load(folder / "out/brightest.npy"), result.images["brightest"])
with h5py.File(folder / "out/cube.emd") as file:
    found = []
    file.visititems(lambda _, item: found.append(item) if getattr(item, "ndim", 0) == 4 else None)
    assert np.array_equal(found[0][gap], pattern)

# A sweep
report._figures = lambda *_: ()  # they take longer than all the rest
grid = ["--probe-ratios", "0.4", "--detector-factors", "1", "--methods", "median"]
sweep(write_scan(folder / "scan.h5"), *grid, "--out", folder / "sweep")
rows = table(folder / "sweep")
ours, bare = (float(rows[method, 0.4, 1, "laadf"]["psnr_db"]) for method in ("median", "none"))
assert ours > bare + 6

# The API's requests and the page's menu
assert ReconstructionRequest(method="median").method == "median"
_page.mount(app := FastAPI(docs_url=None, redoc_url=None))
assert '"median": "Median of five"' in TestClient(app).get("/page/methods.js").text
print("all used")
