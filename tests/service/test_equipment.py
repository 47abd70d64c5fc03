"""Scan generators and the microscope, through the whole service."""

import contextlib
import json
from threading import Thread
from types import SimpleNamespace

import numpy as np
import pytest
from typer.testing import CliRunner

from sparse4d.service._cli.main import application
from sparse4d.service._store.layout import Store
from tests.drivers.scanners import wired
from tests.drivers.scanners.column import temscript_server
from tests.drivers.scanners.ni_stand_in import ni_card
from tests.drivers.vendors import configs
from tests.service.mishaps import run_mishaps
from tests.service.rig import PAIRED, Microscope, frozen_worker, installed
from tests.service.specimen import OPTICS, QUICK, SENSOR, SHAPE
from tests.services import ENDED, running_service, until

UNBLANKS = "Starting this plan unblanks it."
EXTERNAL = {"detector": "external", "sensor": SENSOR, "scan": {"shape": SHAPE}}


@pytest.fixture(scope="module")
def _lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("equipped")
    with temscript_server() as column, ni_card() as card, wired.wired_merlin(card) as camera:
        rig = Microscope(column)
        config, env = installed(folder, rig)
        config += configs.table("scanners.ni", {"driver": "nidaq"} | card.table)
        config += configs.table("detectors.merlin", camera.table | {"scanner": "ni"})
        with running_service(folder, config, env=env) as service:
            configs.wait_until_connected(service, [*PAIRED, "merlin"])
            assert column.orders == []
            yield SimpleNamespace(service=service, rig=rig, column=column, card=card)


@pytest.fixture
def lab(_lab):
    _lab.column.by_hand(blanked=False)
    yield _lab
    _lab.rig.mend()
    _lab.column.silent, _lab.column._voltage = False, 300.0
    _lab.service.wait_until_healthy()


def request(lab, count=10, detector="left"):
    asked = lab.rig.request(count, dwell_ms=4, detector=detector)
    asked["plan"]["optics"] = {key: OPTICS[key] for key in OPTICS if key != "voltage_kv"}
    return asked


def post(lab, route, body=None):
    return lab.service.http.post(f"/v1/{route}", json=body)


def refusal(answer):
    assert answer.status_code == 409, answer.text
    return answer.json()["detail"]


def test_a_merlin_on_an_ni_card_stores_each_frame_where_the_waveform_pointed(lab):
    asked = configs.request("merlin", 24, dwell_ms=4)
    asked["plan"]["optics"] = {"probe_current_pa": 10, "scan_step_nm": 0.02}
    ended = lab.service.wait(lab.service.start(asked)["id"])
    positions, frames = lab.service.frames(ended["id"])
    assert (ended["state"], len(frames), len(lab.card.dwelt)) == ("complete", 24, 24)
    np.testing.assert_array_equal(frames, wired.frames_at(positions))
    assert lab.card.blanked and lab.column.blanked

    record = lab.service.get(ended["id"], "/report.json").json()["provenance"]
    plan, per_ms = record["plan"], 10e-12 * 1e-3 / 1.602e-19 / 0.02**2 * 24 / 240
    assert plan["estimate"]["seconds"] == pytest.approx(24 * (4 + 1) / 1e3)
    assert ended["dose"]["fluence_e_nm2"] == pytest.approx(4 * per_ms, 1e-3)
    assert ended["dose"]["unblanked_fluence_e_nm2"] == pytest.approx(5 * per_ms, 1e-3)
    assert "settles for 1 ms" in plan["estimate"]["warnings"][0]
    assert (record["optics"]["voltage_kv"], plan["microscope"]["voltage_kv"]) == (300, 300)
    assert plan["microscope"]["source"].startswith("temscript at 127.0.0.1:")


def test_an_underflow_ends_the_acquisition_with_its_reason(lab):
    lab.card.runs_dry_after = len(lab.card.dwelt) + 5
    ended = lab.service.wait(lab.service.start(configs.request("merlin", 200))["id"])
    assert (ended["state"], ended["frames"]["stored"]) == ("incomplete", 5)
    assert ended["reason"].startswith("The scan failed: Dev1: the card ran out of samples")
    assert lab.card.blanked and lab.column.blanked

    # Such a fault may have misplaced frames, so neither a file nor an extension may hide it.
    id = lab.service.wait(ended["id"], lambda status: not status["beam_may_be_on"])["id"]
    assert "ran out of samples" in str(lab.service.get(id, "/report.json").json()["warnings"])
    assert post(lab, f"acquisitions/{id}/extend", {"count": 5}).is_success
    assert "ran out of samples" in str(lab.service.wait(id)["warnings"])
    assert "ran out of samples" in str(lab.service.get(id, "/report.json").json()["warnings"])


