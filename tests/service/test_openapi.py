"""The checked-in description is true. `make openapi` rewrites it."""

import json
import subprocess
import sys
from pathlib import Path

from sparse4d.service._api.app import make_app
from tests.service.specimen import LIMITS, PLAN, QUICK, replay_flags
from tests.services import running_service

FILE = Path(__file__).parents[2] / "docs" / "openapi.json"
EXAMPLES = {
    title: (path, example["value"])
    for path, methods in make_app(None).openapi()["paths"].items()
    for content in methods.get("post", {}).get("requestBody", {}).get("content", {}).values()
    for title, example in content["examples"].items()
}


def test_the_file_has_not_drifted(replaying):
    assert json.loads(FILE.read_text("utf-8")) == replaying.http.get("/openapi.json").json()


def test_every_example_runs(service):
    small = service.wait(service.start(EXAMPLES["A small simulated scan"][1])["id"])["id"]
    for title, (path, body) in EXAMPLES.items():
        answer = service.http.post(path.format(id=small), json=body)
        assert answer.is_success, (title, answer.text)
        if path.startswith("/v1/acquisitions"):
            ended = service.wait(small if "{id}" in path else answer.json()["id"])
            assert (ended["state"], "phase" in ended["images"]) == ("complete", True), title


def schemathesis(service, folder, examples):
    """Return its run. Half of it is aimed at a real acquisition and plan, not at unknown ids."""
    real = service.wait(service.start({"plan": PLAN, "reconstruction": QUICK})["id"])
    (folder / "schemathesis.toml").write_text(
        f"""
        [dictionaries.ids]
        values = ["{real["id"]}", "{real["plan"]}"]
        [parameters]
        "path.id" = {{dictionary = "ids", probability = 0.8}}
        [[operations]]
        include-method = "DELETE"
        parameters = {{"path.id" = "none"}}
        """
    )
    options = f"--checks not_a_server_error --max-examples {examples} --seed 1 --phases fuzzing"
    options += " --generation-database none --suppress-health-check all --request-timeout 120"
    command = [Path(sys.executable).with_name("st"), "run", FILE, "--url", service.url]
    return subprocess.run([*command, *options.split()], cwd=folder, capture_output=True, text=True)


def test_schemathesis_finds_no_server_error(tmp_path):
    with running_service(tmp_path, LIMITS, replay_flags(tmp_path)) as service:
        run = schemathesis(service, tmp_path, examples=8)
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr
    assert "generated" in run.stdout
