"""PNG and TIFF images, the overview, and the folder that holds them."""

import io
import json

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from pydantic import ValidationError
from scipy import ndimage

from sparse4d import InputError, __version__
from sparse4d._report import Calibration, Report
from sparse4d.drivers._files import read_image, read_pixel_nm
from sparse4d.service._outputs.captions import captions
from sparse4d.service._outputs.folder import write_results
from sparse4d.service._outputs.image_file import write_image
from sparse4d.service._outputs.overview import overview_png
from sparse4d.service._outputs.panel import scale_bar_length
from sparse4d.service._outputs.png import image_png
from sparse4d.service._outputs.tiff import image_tiff
from tests.service.outputs.results import PROVENANCE

RAMP = np.arange(40 * 50, dtype=np.float32).reshape(40, 50)
REPORT = Report(method="joint", images=("laadf",), calibration=Calibration(scan_step_nm=0.0108))


def pixels(png):
    return np.array(Image.open(io.BytesIO(png)))


def test_a_wild_pixel_does_not_set_the_contrast():
    image = RAMP.copy()
    image[0, 0] = 1e9
    assert_allclose(pixels(image_png("laadf", image))[1:, :, 0], RAMP[1:] / 1999 * 255, atol=1)


def test_positions_without_an_estimate_are_transparent():
    image = RAMP.copy()
    image[3, 7], image[9, 1] = np.nan, np.inf
    for name, array in (("phase", image), ("com_field", np.dstack([image / 2000] * 3))):
        assert np.argwhere(pixels(image_png(name, array))[..., 3] < 255).tolist() == [
            [3, 7],
            [9, 1],
        ]


def test_signed_images_are_neutral_at_zero_and_red_above():
    blue, zero, red = pixels(image_png("com_x", np.array([[-1.0, 0, 4]])))[0, :, :3].astype(int)
    assert np.ptp(zero) < 4
    assert (blue.argmax(), red.argmax()) == (2, 0)


def test_angles_have_the_colours_of_the_field():
    angles = np.radians([[0, 120, -120, 180]])
    expected = [[255, 0, 0], [0, 255, 0], [0, 0, 255], [0, 255, 255]]
    assert_allclose(pixels(image_png("com_angle", angles))[0, :, :3], expected, atol=4)


@pytest.mark.parametrize("value", [0, -3, 1e30, np.nan])
@pytest.mark.parametrize("name", ["phase", "dpc", "dose", "pattern", "sampled"])
def test_a_flat_image_is_one_colour(name, value):
    colours = pixels(image_png(name, np.full((2, 3), value, np.float32)))
    assert (colours == colours[0, 0]).all()
    assert colours[0, 0, 3] == (0 if np.isnan(value) else 255)


def test_the_contrast_can_be_given():
    grey = pixels(image_png("bf", np.array([[0.0, 10, 12, 20, 99]]), low=10, high=20))
    assert grey[0, :, 0].tolist() == [0, 0, 51, 255, 255]
    with pytest.raises(InputError, match="low below the high"):
        image_png("bf", RAMP, low=5, high=5)


@pytest.mark.parametrize(
    ("name", "array", "axes"),
    [
        ("phase", np.where(RAMP > 3, RAMP, np.nan), "YX"),
        ("phase", np.stack([RAMP, -RAMP, RAMP]), "TYX"),
        ("com_field", np.ones((4, 5, 3)), "YXS"),
    ],
)
def test_a_tiff_has_its_values_pixel_size_and_record(name, array, axes):
    with tifffile.TiffFile(io.BytesIO(image_tiff(name, array, REPORT, PROVENANCE))) as file:
        assert_array_equal(file.asarray(), 255 * array if name == "com_field" else array)
        assert (file.series[0].axes, file.imagej_metadata["unit"]) == (axes, "nm")
        assert file.pages.first.resolution == pytest.approx([1 / 0.0108] * 2)
        assert json.loads(file.imagej_metadata["Info"])["provenance"] == PROVENANCE


def test_a_tiff_without_a_scan_step_claims_no_size():
    with tifffile.TiffFile(io.BytesIO(image_tiff("bf", RAMP, Report(), {}))) as file:
        assert "unit" not in file.imagej_metadata


@pytest.mark.parametrize(("unit", "pixel_nm"), [("nm", 0.25), ("\\u00B5m", 250), ("inch", None)])
def test_one_image_keeps_its_pixel_size(tmp_path, unit, pixel_nm):
    source = tmp_path / "a.tif"
    tifffile.imwrite(source, RAMP, imagej=True, resolution=(4, 4), metadata={"unit": unit})
    write_image(tmp_path / "b.TIFF", RAMP, {}, pixel_nm=read_pixel_nm(source))
    assert read_pixel_nm(tmp_path / "b.TIFF") == pytest.approx(pixel_nm)
    assert_array_equal(read_image(tmp_path / "b.TIFF"), RAMP)