def test_a_dwell_that_the_triggered_camera_cannot_keep_is_refused(lab):
    answer = post(lab, "acquisitions", lab.rig.request(10, dwell_ms=1, detector="left"))
    assert (answer.status_code, "it would miss triggers" in answer.text) == (422, True)


@pytest.mark.parametrize("armed", [False, True])
def test_cameras_that_share_a_generator_or_the_microscope_never_run_at_once(lab, armed):
    if not armed:
        lab.rig.may_arm.clear()
    lab.rig.calls.clear()
    (starting := Thread(target=post, args=(lab, "acquisitions", request(lab, 2000)))).start()
    until(lambda: lab.rig.unblanked if armed else "arm" in lab.rig.calls)
    id = lab.service.http.get("/v1/acquisitions?limit=1").json()["items"][0]["id"]
    right = request(lab, detector="right")
    assert f"the scan generator coils is busy with {id}" in refusal(
        post(lab, "acquisitions", right)
    )
    assert "the microscope is busy" in refusal(post(lab, "acquisitions", {"plan": EXTERNAL}))
    post(lab, f"acquisitions/{id}/cancel")
    lab.rig.may_arm.set()
    starting.join()
    lab.service.wait(id)
    assert lab.service.wait(lab.service.start(right)["id"])["state"] == "complete"


def test_a_users_blank_is_undone_only_once_the_plan_has_said_so(lab):
    asked = request(lab)
    plan = post(lab, "plans", asked["plan"]).json()
    assert UNBLANKS not in str(plan["estimate"]["warnings"])
    lab.column.by_hand(blanked=True)
    assert "has been blanked at the microscope since" in refusal(post(lab, "acquisitions", asked))
    assert lab.column.blanked and not lab.rig.visited(asked)
    assert UNBLANKS in lab.service.http.get(f"/v1/plans/{plan['id']}").text
    assert lab.service.wait(lab.service.start(asked)["id"])["state"] == "complete"
    assert lab.column.blanked and len(lab.rig.visited(asked)) == 10


def test_an_extension_undoes_our_blank_but_not_the_users_nor_goes_on_at_another_voltage(lab):
    asked = request(lab)
    id = lab.service.wait(lab.service.start(asked)["id"])["id"]
    extend = f"acquisitions/{id}/extend", {"count": 5}
    assert lab.column.blanked and post(lab, *extend).is_success
    assert lab.service.wait(id)["frames"]["stored"] == len(lab.rig.visited(asked)) == 15
    lab.column._voltage = 80.0
    assert "from 300 to 80 kV" in refusal(post(lab, *extend))
    lab.column._voltage = 300.0
    lab.column.by_hand(blanked=False)
    post(lab, "plans", asked["plan"])
    lab.column.by_hand(blanked=True)
    assert "unblank it there first" in refusal(post(lab, *extend))


def test_an_extension_is_refused_once_its_positions_would_fall_elsewhere(lab, monkeypatch):
    id = lab.service.wait(lab.service.start(configs.request("merlin", 5))["id"])["id"]
    lab.service.wait(id, lambda status: not status["beam_may_be_on"])
    extend, dwelt = (f"acquisitions/{id}/extend", {"count": 5}), len(lab.card.dwelt)
    for setting in ("stem_magnification", "stem_rotation"):
        with monkeypatch.context() as turned:
            turned.setattr(lab.column, f"get_{setting}", lambda: 0.5)
            assert setting in refusal(post(lab, *extend))
    setup = Store(lab.service.data_dir).acquisition(id).setup
    setup.write_text(setup.read_text().replace("X 3 to -3 V", "X 1 to -1 V"))
    assert "X 1 to -1 V" in refusal(post(lab, *extend))
    assert len(lab.card.dwelt) == dwelt


