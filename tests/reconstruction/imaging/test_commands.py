import json

import h5py
import numpy as np
import pytest
from PIL import Image
from typer.testing import CliRunner

from sparse4d import InputError, Settings, VirtualDetector
from sparse4d.reconstruction import inpaint, reconstruct
from sparse4d.service._cli.main import application
from tests.reconstruction.imaging import scenes
from tests.reconstruction.imaging.scenes import lattice

OPTICS = "--voltage-kv 100 --semiangle-mrad 30 --scan-step-nm 0.02"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line, *more: CliRunner().invoke(
        application(), [*line.split(), *more], catch_exceptions=False
    )


def test_reconstruct_writes_what_the_library_gives(run, tmp_path):
    frames, positions, shape = scenes.sparse(
        scenes.counted(scenes.scan(lattice, (18, 25)), 1e4), 0.5
    )
    np.save("frames.npy", frames + 100)
    np.save("dark.npy", np.full(frames.shape[1:], 100))
    np.savetxt("positions.csv", positions, "%d", ",", header="row,col", comments="")
    answer = run(
        f"reconstruct frames.npy --positions positions.csv --scan 18x25 {OPTICS} --dark dark.npy "
        "--atoms 12 --patch 4 --bad-pixels 1,2;3,4 --descan OFF --save-cube --save-model --out out "
        "--correct Lag,drift",
        *("--virtual-detector", "Wedge: 1.5 – 4 px :sector=-45, 45:offset=(0,−1)"),
    )
    wedge = VirtualDetector(
        name="Wedge", unit="px", inner=1.5, outer=4, sector_deg=(-45, 45), offset=(0, -1)
    )
    settings = Settings(
        virtual_detectors=[wedge],
        bpfa={"atoms": 12, "patch": 4},
        bad_pixels=[(1, 2), (3, 4)],
        descan="off",
        correct=("drift", "lag"),
    )
    expected = reconstruct(frames, positions, shape, optics=scenes.OPTICS, settings=settings)
    report = json.loads((tmp_path / "out/report.json").read_text())
    assert report["provenance"]["settings"] == settings.model_dump(mode="json")
    assert report["images"] == list(expected.images)
    for name in ("phase", "laadf", "Wedge"):
        assert scenes.psnr_db(np.load(f"out/{name}.npy"), expected.images[name]) > 50
    assert f"laadf {report['quality']['laadf']['psnr_db']:.1f}" in answer.stdout
    with h5py.File("out/cube.emd") as file:
        np.testing.assert_allclose(
            file["root/datacube/data"][7, 9], expected.pattern(7, 9), atol=0.5
        )
    with np.load("out/model.npz") as model:
        assert model["dictionary"].shape[:4] == (1, 12, 4, 4)
        np.testing.assert_allclose(model["usage"], expected.learned()["usage"], atol=0.05)
    with Image.open("out/model.png") as picture:
        assert np.asarray(picture).std() > 10


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--virtual-detector 10-20", "NAME:INNER-OUTER"),
        ("--virtual-detector a:10-20:twist=1,2", "NAME:INNER-OUTER"),
        ("--descan 0,0.1", "auto, off or numbers"),
        ("--correct none,lag", "some of lens,drift,lag,current"),
        ("--descan=", "auto, off or numbers"),
        ("--bad-pixels 1,2,3", "auto, none or numbers"),
        ("--method none --save-model", "leave --save-model out"),
        ("--pass 1", "not a stored series"),
        ("--out cube.npy", "is a file"),
    ],
)
def test_reconstruct_refuses_bad_flags_before_any_work(run, tmp_path, flags, words):
    np.save("cube.npy", scenes.everywhere(scenes.disc()))
    with pytest.raises(InputError, match=words):
        run(f"reconstruct cube.npy --out out {flags}")
    assert not (tmp_path / "out").exists()


def test_inpaint_writes_what_the_library_gives_and_spares_its_input(run):
    image = scenes.truth(lattice, (30, 40))
    mask = np.random.default_rng(0).random(image.shape) < 0.3
    np.save("image.npy", image * mask)
    Image.fromarray(mask).save("mask.png")
    run("inpaint image.npy --mask mask.png --out filled.npy --save-model")
    np.testing.assert_array_equal(np.load("filled.npy"), inpaint(image, mask))
    with np.load("filled-model.npz") as model:
        assert 0 < model["noise_sd"][0] < image.std()
    with pytest.raises(InputError, match="names an input"):
        run("inpaint image.npy --mask mask.png --out image.npy")
