"""The check against the installed CuPy, and its verdict on lines that no test may reach."""

import ast
from pathlib import Path

import pytest

import sparse4d.reconstruction._device
from tests.reconstruction.gpu.cupy_check import fault

pytest.importorskip("cupy", reason="install cupy-cuda12x")


def test_what_numpy_offers_and_cupy_does_not_is_found():
    assert fault("cupy.sum", 1, ("axis", "keepdims")) is None
    assert fault("cupy.ndarray.astype", 1, ("copy",)) is None
    for use in [
        ("cupy.no_such_function", None, ()),
        ("cupy.divide", 2, ("where",)),
        ("cupy.ndarray.max", 0, ("initial",)),
        ("cupy.maximum.accumulate", 1, ()),
        ("cupy.linalg.inv", 2, ()),
        ("cupyx.scipy.fft.fft2", 1, ("workers",)),
    ]:
        assert use[0] in fault(*use)


def test_every_call_on_xp_in_the_source_is_one_that_cupy_takes():
    faults, calls = [], 0
    for path in Path(sparse4d.reconstruction._device.__file__).parents[1].rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            name = ast.unparse(node.func).removeprefix("self.") if type(node) is ast.Call else ""
            if name.startswith("xp.") and name.replace(".", "_").isidentifier():
                keywords = tuple(each.arg for each in node.keywords if each.arg)
                count = None if any(type(a) is ast.Starred for a in node.args) else len(node.args)
                calls += 1
                if found := fault("cupy" + name.removeprefix("xp"), count, keywords):
                    faults.append(f"{path.name}:{node.lineno}: {found}")
    assert calls > 50 and not faults