def test_an_extension_does_not_undo_a_blank_made_by_hand_during_the_scan(lab):
    asked = request(lab, 1000)
    id = lab.service.start(asked)["id"]
    until(lambda: lab.rig.visited(asked))
    lab.column.by_hand(blanked=True)
    post(lab, f"acquisitions/{id}/cancel")
    lab.service.wait(id, lambda status: status["state"] in ENDED and not status["beam_may_be_on"])
    extend, visited = (f"acquisitions/{id}/extend", {"count": 5}), len(lab.rig.visited(asked))
    post(lab, *extend)
    assert "somebody has blanked the beam" in lab.service.wait(id)["reason"]
    assert len(lab.rig.visited(asked)) == visited
    lab.column.by_hand(blanked=False)
    assert post(lab, *extend).is_success
    lab.service.wait(id)
    assert len(lab.rig.visited(asked)) == visited + 5


def test_a_plan_made_at_another_voltage_is_refused(lab):
    plan = post(lab, "plans", request(lab)["plan"]).json()
    lab.column._voltage = 80.0
    assert "80 kV since the plan was made" in refusal(
        post(lab, "acquisitions", {"plan": plan["id"]})
    )


def test_a_voltage_that_contradicts_the_microscope_is_used_with_a_warning(lab):
    ended = lab.service.wait(lab.service.start(request(lab) | {"optics": {"voltage_kv": 80}})["id"])
    assert "reported 300 kV, but 80 kV was given and is used" in str(ended["warnings"])


def test_a_microscope_that_does_not_answer_is_a_refusal(lab, monkeypatch):
    monkeypatch.setattr(lab.column, "get_version", lambda: 1 / 0)
    lab.rig.calls.clear()
    assert "temscript-server" in refusal(post(lab, "acquisitions", request(lab)))
    assert "load" not in lab.rig.calls


@pytest.mark.parametrize("trouble", ["frozen worker", "killed api"])
def test_the_api_blanks_for_a_camera_without_a_driver(lab, trouble):
    id = lab.service.start({"plan": EXTERNAL, "reconstruction": QUICK})["id"]
    if trouble == "killed api":
        until(lambda: Store(lab.service.data_dir).beam_report("external").exists())
        lab.service.child("api").kill()
        lab.service.wait_until_healthy()
    assert not lab.column.blanked
    with frozen_worker(lab.service) if trouble == "frozen worker" else contextlib.nullcontext():
        post(lab, f"acquisitions/{id}/cancel")
        until(lambda: lab.column.blanked)
    assert "any frame taken since is dark" in lab.service.wait(id)["reason"]


def test_the_doctor_and_a_plan_only_read(lab, tmp_path, monkeypatch):
    folder = lab.service.data_dir.parent
    monkeypatch.syspath_prepend(folder)
    config, trace, orders = (
        ["--config", folder / "sparse4d.toml"],
        len(lab.card.trace),
        len(lab.column.orders),
    )
    lab.column.by_hand(blanked=True)
    lab.rig.calls.clear()
    doctor = CliRunner().invoke(application(), list(map(str, ["doctor", *config])))
    assert doctor.exit_code == 0, doctor.output
    assert (
        "scanner ni: NI PCIe-6361, X 3 to -3 V, Y -1 to 2 V. The generator is the clock"
        in doctor.output
    )
    assert "gives 300 kV, and its beam is blanked" in doctor.output
    flags = ["plan", *config, "--detector=merlin", "--scan=12x20", "--out", tmp_path / "plan.json"]
    assert UNBLANKS in CliRunner().invoke(application(), list(map(str, flags))).output
    assert json.loads((tmp_path / "plan.json").read_text())["plan"]["optics"]["voltage_kv"] == 300
    assert (len(lab.card.trace), len(lab.column.orders)) == (trace, orders)
    assert set(lab.rig.calls) == {"describe"}


def test_any_row_of_mishaps_keeps_the_promises(lab):
    tally = run_mishaps(lab.service, lab.rig, examples=2, steps=14)
    assert tally["starts with avoid"] and tally["starts with positions"]
    assert tally["reserves spent"] and tally["extensions with steer"] >= 2
    assert tally["extensions with region"] and tally["ended by the generator"]
    assert tally["cancels"] and tally["positions exposed"] >= tally["frames stored"] > 0
