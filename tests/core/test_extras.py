import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from sparse4d._extras import install_advice

ROOT = Path(__file__).parents[2]
GIT = {"url": "https://example.org/sparse4d.git", "vcs_info": {"vcs": "git", "commit_id": "0a1b"}}


@pytest.fixture
def installed_from(tmp_path, monkeypatch):
    record = tmp_path / "sparse4d-0.1.dist-info"
    record.mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "executable", "/lab env/python")
    monkeypatch.setattr("importlib.util.find_spec", {"pip": object()}.get)
    return lambda origin: (record / "direct_url.json").write_text(json.dumps(origin))


@pytest.mark.parametrize(("editable", "flag"), [(False, ""), (True, "-e ")])
def test_the_advice_names_this_python_and_the_source(installed_from, tmp_path, editable, flag):
    (source := tmp_path / "my source").mkdir()
    installed_from({"url": source.as_uri(), "dir_info": {"editable": editable}})
    command = f'"/lab env/python" -m pip install {flag}"{source}[formats]"'
    assert install_advice("formats") == f"run: {command}"


def test_an_install_from_git_keeps_its_commit(installed_from):
    installed_from(GIT)
    assert install_advice("cluster").endswith(f' "sparse4d[cluster] @ git+{GIT["url"]}@0a1b"')


@pytest.mark.parametrize("recorded", [False, True])
def test_an_unknown_or_deleted_origin_asks_for_the_source(installed_from, tmp_path, recorded):
    if recorded:
        installed_from({"url": (tmp_path / "gone.whl").as_uri(), "archive_info": {}})
    advice = install_advice("dectris")
    assert advice.startswith("in the folder with sparse4d's source, run: ")
    assert advice.endswith(' install ".[dectris]"')


def test_an_environment_without_pip_is_given_uv(installed_from, monkeypatch):
    installed_from(GIT)
    monkeypatch.setattr("importlib.util.find_spec", {}.get)
    assert install_advice("cluster").startswith('run: uv pip install --python "/lab env/python" ')


def test_no_file_asks_an_index_for_sparse4d():
    bare_name = re.compile(rb"sparse4d\[[^\]]*\](?! @)|pip install ['\"]?sparse4d(?![\w\[/.-]| @)")
    listed = subprocess.check_output(["git", "ls-files", "-z"], cwd=ROOT, text=True).split("\0")
    files = [ROOT / name for name in listed if (ROOT / name).is_file()]
    assert ROOT / "README.md" in files
    assert [file for file in files if bare_name.search(file.read_bytes())] == []