@pytest.mark.parametrize(("dtype", "top"), [("u1", 255), ("u2", 1000)])
def test_one_image_keeps_its_grey_scale_as_png(tmp_path, dtype, top):
    write_image(tmp_path / "a.png", np.array([[-2, 40.6, 1000]]), {}, source_dtype=np.dtype(dtype))
    assert read_image(tmp_path / "a.png").tolist() == [[0, 41, top]]


@pytest.mark.parametrize(
    ("columns", "step_nm", "expected"),
    [(256, 0.0108, (46.296, "0.5 nm")), (105, 60, (33.333, "2 µm")), (64, None, (20, "20 px"))],
)
def test_scale_bars_are_round(columns, step_nm, expected):
    assert scale_bar_length(columns, step_nm) == pytest.approx(expected, abs=1e-3)


def boxes(mask):
    return ndimage.find_objects(ndimage.label(mask)[0])


def test_the_overview_is_upright_and_its_scale_bar_true():
    image = np.zeros((128, 256), np.float32)
    image[10:50, 200:220] = 1
    sheet = pixels(overview_png({"dose": image}, REPORT, {}))[..., :3]

    def largest(colour):
        found = boxes((np.abs(sheet - np.array(colour)) < 2).all(axis=2))
        return max(found, key=lambda box: sheet[box].size)

    field, mark, bar = map(largest, ([0, 0, 4], [252, 255, 164], [255, 255, 255]))
    zoom = (field[1].stop - field[1].start) / 256
    corner = [(inner.start - outer.start) / zoom for inner, outer in zip(mark, field, strict=True)]
    assert corner == pytest.approx([10, 200], abs=0.6)
    assert (bar[1].stop - bar[1].start) / zoom == pytest.approx(0.5 / 0.0108, abs=0.6)


def test_the_overview_says_what_was_measured_and_what_to_beware_of():
    sampled = np.zeros((40, 50))
    sampled[::4, ::5] = 1
    report = REPORT.model_copy(update={"warnings": ("Too\nsparse.",), "omitted": {"phase": "why"}})
    words = captions(sampled, report, {"plan": {"readout": {"factor": 4}}, "simulated": True})
    assert words.facts[0] == (
        "Measured: 100 of 40 × 50 positions (5 %), each on 6.25 % of the detector. "
        "Recovered between them by the method “joint”."
    )
    assert words.facts[-1].endswith(": phase")
    assert (words.warnings, words.simulated, words.origin) == (["Too sparse."], True, "recovered")


def test_the_overview_names_each_correction_with_its_source():
    found = {"drift_nm": (0.09, -0.12), "drift_px": (9, -12), "current_rms": 0.031, "defocus_nm": 6}
    known = Calibration(
        **found,
        lag_frames=0.4,
        sources=dict.fromkeys(found, "measured") | {"lag_frames": "declared"},
    )
    assert captions(None, Report(calibration=known), {}).facts[-1] == (
        "Corrected for defocus 6 nm (measured); drift (y, x) 0.09, -0.12 nm (measured); "
        "coil lag 0.4 frames (declared); current 3.1 % RMS (measured)"
    )
    assert not any("Corrected" in line for line in captions(None, REPORT, {}).facts)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(1, 300), (300, 1)])
def test_the_overview_takes_any_scan_and_any_label(shape):
    images = {"phase": np.full(shape, np.nan), "w" * 64: np.ones(shape), "sampled": np.eye(*shape)}
    label = "$\\frac{$ 試料\0" * 20
    picture = Image.open(io.BytesIO(overview_png(images, REPORT, {"label": label})))
    assert json.loads(picture.info["Description"])["provenance"]["label"] == label


def test_the_folder_holds_this_runs_images_each_with_its_record(tmp_path):
    (tmp_path / "mine.npy").write_text("the user's")
    write_results(tmp_path, {"bf": RAMP}, REPORT.model_copy(update={"images": ("bf",)}), {})
    write_results(tmp_path, {"laadf": RAMP}, REPORT, PROVENANCE)
    names = {"mine.npy", "laadf.npy", "laadf.png", "overview.png", "report.json"}
    assert {path.name for path in tmp_path.iterdir()} == names
    assert_array_equal(np.load(tmp_path / "laadf.npy"), RAMP)
    record = json.loads((tmp_path / "report.json").read_text())
    assert (record["provenance"], record["version"]) == (PROVENANCE, __version__)
    assert record["calibration"]["scan_step_nm"] == 0.0108
    for name in ("laadf.png", "overview.png"):
        with Image.open(tmp_path / name) as picture:
            assert json.loads(picture.info["Description"]) == record


def test_an_images_name_cannot_leave_the_folder(tmp_path):
    with pytest.raises(ValidationError):
        write_results(tmp_path / "out", {"../laadf": RAMP}, REPORT, {})
    assert not list(tmp_path.iterdir())
