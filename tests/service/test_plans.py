"""Plans over HTTP, and the requests that are refused before the beam moves."""

import io

import numpy as np
import pytest

from tests.service.specimen import PLAN

OWN = {"detector": "external", "sensor": [16, 12], "optics": {"scan_step_nm": 0.5}}
TWO_BY_FOUR = OWN | {"scan": {"shape": [2, 4], "pattern": "full"}, "readout": {"band": [4, 6]}}
PROGRESSIVE = {"scan": {"order": "progressive"}}


def test_a_plan_keeps_its_id_and_exposes_nothing(replaying):
    before = replaying.http.get("/v1/acquisitions").json()["total"]
    first, again = (replaying.http.post("/v1/plans", json=PLAN) for _ in range(2))
    assert first.status_code == 201
    assert first.json() == again.json() == replaying.http.get(first.headers["Location"]).json()
    assert first.json()["estimate"]["seconds"] == pytest.approx(560 / 5000)
    assert replaying.http.get("/v1/acquisitions").json()["total"] == before


def test_every_form_of_the_list(replaying):
    path = replaying.http.post("/v1/plans", json=TWO_BY_FOUR).headers["Location"]

    def lines(form):
        return replaying.http.get(f"{path}/positions.csv", params={"form": form}).text.split()

    assert lines("row-col")[:7:6] == ["row,col", "1,2"]
    assert lines("x-y")[:7:6] == ["x,y", "2,1"]
    assert lines("fraction")[:7:6] == ["x_fraction,y_fraction", "0.625,0.75"]
    assert lines("nm")[:7:6] == ["x_nm,y_nm", "1.0,0.5"]
    assert lines("mask") == ["1,1,1,1"] * 2
    readout = replaying.http.get(f"{path}/readout").json()
    assert (readout["rows"], readout["shape"]) == ([4, 5, 6, 7, 8, 9], [6, 12])
    dose = np.load(io.BytesIO(replaying.http.get(f"{path}/dose.npy").content))
    np.testing.assert_array_equal(dose, np.ones((2, 4)))


@pytest.mark.parametrize(
    ("body", "status", "field", "words"),
    [
        ({"plan": {"scan": {"ratio": 0}}}, 422, "plan.scan.ratio", "greater than 0"),
        ({"plan": {"scan": {"shape": [41, 8]}}}, 422, "plan.scan.shape", "40x56"),
        ({"plan": {"scan": {"shape": [9000, 9000]}}}, 422, "plan.scan.shape", "81,000,000"),
        ({"plan": {"detector": "nobody"}}, 422, "plan.detector", "simulated, external"),
        ({"plan": {"detector": "external"}}, 422, "plan.sensor", "rows, columns"),
        ({"plan": {"replay": "/etc/passwd"}}, 422, "plan.replay", "not permitted"),
        ({"plan": "0123456789abcdef"}, 404, "plan", "no plan"),
        ({"repeats": 0}, 422, "repeats", "equal to 1"),
        ({"stop": {"seconds": 1}}, 422, "plan.scan.order", "progressive"),
        ({"plan": PROGRESSIVE, "stop": {"psnr_db": 30, "image": "x"}}, 422, "stop.image", "laadf"),
        (
            {
                "plan": OWN | {"scan": {"shape": [99, 99], "order": "progressive"}},
                "stop": {"psnr_db": 30, "image": "phase"},
            },
            422,
            "stop.image",
            "no phase: it needs voltage_kv and semiangle_mrad",
        ),
        ({"plan": PROGRESSIVE, "stop": {"fluence_e_nm2": 1}}, 422, "stop.fluence_e_nm2", "raise"),
    ],
)
def test_a_refusal_names_the_field_and_the_remedy(replaying, body, status, field, words):
    answer = replaying.http.post("/v1/acquisitions", json=body)
    assert (answer.status_code, answer.headers["Content-Type"]) == (
        status,
        "application/problem+json",
    )
    assert answer.json()["errors"][0]["field"] == field
    assert words in answer.json()["detail"]


def test_a_plan_larger_than_the_disk_is_refused_with_its_size(replaying):
    plan = OWN | {"sensor": [4096, 4096], "scan": {"shape": [4096, 4096], "pattern": "full"}}
    assert replaying.http.post("/v1/plans", json=plan).json()["estimate"]["bytes"] == 2**49
    answer = replaying.http.post("/v1/acquisitions", json={"plan": plan})
    assert (answer.status_code, f"{2**49:,} bytes" in answer.json()["detail"]) == (413, True)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json_is_read_as_curl_and_powershell_send_it(replaying, encoding):
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    body = '{"scan": {"ratio": 0.5}}'.encode(encoding)
    assert (
        replaying.http.post("/v1/plans", content=body, headers=form).json()["scan"]["ratio"] == 0.5
    )


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        (b"{'scan': 1}", 422, "not JSON"),
        (b"", 422, "JSON object"),
        (b'{"scan": {"ratio": NaN}}', 422, "scan.ratio"),
        (b'{"\\ud800": 1}', 422, ""),
        (b"[" * 100_000, 422, "nested more than 32"),
        (b'{"detector": "' + b"[" * 100 + b'"}', 422, "detector:"),
        (b" " * (2**20 + 1), 413, "1048576 bytes"),
    ],
    ids=range(7),
)
def test_bad_bodies(replaying, body, status, words):
    answer = replaying.http.post("/v1/plans", content=body)
    assert (answer.status_code, words in answer.json()["detail"]) == (status, True)
