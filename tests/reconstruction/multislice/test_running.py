"""The same fit in tiles, on a GPU, watched, and cancelled."""

import numpy as np
import pytest

from sparse4d import Settings
from sparse4d.reconstruction._methods.multislice import descent, fitting, recovery, tiles
from sparse4d.reconstruction._pipeline import analyse, previews
from tests.reconstruction.gpu.device_array import COSTS
from tests.reconstruction.gpu.fixtures import has_gpu
from tests.reconstruction.multislice.scenes import (
    TRUE_PHASE,
    exposed,
    fitted,
    optics,
    scan,
    score_db,
)

MULTISLICE = Settings(method="multislice")


def measurement():
    return fitted(exposed(scan()), method="none").measurement


def test_tiles_join_without_a_seam(hurried, monkeypatch):
    planned = []
    monkeypatch.setattr(tiles, "TILE_WINDOWS", 1)
    monkeypatch.setattr(
        recovery, "plan_tiles", lambda *args: planned.extend(tiles.plan_tiles(*args)) or planned
    )
    result = fitted(exposed(scan()))
    assert len(planned) == 4 and max(len(tile.frames) for tile in planned) < 140
    assert score_db(result.images["projected_phase"], TRUE_PHASE) > 30


def test_the_gpu_gives_the_cpus_images_and_no_step_waits(gpu, hurried, monkeypatch):
    monkeypatch.setattr(fitting, "FEWEST_STEPS", 40)
    monkeypatch.setattr(fitting, "PASSES", 1)
    monkeypatch.setattr(fitting, "GPU_BATCH", fitting.FEWEST_IN_A_BATCH)
    monkeypatch.setattr(fitting, "THICKNESSES_NM", ())
    step, stalls = descent.Descent.step, []

    def counted(self):
        before = COSTS["synchronisations"] + COSTS["uploads"]
        step(self)
        stalls.append(COSTS["synchronisations"] + COSTS["uploads"] - before)

    given = exposed(scan(defocus_nm=-4))
    expected = fitted(given)
    monkeypatch.setattr(descent.Descent, "step", counted)
    found = fitted(given, device="cuda:0")
    assert found.report.device == "cuda:0" and found.report.fit.model_share > 0
    assert len(stalls) > 80 and (has_gpu() or set(stalls) == {0})
    for name in ("projected_phase", "phase", "abf"):
        assert score_db(found.images[name], expected.images[name]) > 40
    row = [(7, column) for column in range(9)]
    assert found.patterns(row) == pytest.approx(expected.patterns(row), rel=0.02, abs=0.5)


def test_previews_improve_and_progress_only_rises(hurried, monkeypatch):
    monkeypatch.setattr(previews, "MOST_TIME", np.inf)
    monkeypatch.setattr(previews, "LEAST_INTERVAL_S", 0)
    shown, reached = [], []
    result = analyse(
        measurement(),
        optics(),
        MULTISLICE,
        device="cpu",
        progress=reached.append,
        show=shown.append,
    )
    assert "projected_phase" not in shown[0].images and "phase" in shown[0].images
    scores = [score_db(r.images["projected_phase"], TRUE_PHASE) for r in (*shown[1:], result)]
    assert len(scores) > 2 and scores[-1] > scores[0] + 1
    assert len(reached) > 150 and np.diff(reached).min() >= 0


def test_a_cancel_ends_the_fit_at_the_next_step():
    calls = []

    def progress(done):
        calls.append(done)
        if done > 0.1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fitted(exposed(scan()), progress=progress)
    assert calls[-1] < 0.11
