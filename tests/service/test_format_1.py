"""Every release must open `format-1/` whole. Never regenerate it: add a folder for a new version.

It holds made-up frames: 20 planned with the sixth lost, 10 more from an extension, a dark
reference of ones, and a second reconstruction with the virtual detector `all`.
"""

import shutil
from pathlib import Path

import numpy as np

STORED = Path(__file__).with_name("format-1")
SHAPE, SENSOR = (8, 10), (9, 7)


def frame_at(row, column):
    y, x = np.indices(SENSOR)
    return (1 + row + (100 + 3 * column) * (np.hypot(y - 4, x - 3) <= 2.5)).astype(np.uint16)


def test_it_opens_whole_and_can_be_reconstructed_again(replaying):
    shutil.copytree(STORED, replaying.data_dir, dirs_exist_ok=True)
    (id,) = (folder.name for folder in (STORED / "acquisitions").iterdir())
    try:
        check(replaying, id)
    finally:
        replaying.http.delete(f"/v1/acquisitions/{id}")


def check(service, id):
    status = service.status(id)
    assert (status["state"], status["label"]) == ("incomplete", "made-up frames")
    assert (status["extensions"], status["frames"]["stored"]) == (1, 29)
    assert status["first"] == 20
    assert service.get(id, "/missing").json()["ranges"] == [[5, 6]]
    assert service.http.get(f"/v1/plans/{status['plan']}").json()["estimate"]["frames"] == 20
    assert np.isfinite(service.array(id, "/reconstructions/0/images/phase.npy")).all()

    positions, frames = service.frames(id)
    np.testing.assert_array_equal(positions, np.delete(service.array(id, "/positions.npy"), 5, 0))
    np.testing.assert_array_equal(frames, [frame_at(*position) for position in positions])
    totals = np.full(SHAPE, np.nan)
    totals[tuple(positions.T)] = (frames - 1).sum(axis=(1, 2))
    np.testing.assert_allclose(service.image(id, "all"), totals, 1e-5)

    service.http.post(f"/v1/acquisitions/{id}/reconstructions", json={"method": "joint"})
    service.wait(id, lambda status: status["reconstruction"] == "2")
    np.testing.assert_allclose(service.image(id, "all", measured=True), totals, 1e-5)
    assert np.isfinite(service.image(id, "all")).all()
