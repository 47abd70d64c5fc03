from pathlib import Path

import numpy as np
import pytest

from sparse4d import InputError, Optics
from sparse4d._detector import DetectorInfo
from sparse4d.service._config_loading import load_config

TEXT = """\
# Mikroskop für 4D-STEM
port = 8123
data_dir = 'store'

[optics]
voltage_kv = 300
scan_step_nm = 0.1

[detectors.My-Camera]
driver = "external"
dark = "dark.npy"
optics = {voltage_kv = 200}
"""


def load(folder, content, **flags):
    (folder / "a.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_config(folder / "a.toml", **flags)


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n\r\n"),
        TEXT.replace("port", "Port").replace("[optics]", "[OPTICS]"),
        TEXT.replace(" = ", "\xa0=\u202f").replace("[optics]", "\u200b[optics]"),
        TEXT.replace(" = ", "\xa0= ").encode("cp1252"),
        TEXT.replace("'store'", '\'\u202a"store"\' # not "C:\\new"'),
        f"```toml\n{TEXT}```",
    ],
    ids=range(10),
)
def test_a_file_as_people_save_it(tmp_path, saved):
    assert load(tmp_path, saved) == load(tmp_path, TEXT)


def test_flags_beat_the_environment_which_beats_the_file(tmp_path, monkeypatch):
    monkeypatch.setenv("SPARSE4D_PORT", "1")
    monkeypatch.setenv("SPARSE4D_LIMITS__FLUENCE_E_NM2", "5e4")
    monkeypatch.setenv("SPARSE4D_DETECTORS__MY_CAMERA__DWELL_MS", "2")
    config = load(tmp_path, TEXT)
    assert (config.port, config.limits.fluence_e_nm2) == (1, 5e4)
    assert (config.detectors["My-Camera"].dwell_ms, config.data_dir) == (2, tmp_path / "store")
    assert load(tmp_path, TEXT, port=2, data_dir=Path("here")).port == 2


def test_the_microscopes_optics_do_not_reach_a_replay(tmp_path):
    config, info = load(tmp_path, TEXT), DetectorInfo(optics=Optics(voltage_kv=80))
    assert config.configured("My-Camera", info).optics == Optics(voltage_kv=200, scan_step_nm=0.1)
    assert config.configured("simulated", info).optics == Optics(voltage_kv=80)


def test_a_reference_must_cover_the_sensor(tmp_path):
    np.save(tmp_path / "dark.npy", np.full((4, 6), 3))
    detector = load(tmp_path, TEXT).detectors["My-Camera"]
    assert detector.references((4, 6))["dark"].mean() == 3
    with pytest.raises(InputError, match=r"\(4, 6\).*\(6, 4\)"):
        detector.references((6, 4))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("prot = 1", "prot: Extra inputs"),
        ("port = 'many'", "port: Input should be a valid integer"),
        ("port = 1\nPORT = 2", "given twice"),
        ('data_dir = "C:\\Users"', "single quotes"),
        ("[detectors.a]\ndriver = 'nobody'", "no driver 'nobody'"),
        ("[detectors.simulated]\ndriver = 'merlin'", "the name simulated is taken"),
        ("[detectors.simulated]\nspeed = 1", "speed"),
        ("a = " + "[" * 5000, "not valid TOML"),
        ("#" * 2**21, "larger than 1 MiB"),
        ('data_dir = "C:\\new\\test"', "line 1 .*single quotes"),
        ('data_dir = "C:\\data\\"', "line 1 .*single quotes"),
        ("data_dir = C:\\data", "text goes in quotes"),
        ("host = 127.0.0.1", "text goes in quotes"),
        ("host = “a”", "typographic quotes"),
        ("host = 'a", "quote is not closed"),
        ("data_dir = 'Müller'".encode("cp1252"), "line 1: it is not UTF-8"),
        ("[optics]\nsemiangle_mrad = true", "optics.semiangle_mrad takes a number, not true"),
        ("[optics]\ncentre = [true, 2]", "optics.centre takes a number"),
        ("[detectors.simulated]\ndose = true", "simulated: dose takes a number"),
        ("[optics]\nsemiangle_mrad = 25,5\n", "line 2 .*decimal point"),
        ("optics = {semiangle_mrad = 25,5}", "decimal point"),
        ("[optics]\nsemiangle_mrad = '25,5'", "write '25,5' as a plain number"),
        ("[limits]\nfluence_e_nm2 = 10,000", "no marks between thousands"),
        ("[limits]\nfluence_e_nm2 = 1x10^6", "power of ten"),
        ("[optics]\nvoltage_kv = 200 kV", "number alone"),
        ("[optics]\nscan_step_nm = .5", "digit on each side"),
        ("[optics]\ndefocus_nm = −5", "typographic dash"),
        ("[optics]\ncentre = (64, 64)", "a pair is written"),
        ("[optics]\nflip = True", "in lower case"),
        ("[optics]\nport = 1", "write port above the first table"),
        ("[optics]\nvoltage = 200", r"write voltage_kv under \[optics"),
        ("[optics]\n[optics]", "line 2 .*given twice"),
        ("port: 1", "joined by ="),
        ("port = 1 ; note", "comment starts with #"),
        ("port =", "value is missing"),
        ("My microscope\nport = 1", "start a note with #"),
        ('{"port": 1}', "looks like JSON"),
        ("{\\rtf1", "save it as plain text"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_mistake_is_named(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        load(tmp_path, text)
