"""Optics and settings are laid over earlier ones by one rule, whichever way they come in."""

import pytest

from sparse4d import Optics, Settings
from sparse4d._changes import changed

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
