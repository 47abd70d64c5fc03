"""A copy of the package with one more method: one file, and one line in the table."""

import os
import shutil
from pathlib import Path

import sparse4d

LAST_LINE = '        Method("none",'


def environment_with(module, line, folder):
    """Return the variables under which Python imports that copy."""
    package = shutil.copytree(Path(sparse4d.__file__).parent, folder / "copy/sparse4d")
    shutil.copy(module, package / "reconstruction/_methods")
    table = package / "_methods.py"
    text = table.read_text("utf-8").replace(LAST_LINE, f"        {line},\n{LAST_LINE}")
    table.write_text(text, "utf-8")
    return {"PYTHONPATH": f"{package.parent}{os.pathsep}{Path(__file__).parents[1]}"}
