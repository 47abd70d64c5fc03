"""The checked-in description is true. `make openapi` rewrites it."""

import json

from sparse4d.service._api.app import make_app
from tests.service.specimen import LIMITS, replay_flags
from tests.service.trials import OPENAPI, schemathesis
from tests.services import running_service

EXAMPLES = {
    title: (path, example["value"])
    for path, methods in make_app(None).openapi()["paths"].items()
    for content in methods.get("post", {}).get("requestBody", {}).get("content", {}).values()
    for title, example in content["examples"].items()
}


def test_the_file_has_not_drifted(replaying):
    assert json.loads(OPENAPI.read_text("utf-8")) == replaying.http.get("/openapi.json").json()


def test_every_example_runs(service):
    small = service.wait(service.start(EXAMPLES["A small simulated scan"][1])["id"])["id"]
    for title, (path, body) in EXAMPLES.items():
        answer = service.http.post(path.format(id=small), json=body)
        assert answer.is_success, (title, answer.text)
        if path.startswith("/v1/acquisitions"):
            ended = service.wait(small if "{id}" in path else answer.json()["id"])
            assert (ended["state"], "phase" in ended["images"]) == ("complete", True), title


def test_schemathesis_finds_no_server_error(tmp_path):
    with running_service(tmp_path, LIMITS, replay_flags(tmp_path)) as service:
        run = schemathesis(service, tmp_path, examples=8)
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr
    assert "generated" in run.stdout
