"""The advice for a missing extra. No index has sparse4d, so its bare name must not be given."""

import importlib.metadata
import importlib.util
import json
import sys
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname


def install_advice(extra: str) -> str:
    """Return the command that adds `extra` to this environment, from where sparse4d came."""
    python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
    has_pip = importlib.util.find_spec("pip") is not None
    install = f"{python} -m pip install" if has_pip else f"uv pip install --python {python}"
    if requirement := _from_origin(extra):
        return f"run: {install} {requirement}"
    return f'in the folder with sparse4d\'s source, run: {install} ".[{extra}]"'


def _from_origin(extra: str) -> str | None:
    """Read the origin that the installer recorded (PEP 610)."""
    try:
        record = importlib.metadata.distribution("sparse4d").read_text("direct_url.json")
    except importlib.metadata.PackageNotFoundError:
        return None
    if record is None:
        return None
    origin = json.loads(record)
    url = origin["url"]
    if checkout := origin.get("vcs_info"):
        url = f"{checkout['vcs']}+{url}@{checkout['commit_id']}"
    elif url.startswith("file:"):
        path = Path(url2pathname(urlsplit(url).path))
        editable = "-e " if origin.get("dir_info", {}).get("editable") else ""
        return f'{editable}"{path}[{extra}]"' if path.exists() else None
    return f'"sparse4d[{extra}] @ {url}"'
