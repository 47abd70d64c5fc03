"""From a plan to a running scan, and the API's documentation."""

import io
import re

import numpy as np
import pytest

from sparse4d.client import Client
from tests.client.helpers import QUICK, SLOW, labelled, new_label, stop_everything
from tests.client.helpers import SMALL as SMALL_PLAN
from tests.service.page.browser import colours, fact, field, fill, has_value, likeness, panel
from tests.services import until

expect = pytest.importorskip("playwright.sync_api", reason="pip install playwright").expect
pytestmark = pytest.mark.browser

SMALL = {"plan.scan.shape.0": 24, "plan.scan.shape.1": 32, "plan.scan.ratio": "25"}


@pytest.fixture
def client(service, page):
    with Client(service.url) as client:
        page.goto(service.url)
        expect(page.locator("#start")).to_be_enabled()
        yield client
        stop_everything(client)


def shown(page, client):
    page.wait_for_url("**/acquisitions/*")
    return client.acquisition(page.url.rpartition("/")[2])


def choose_quick_method(page):
    page.get_by_text("Recovery", exact=True).click()
    field(page, "reconstruction.method").select_option("interpolate")


def test_one_click_gives_a_live_phase_image_and_stop_is_in_reach_from_any_view(page, client):
    expect(page.locator("#stop")).to_be_disabled()
    page.get_by_role("button", name="Start simulation").click()
    expect(panel(page, "phase").locator(".tag")).to_have_text(["recovered", "simulated"])
    stop_everything(client)
    assert has_value(panel(page, "phase"), (256, 256)).any()
    assert shown(page, client).status.frames.planned == 4096

    slow = client.acquire(SLOW, reconstruction=QUICK)
    page.get_by_role("link", name="History").click()
    expect(page.locator("#beam")).to_have_attribute("href", f"#/acquisitions/{slow.id}")
    page.provoked += ["ERR_FAILED"]
    page.route("**/cancel", lambda route: route.abort(), times=1)
    page.get_by_role("button", name="Stop").click()
    expect(page.locator("#stop-error")).to_contain_text("Not stopped")
    page.get_by_role("button", name="Stop").click()
    assert slow.wait(60).ended_by == "cancel"
    expect(page.locator("#beam")).to_have_text("Nothing is being exposed")


def test_a_bad_day_is_rehearsed_on_the_simulated_detector_only(page, client):
    choose_quick_method(page)
    page.get_by_text("Rehearse a bad day").click()
    faults = {"drift_nm.0": "0.05", "drift_nm.1": "-0.1", "flicker": "3 %", "decay": "0"}
    faults |= {"defocus_nm": "-4", "aberrations.12.0": "2", "aberrations.12.1": "25"}
    fill(page, SMALL | {f"plan.faults.{name}": value for name, value in faults.items()})
    page.get_by_role("button", name="Start simulation").click()
    plan = client.request("GET", f"/v1/plans/{shown(page, client).wait(60).plan}").json()
    assert plan["faults"] == {
        "defocus_nm": -4,
        "aberrations": {"12": [2, 25]},
        "drift_nm": [0.05, -0.1],
        "lag_frames": 0,
        "flicker": 0.03,
        "decay": 0,
    }
    page.get_by_role("link", name="Plan", exact=True).click()
    field(page, "plan.detector").select_option("external")
    expect(page.get_by_text("Rehearse a bad day")).to_be_hidden()


def test_a_correction_is_shown_with_its_source_and_can_be_switched_off(page, client):
    plan = {"scan": {"shape": (64, 64), "ratio": 0.1, "dwell_ms": 0.5}, "faults": {"flicker": 0.1}}
    acquisition = client.acquire(plan, reconstruction=QUICK)
    assert acquisition.wait(60).calibration.current_rms == pytest.approx(0.1, rel=0.25)
    page.evaluate("id => { location.hash = `#/acquisitions/${id}` }", acquisition.id)
    page.get_by_text("Method and corrections").click()
    expect(fact(page, "Current, RMS")).to_have_text(re.compile(r"^[\d.]+\s% \(measured\)$"))
    expect(fact(page, "Coil lag")).to_have_text("none (measured)")
    expect(page.locator("#unchecked")).to_contain_text("the order progressive shows it")
    expect(page.get_by_label("Correct current")).to_be_checked()
    page.get_by_label("Correct current").uncheck()
    expect(fact(page, "Current, RMS")).to_have_text("not checked")
    expect(page.get_by_label("Correct current")).not_to_be_checked()
    assert acquisition.refresh().calibration.current_rms is None


