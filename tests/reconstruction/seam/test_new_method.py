"""One file and one line in the table make a whole method."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import sparse4d

HERE, PACKAGE = Path(__file__).parent, Path(sparse4d.__file__).parent
LAST_LINE = '        Method("none",'
NEW_LINE = '        Method("median", "Median of five", needs=frozenset({"voltage_kv"})),\n'


def test_a_nonlinear_method_gets_every_output(tmp_path):
    package = shutil.copytree(PACKAGE, tmp_path / "copy/sparse4d")
    shutil.copy(HERE / "median.py", package / "reconstruction/_methods")
    table = package / "_methods.py"
    table.write_text(table.read_text("utf-8").replace(LAST_LINE, NEW_LINE + LAST_LINE), "utf-8")
    done = subprocess.run(
        [sys.executable, HERE / "with_median.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": f"{package.parent}{os.pathsep}{HERE.parents[2]}"},
        capture_output=True,
        text=True,
    )
    assert done.stdout.endswith("all used\n"), done.stderr
