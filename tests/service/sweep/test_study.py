"""What a sweep measures and reports."""

import base64
import io
import re
import shutil

import numpy as np
import pytest
from PIL import Image

from sparse4d import InputError, Scan
from sparse4d._scan_list import scan_list
from sparse4d.drivers._files import FileOptions
from sparse4d.service._cli.sweep import _study
from sparse4d.service._sweep import report, source
from tests.service.specimen import SHAPE, cube
from tests.service.sweep.sweeps import GRID, SMALL, sweep, table, write_scan

IMAGES = ("phase", "com_y", "com_x", "dpc", "abf", "laadf")
GOAL = ["--judge", "Phase,LAADF", "--min-psnr-db", 22, "--dwell-ms", 2]


@pytest.fixture(scope="module")
def studied(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    scan = write_scan(folder / "Si & Ω {1} $x^$.h5")
    return folder, sweep(scan, *GRID, *GOAL, "--out", folder)


def test_the_defaults_are_the_papers_grid_and_two_sparser_ratios():
    assert _study()["probe_ratios"] == [1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1]
    assert _study()["detector_factors"] == ["1", "2", "4"]


def test_every_point_is_scored_and_more_positions_score_higher(studied):
    rows = table(studied[0])
    assert len(rows) == 2 * 3 * 2 * len(IMAGES)
    for image in IMAGES:
        bare, sparse, denser = (
            float(rows[method, ratio, 1, image]["psnr_db"])
            for method, ratio in [("none", 0.0625), ("joint", 0.0625), ("joint", 0.25)]
        )
        assert bare < sparse < denser
        assert float(rows["none", 1, 1, image]["ssim"]) == 1


def test_a_score_is_what_plain_sums_of_the_sampled_pixels_give(studied):
    mrad = 4 * np.hypot(*(np.indices(cube().shape[2:]).T - (12, 10)).T)
    ring = cube() * ((mrad >= 30) & (mrad < 60))
    reference, thinned = ring.sum(axis=(2, 3)), ring[..., ::2, ::2].sum(axis=(2, 3))
    visited = tuple(scan_list(Scan(shape=SHAPE, ratio=0.25, pattern="uds")).positions.T)
    image = np.full(SHAPE, thinned[visited].mean())
    image[visited] = thinned[visited]
    error = np.polyval(np.polyfit(image.ravel(), reference.ravel(), 1), image) - reference
    expected = 20 * np.log10(np.ptp(reference) / error.std())
    row = table(studied[0])["none", 0.25, 2, "laadf"]
    assert float(row["psnr_db"]) == pytest.approx(expected, abs=0.01)


def test_fewer_pixels_save_bytes_but_no_time_or_dose(studied):
    whole, thinned = (table(studied[0])["joint", 0.25, factor, "phase"] for factor in (1, 2))
    assert (whole["bytes"], thinned["bytes"]) == (str(560 * 24 * 20 * 2), str(560 * 12 * 10 * 2))
    for row in (whole, thinned):
        assert (row["frames"], row["seconds"], row["time_and_fluence_saved"]) == (
            "560",
            "1.12",
            "0.75",
        )
        # 10 pA for 2 ms is 124,830 electrons, at a quarter of the points of a 0.02 nm grid.
        assert float(row["fluence_e_nm2"]) == pytest.approx(124_830 / 4 / 0.02**2, rel=1e-4)


def test_the_verdict_is_the_sparsest_row_that_meets_the_goal(studied):
    folder, printed = studied
    rows = table(folder)
    ratio, factor = min(
        (ratio, -factor)
        for method, ratio, factor, _ in rows
        if all(float(rows[method, ratio, factor, i]["psnr_db"]) >= 22 for i in ("phase", "laadf"))
    )
    assert ratio < 1
    verdict = f"22 dB in phase, laadf is {100 * ratio:g} % of the positions (uds), "
    verdict += f"detector factor {-factor}, method joint"
    assert verdict in printed and verdict in (folder / "report.html").read_text("utf-8")


def test_the_report_holds_its_pictures_and_keeps_the_files_name_as_text(studied):
    page = (studied[0] / "report.html").read_text("utf-8")
    assert "Si &amp; Ω {1} $x^$.h5" in page and "against the raw full data" in page
    assert "simulated" not in page.lower()
    links = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert all(link.startswith("data:") for link in links)
    pictures = [base64.b64decode(link.partition(",")[2]) for link in links if "png;" in link]
    figures = {path.stem: path.read_bytes() for path in (studied[0] / "figures").iterdir()}
    assert set(figures) == {"sparsest", "psnr", "ssim", "phase-joint-uds", "phase-none-uds", "dose"}
    assert sorted(pictures) == sorted(figures.values())
    assert all(np.std(Image.open(io.BytesIO(png)).convert("L")) > 15 for png in pictures)


def test_the_papers_reference_is_the_full_data_through_bpfa(studied, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "_figures", lambda *_: ())
    [scan] = studied[0].glob("*.h5")
    grid = ["--probe-ratios", "1", "--detector-factors", "1", "--min-psnr-db", 1000]
    shutil.copytree(studied[0] / "points", tmp_path / "points")
    sweep(scan, *grid, "--dwell-ms", 2, "--reference", "BPFA", "--out", tmp_path)
    rows = table(tmp_path)
    assert float(rows["joint", 1, 1, "laadf"]["ssim"]) == 1
    assert float(rows["none", 1, 1, "laadf"]["psnr_db"]) < 60
    assert rows["none", 1, 1, "laadf"]["reference"] == "bpfa"
    assert "passed through the method joint" in (tmp_path / "report.html").read_text("utf-8")


def test_a_file_without_optics_is_scored_on_what_it_can_give(tmp_path):
    np.save(tmp_path / "scan.npy", cube())
    flags = ["--virtual-detector", "Ring:8-12px", "--judge", "ring", "--min-ssim", 1]
    printed = sweep(tmp_path / "scan.npy", *SMALL, *flags, "--simulated", "--out", tmp_path)
    assert "These data are simulated." in (tmp_path / "report.html").read_text("utf-8")
    assert "No setting that was tried reaches an SSIM of 1 in Ring" in printed
    rows = table(tmp_path)
    assert "phase" not in {image for *_, image in rows}
    assert float(rows["interpolate", 0.25, 2, "Ring"]["ssim"]) > 0.8
    assert rows["interpolate", 0.25, 2, "Ring"]["fluence_e_nm2"] == ""


@pytest.mark.parametrize("held_bytes", [0, 1 << 30])
@pytest.mark.parametrize("unpacked", [False, True])
def test_a_sample_holds_the_visited_frames_however_they_are_read(
    tmp_path, monkeypatch, held_bytes, unpacked
):
    monkeypatch.setattr(source, "HELD_BYTES", held_bytes)
    monkeypatch.setattr(source, "READ_BYTES", 50_000)
    data, copy = (cube() // 100).astype(">u2"), tmp_path / "copy"
    packed = source.Source(write_scan(tmp_path / "a.h5", data, compression="gzip"), FileOptions())
    if unpacked:
        packed.unpack(copy, lambda fraction: None)
        assert copy.stat().st_size == data.nbytes
    with packed.open() as recording:
        sampled = source.sample(recording, copy, Scan(shape=SHAPE, pattern="uds"), 3)
        assert np.array_equal(sampled.frames[:], data[tuple(sampled.positions.T)][:, ::3, ::3])
    assert len(sampled.positions) == 140 and sampled.grid.rows.centres[-1] == 21


def test_the_built_in_specimen_has_the_same_noise_in_every_sample(tmp_path):
    scan = Scan(shape=(256, 256), ratio=0.001, pattern="uds")
    frames = []
    for factor in (1, 4):
        with source.Source(None, FileOptions()).open() as recording:
            frames.append(source.sample(recording, tmp_path / "absent", scan, factor).frames[:])
    assert recording.simulated and frames[1].shape == (66, 32, 32) and frames[1].any()
    assert np.array_equal(frames[0][:, ::4, ::4], frames[1])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--probe-ratios", "6.25"], "6.25%,25%"),
        (["--probe-ratios", "1,56%"], "6.25%,25%"),
        (["--probe-ratios", "nan"], "6.25%,25%"),
        (["--probe-ratios", ""], "6.25%,25%"),
        (["--detector-factors", "32"], "exceeds the 24x20 pixels"),
        (["--detector-factors", "0"], "detector_factors"),
        (["--detector-factors", ","], "is empty"),
        (["--methods", "bpfa"], "per-pixel"),
        (["--method", "joint"], "give one of them"),
        (["--patterns", "spiral"], "line-hop"),
        (["--judge", "haadf"], "choose from phase"),
        (["--device", "cuda:1", "--scheduler", "local"], "its own GPU"),
        (["--device", "tpu"], "not a device"),
    ],
)
def test_a_bad_request_is_refused_with_its_remedy(studied, flags, words):
    [scan] = studied[0].glob("*.h5")
    with pytest.raises(ValueError, match=words):
        sweep(scan, *SMALL, "--dwell-ms", 2, *flags, "--out", studied[0])


def test_data_that_cannot_be_a_reference_are_refused(tmp_path):
    np.save(tmp_path / "few.npy", cube()[0, :3])
    (tmp_path / "at.csv").write_text("row,col\n0,0\n1,1\n2,0\n")
    where = ["--positions", tmp_path / "at.csv", "--scan", "4x4"]
    with pytest.raises(InputError, match="each of the 16 positions"):
        sweep(tmp_path / "few.npy", *where, "--out", tmp_path)
    with pytest.raises(InputError, match="need one"):
        sweep("--scan", "4x4", "--out", tmp_path)
    np.save(tmp_path / "flat.npy", np.ones((6, 8, 8, 8), np.uint8))
    with pytest.raises(InputError, match="no image with any contrast"):
        sweep(tmp_path / "flat.npy", "--out", tmp_path)