def test_the_preview_shows_the_plan_and_exposes_nothing(page, client, service):
    before = [one.id for one in client.acquisitions()]
    field(page, "plan.scan.pattern").select_option("line-hop")
    fill(page, SMALL | {"plan.scan.ratio": "12,5 %", "plan.scan.dwell_ms": 10})
    page.get_by_text("Detector readout").click()
    fill(page, {"plan.readout.factor": 8})
    page.keyboard.press("Enter")
    positions, rows, dose = page.locator("#preview .picture:visible").all()
    expect(rows).to_contain_text("16 of 128 rows read")
    expect(positions).to_contain_text("96 of 768 positions")
    expect(page.locator(".cost").first).to_contain_text("0.96 s12.5 % of a full scan's 7.68 s")
    # 20 pA for 10 ms on one in eight squares of 0.0108 nm
    expect(page.locator(".cost").last).to_contain_text("1.34 × 10⁹ e/nm²1.34 × 10⁷ e/Å²")
    scan = {"shape": (24, 32), "ratio": 0.125, "pattern": "line-hop", "dwell_ms": 10}
    path = f"/v1/plans/{client.plan({'scan': scan, 'readout': {'factor': 8}}).id}"
    planned = service.http.get(f"{path}/positions.json").json()["positions"]
    assert np.argwhere(colours(positions, (24, 32))[..., 1] > 100).tolist() == sorted(planned)
    read = colours(rows, (128, 128))[..., 1].max(axis=1) > 100
    assert np.flatnonzero(read).tolist() == list(range(0, 128, 8))
    assert likeness(dose, np.load(io.BytesIO(service.http.get(f"{path}/dose.npy").content))) > 0.9
    page.reload()
    expect(positions).to_contain_text("96 of 768 positions")
    expect(page.locator("#plan-warned")).to_be_hidden()
    fill(page, {"plan.optics.scan_step_nm": 0.2})
    expect(page.locator("#plan-warnings")).to_contain_text("too little overlap")
    expect(page.locator("#plan-warned")).to_be_in_viewport()
    assert [one.id for one in client.acquisitions()] == before


def test_each_error_stands_beside_its_field(page, client):
    page.provoked += ["422"]
    page.get_by_text("Detector readout").click()
    faults = [
        ("plan.scan.ratio", "lots", "Enter a number"),
        ("plan.scan.shape.0", "300", "does not fit the 256x256 positions"),
        ("plan.scan.dwell_ms", "1,000", "Write 1000 or 1.000"),
        ("plan.readout.factor", "0", "greater than or equal to 1"),
    ]
    for name, typed, message in faults:
        before = field(page, name).input_value()
        fill(page, {name: typed})
        expect(field(page, name)).to_have_accessible_description(re.compile(message))
        fill(page, {name: before})
        expect(page.locator("[aria-invalid]")).to_have_count(0)
    page.get_by_text("Stop early").click()
    fill(page, {"stop.psnr_db": 300})
    page.locator("#start").click()
    expect(field(page, "stop.psnr_db")).to_be_focused()
    expect(field(page, "stop.psnr_db")).to_have_accessible_description(re.compile("100"))


