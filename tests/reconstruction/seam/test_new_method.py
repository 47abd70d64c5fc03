"""One file and one line in the table make a whole method."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import sparse4d
from sparse4d._methods import METHODS
from tests.added_method import environment_with

HERE, PACKAGE = Path(__file__).parent, Path(sparse4d.__file__).parent
NEW_LINE = 'Method("median", "Median of five", needs=frozenset({"voltage_kv"}))'


def test_a_nonlinear_method_gets_every_output(tmp_path):
    done = subprocess.run(
        [sys.executable, HERE / "with_median.py"],
        cwd=tmp_path,
        env=os.environ | environment_with(HERE / "median.py", NEW_LINE, tmp_path),
        capture_output=True,
        text=True,
    )
    assert done.stdout.endswith("all used\n"), done.stderr


def test_no_code_compares_a_methods_name():
    def is_about_a_method(comparison):
        parts = list(ast.walk(comparison))
        names = {part.value for part in parts if isinstance(part, ast.Constant)} & set(METHODS)
        return names - {"none"} or (names and "method" in ast.unparse(comparison))

    found = [
        f"{path.relative_to(PACKAGE)}:{node.lineno}"
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Compare | ast.MatchValue) and is_about_a_method(node)
    ]
    assert not found
