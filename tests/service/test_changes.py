"""Optics and settings are laid over earlier ones by one rule, whichever way they come in."""

import json

import pytest
from typer.testing import CliRunner

from sparse4d import Optics, Settings
from sparse4d._changes import changed
from sparse4d.service._cli.main import application
from tests.service.specimen import PLAN

MIRRORED = Optics(voltage_kv=80, rotation_deg=20, flip=True)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, (80, 20, True)),
        ({"voltage_kv": 200}, (200, 20, True)),
        ({"voltage_kv": None}, (None, 20, True)),
        ({"flip": False}, (80, 20, False)),
        ({"flip": None}, (80, 20, False)),
        ({"rotation_deg": 10}, (80, 10, False)),
        ({"rotation_deg": 10, "flip": True}, (80, 10, True)),
        ({"rotation_deg": None}, (80, None, None)),
        ({"rotation_deg": None, "flip": True}, (80, None, True)),
    ],
)
def test_the_rule(changes, expected):
    found = changed(MIRRORED, changes)
    assert (found.voltage_kv, found.rotation_deg, found.flip) == expected
    if None not in changes.values():
        assert Optics(**changes).over(MIRRORED) == found


def test_a_group_changes_field_by_field_and_a_list_as_a_whole():
    before = Settings(bpfa={"patch": 6, "atoms": 9}, bad_pixels=[(1, 2)], memory_mib=5)
    after = changed(before, {"bpfa": {"patch": None, "seed": 1}, "bad_pixels": [(3, 4)]})
    assert after == Settings(bpfa={"atoms": 9, "seed": 1}, bad_pixels=[(3, 4)], memory_mib=5)


def test_the_api_and_the_command_line_end_with_the_same(replaying, tmp_path):
    settings = {"method": "none", "bpfa": {"atoms": 9}}
    request = {"plan": PLAN, "optics": {"rotation_deg": 20, "flip": True}}
    id = replaying.wait(replaying.start(request | {"reconstruction": settings})["id"])["id"]
    stored = replaying.data_dir / "acquisitions" / id
    flags = ["--rotation-deg", "10", "--patch", "6", "--out", str(tmp_path)]
    assert not CliRunner().invoke(application(), ["reconstruct", str(stored), *flags]).exit_code
    typed = json.loads((tmp_path / "report.json").read_text())["provenance"]
    changes = {"optics": {"rotation_deg": 10}, "bpfa": {"patch": 6}}
    posted = replaying.http.post(f"/v1/acquisitions/{id}/reconstructions", json=changes).json()
    assert Optics(**typed["optics"]) == Optics(**posted["optics"])
    assert typed["settings"] == posted["settings"]
    assert (posted["optics"]["flip"], posted["settings"]["bpfa"]["atoms"]) == (False, 9)