def test_neither_a_double_click_nor_a_lost_answer_exposes_twice(page, client):
    label = new_label()
    page.provoked += ["ERR_FAILED"]
    page.route("**/v1/acquisitions", lambda route: (route.fetch(), route.abort()), times=1)
    fill(page, SMALL | {"label": label})
    choose_quick_method(page)
    page.locator("#start").dblclick()
    expect(page.locator("#plan footer")).to_contain_text("it may have started")
    [first] = labelled(client, label)
    first.wait(60)
    page.reload()
    page.locator("#start").click()
    assert shown(page, client).id == first.id
    assert len(labelled(client, label)) == 1


def test_images_fill_in_as_an_instruments_frames_arrive(page, client):
    field(page, "plan.detector").select_option("external")
    field(page, "plan.scan.order").select_option("raster")
    fill(page, SMALL | {"plan.sensor.0": 16, "plan.sensor.1": 16})
    choose_quick_method(page)
    page.get_by_role("button", name="Arm the detector").click()
    expect(page.locator("#reason")).to_contain_text("waiting for the first frame")
    acquisition, bright_field = shown(page, client), panel(page, "bf")
    panel(page, "abf").get_by_role("combobox").select_option("bf")
    disc = np.hypot(*np.ogrid[-8:8, -8:8]) < 5
    columns = acquisition.positions()[:, 1]
    frames = (disc * (100 + 3 * columns[:, None, None])).astype(np.uint16)
    with acquisition.sender() as sender:
        sender.send(frames[:96])
        expect(fact(page, "Frames stored")).to_have_text("96 of 192")
        used = until(lambda: (now := acquisition.refresh()).frames_used == 96 and now)
        expect(bright_field).to_have_attribute("data-revision", str(used.revision))
        reached = has_value(bright_field, (24, 32))
        assert reached[:10].all() and not reached[16:].any()
        expect(fact(page, "Visited")).to_have_text("12.5 %")
        expect(fact(page, "Dose so far")).to_have_text("unknown")
        expect(page.locator("#beam")).to_have_text("● Exposing on external")
        sender.send(frames[96:])
    status = acquisition.wait(60)
    expect(bright_field).to_have_attribute("data-revision", str(status.revision))
    expect(bright_field.locator(".tag")).to_have_text(["recovered"])
    assert likeness(bright_field, np.indices((24, 32))[1].astype(float)) > 0.98
    expect(panel(page, "phase")).to_contain_text(status.omitted["phase"], ignore_case=True)
    assert status.warnings
    expect(page.locator("#warnings li")).to_have_text(status.warnings)


def test_one_press_surveys_and_then_steers_but_only_in_its_own_tab(page, client):
    choose_quick_method(page)
    page.get_by_text("Survey, then steer").click()
    fill(page, SMALL)  # first: a preview on the way there would have too small a survey
    page.get_by_label("Steer the dose").check()
    fill(page, {"plan.survey": 50})
    expect(page.locator("#plan-facts")).to_contain_text("96 more are steered")
    page.locator("#start").click()
    expect(fact(page, "Frames stored")).to_have_text("192 of 192")
    first = shown(page, client)
    assert first.wait(60).extensions == 1

    for press, ending in (
        ("Steer the remaining 96", ("complete", 192)),
        ("Stop", ("cancelled", 96)),
    ):
        plan = SMALL_PLAN | {"survey": 0.5}
        survey = client.request(
            "POST", "/v1/acquisitions", json={"plan": plan, "reconstruction": QUICK}
        )
        other = client.acquisition(survey.json()["id"])
        page.evaluate("id => { location.hash = `#/acquisitions/${id}` }", other.id)
        expect(page.locator("#steer")).to_be_visible()
        expect(fact(page, "Frames stored")).to_have_text("96 of 192")
        page.get_by_role("button", name=press).click()
        expect(page.locator("#steer")).to_be_hidden()
        status = other.wait(60)
        assert (status.state, status.frames.stored) == ending


def test_the_apis_documentation_works_offline(page, service):
    page.goto(f"{service.url}/docs")
    page.get_by_text("List Detectors").click()
    page.get_by_role("button", name="Try it out").click()
    page.get_by_role("button", name="Execute").click()
    expect(page.locator(".live-responses-table")).to_contain_text('"name": "simulated"')
