"""What each format's fields mean, and the formats that are refused by name."""

import numpy as np
import pytest

from sparse4d import InputError, Optics
from sparse4d.drivers._files import open_recording
from sparse4d.drivers._files.units import milliradians, nanometres, per_nanometre
from tests.drivers.files import writers
from tests.drivers.files.writers import counts, read

FRAMES = counts(2, 4, 128, 128)


def readings(**values):
    tags = "".join(f"<{name}>{value}</{name}>" for name, value in values.items())
    return f"<iom_measurements>{tags}</iom_measurements>"


def mode(name, rows, columns, size):
    return (
        f'<scan_parameters mode="{name}"><scan_size>{size}</scan_size><scan_resolution_y>{rows}'
        f"</scan_resolution_y><scan_resolution_x>{columns}</scan_resolution_x></scan_parameters>"
    )


@pytest.mark.parametrize("field_m", [1e-8, 4e-6])
def test_an_empad_pixel_does_not_follow_the_magnification(tmp_path, field_m):
    more = readings(
        calibrated_diffraction_angle=8e-4,
        calibrated_pixelsize=4e-5 * field_m,
        **{"optics.get_full_scan_field_of_view": [field_m / 2, field_m], "source.get_voltage": 3e5},
    )
    optics = read(writers.empad(tmp_path, FRAMES, more=more))[1].optics
    assert (optics.detector_pixel_mrad, optics.voltage_kv) == (pytest.approx(0.8), 300)
    assert optics.scan_step_nm == pytest.approx(field_m * 1e9 / 4)


@pytest.mark.parametrize("size", [1, 0.6])
def test_a_newer_empad_that_recorded_while_searching(tmp_path, size):
    field = "<scale_factor>0.72</scale_factor><x>7.2e-10</x><y>7.2e-10</y>"
    more = mode("search", 2, 4, size) + mode("acquire", 256, 256, 0.2)
    more += readings(high_voltage=8e4, full_scan_field_of_view=field)
    path = writers.empad(tmp_path, FRAMES, more=more)
    path.write_text(path.read_text().replace("pix_", "unused_"))
    recording = read(path)[1]
    assert (recording.scan_shape, recording.optics.voltage_kv) == ((2, 4), 80)
    assert recording.optics.scan_step_nm == pytest.approx(0.25)
    assert ["make it 0.15 nm" in text for text in recording.warnings] == [True] * (size != 1)


@pytest.mark.parametrize(
    ("convert", "unit", "expected"),
    [
        (per_nanometre, "k_A^-1", 10),
        (per_nanometre, "q_nm^-1", 1 / (2 * np.pi)),
        (per_nanometre, r"$\AA^{-1}$", 10),
        (per_nanometre, "1/µm", 1e-3),
        (per_nanometre, "nm", 0),
        (milliradians, "2th_deg", 17.4533),
        (nanometres, "Angstroms", 0.1),
        (nanometres, "ms", 0),
        (nanometres, "pixels", 0),
    ],
)
def test_units(convert, unit, expected):
    assert convert(1, unit) == pytest.approx(expected, rel=1e-5)


def test_a_pixel_that_no_detector_has_is_not_used(tmp_path):
    scales = [(1.0, "nm")] * 2 + [(1.0, "1/Å")] * 2
    recording = read(writers.dm4(tmp_path / "a.dm4", FRAMES, scales))[1]
    assert recording.optics == Optics(voltage_kv=200, scan_step_nm=1)
    assert "a frame would span 3,210 mrad" in recording.warnings[0]


def test_kilovolts_where_the_format_has_volts_are_not_used(tmp_path):
    np.savez(tmp_path / "a.npz", data=FRAMES, voltage_kv=0.3)
    recording = read(tmp_path / "a.npz")[1]
    assert recording.optics.voltage_kv is None and "voltage_kv (0.3)" in recording.warnings[0]


def test_a_merlin_file_gives_its_counter_depth(tmp_path):
    path = writers.mib(tmp_path / "a.mib", counts(4, 5, 7))
    assert read(path, scan=(2, 2))[1].saturation_counts == 4095


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.frms6", "x", "PNDetector recording, which is not read; convert it with LiberTEM"),
        ("a.TIF", "x", "TIFF file, which is not read; convert it"),
        ("a.ser", "x", "convert it with HyperSpy"),
        ("a.mat", "x" * 200, "save it in MATLAB with -v7.3"),
        ("a.xml", "<root><rawfile/></root>", "EMPAD G2"),
        ("a.h5", "version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
    ],
)
def test_what_is_not_read_is_named_with_a_remedy(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        open_recording(tmp_path / name)
