"""cube.emd in the programs that its users will open it with."""

import json
import os
import subprocess
import sys

import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sparse4d.service._outputs.cube import write_cube
from tests.service.outputs.results import CUBE, FRAME_PIXEL_PER_A, PROVENANCE, result

pytestmark = pytest.mark.peers

PY4DSTEM = """
cube = py4DSTEM.read(path)
known = cube.calibration
found = dict(
    kind=type(cube).__name__,
    data=cube.data.tolist(),
    scan=[known.get_R_pixel_size(), known.get_R_pixel_units()],
    detector=[known.get_Q_pixel_size(), known.get_Q_pixel_units()],
    origin=known.get_origin_mean(),
    spot=cube.get_virtual_image("point", (0, 1), centered=True, verbose=False).data.tolist(),
)
"""
HYPERSPY = """
import hyperspy.api
signal = hyperspy.api.load(path)
signal = signal.transpose(signal_axes=["Qy", "Qx"], navigation_axes=["Ry", "Rx"])
axes = [signal.axes_manager[name] for name in ("Rx", "Ry", "Qx", "Qy")]
found = dict(data=signal.data.tolist(), axes=[[a.scale, a.offset, a.units] for a in axes])
"""
LIBERTEM = """
from libertem.api import Context
from libertem.udf.raw import PickUDF
import numpy
with Context.make_with("inline") as context:
    dataset = context.load("hdf5", path=path, ds_path="/root/datacube/data")
    guessed = context.load("auto", path=path)
    frames = context.run_udf(dataset, PickUDF(), roi=numpy.ones(dataset.shape.nav, bool))
    found = dict(shape=list(guessed.shape), data=frames["intensity"].raw_data.tolist())
"""


@pytest.fixture
def opened_by(tmp_path):
    def run(program, variable, script):
        python, path = os.environ.get(variable) or sys.executable, tmp_path / "cube.emd"
        write_cube(path, result(), PROVENANCE)
        whole = (
            "import importlib.util, json, sys\n"
            f"importlib.util.find_spec({program!r}) or sys.exit(77)\n"
            f"import {program}\npath = sys.argv[1]\n{script}\nprint('\\n', json.dumps(found))"
        )
        # Compiling the peers' kernels would take most of the time, and reads no file.
        env = os.environ | {"MPLBACKEND": "agg", "NUMBA_DISABLE_JIT": "1"}
        ended = subprocess.run(
            [python, "-c", whole, path], capture_output=True, text=True, cwd=tmp_path, env=env
        )
        if ended.returncode == 77:
            pytest.skip(f"{python} has no {program}; name a Python that has in {variable}")
        assert ended.returncode == 0, ended.stderr
        return json.loads(ended.stdout.splitlines()[-1])

    return run


def test_py4dstem(opened_by):
    found = opened_by("py4DSTEM", "SPARSE4D_PY4DSTEM_PYTHON", PY4DSTEM)
    assert found["kind"] == "DataCube"
    assert_array_equal(found["data"], CUBE)
    assert found["scan"] == [0.25, "A"]
    assert found["detector"] == [pytest.approx(FRAME_PIXEL_PER_A, rel=1e-4), "A^-1"]
    assert found["origin"] == [2, 2.5]
    assert_array_equal(found["spot"], CUBE[:, :, 2, 3])


def test_hyperspy(opened_by):
    found = opened_by("hyperspy", "SPARSE4D_PEERS_PYTHON", HYPERSPY)
    assert_array_equal(found["data"], CUBE)
    scales, offsets, units = zip(*found["axes"], strict=True)
    pixel = FRAME_PIXEL_PER_A
    assert_allclose(scales, [0.25, 0.25, pixel, pixel], rtol=1e-4)
    assert_allclose(offsets, [0, 0, -2 * pixel, -2.5 * pixel], rtol=1e-4)
    assert units == ("Å", "Å", "1 / Å", "1 / Å")


def test_libertem(opened_by):
    found = opened_by("libertem", "SPARSE4D_PEERS_PYTHON", LIBERTEM)
    assert found["shape"] == [3, 4, 5, 7]
    assert_array_equal(found["data"], CUBE.reshape(12, 5, 7))
