"""A whole session at a microscope whose own software moves the beam, from optics to figure."""

import json
import re

import numpy as np
import PIL.Image
import pytest

from sparse4d.client import Client
from tests.client.helpers import new_label, stop_everything
from tests.service.page.browser import (
    canvas_of,
    drag,
    fact,
    field,
    fill,
    likeness,
    on_screen,
    panel,
    saved,
)

expect = pytest.importorskip("playwright.sync_api", reason="pip install playwright").expect
pytestmark = pytest.mark.browser

SHAPE, PERIOD = (24, 32), 8  # the specimen has fringes across the columns
OPTICS = {"voltage_kv": 200, "semiangle_mrad": 20, "probe_current_pa": 2, "scan_step_nm": 0.04}
NOTES = "<b>Fringes</b> & =1+1\nsecond line"


def frames_at(positions):
    disc = np.hypot(*np.ogrid[-8:8, -8:8]) < 5
    brightness = 1000 + 300 * np.cos(2 * np.pi * positions[:, 1] / PERIOD)
    return (disc * brightness[:, None, None]).astype(np.uint16)


def offered_list(page, where):
    path = saved(page, page.locator(where).get_by_role("link", name="CSV"))
    return np.loadtxt(path, int, delimiter=",", skiprows=1)


def plan_with_optics(page):
    field(page, "plan.detector").select_option("external")
    fill(page, {"plan.scan.shape.0": 24, "plan.scan.shape.1": 32, "plan.scan.ratio": 50})
    fill(page, {"plan.sensor.0": 16, "plan.sensor.1": 16, "plan.scan.dwell_ms": 1})
    fill(page, {f"plan.optics.{name}": value for name, value in OPTICS.items()})
    page.get_by_text("Recovery", exact=True).click()
    field(page, "reconstruction.method").select_option("interpolate")
    # 2 pA for 1 ms on every other square of 0.4 Å
    expect(page.locator(".cost").last).to_contain_text("39\u202f000 e/Å²")
    field(page, "plan.detector").select_option("simulated")
    expect(field(page, "plan.optics.voltage_kv")).to_have_value("")
    page.reload()
    field(page, "plan.detector").select_option("external")
    expect(field(page, "plan.optics.voltage_kv")).to_have_value("200")


def hand_over(page, client):
    page.get_by_role("button", name="Arm the detector").click()
    listed = offered_list(page, "#hand-over")
    expect(page.locator("#top")).to_have_class("exposing")
    acquisition = client.acquisition(page.url.rpartition("/")[2])
    with acquisition.sender() as sender:
        sender.send(frames_at(listed))
    expect(page.locator("#state")).to_have_text("complete")
    expect(page.locator("#hand-over")).to_be_hidden()
    expect(page.locator("#top")).not_to_have_class("exposing")
    return acquisition


def correct_the_step(page, acquisition):
    page.locator("#live summary", has_text="Optics").click()
    expect(field(page, "optics.scan_step_nm")).to_have_value("0.04")
    fill(page, {"optics.scan_step_nm": "0,05", "optics.voltage_kv": ""})
    page.get_by_role("button", name="Recompute").click()
    expect(fact(page, "Dose so far")).to_contain_text("25\u202f000 e/Å²")
    status = acquisition.wait(60)
    known = status.calibration
    assert (known.scan_step_nm, known.voltage_kv, known.semiangle_mrad) == (0.05, None, 20)
    panel(page, "abf").get_by_role("combobox").select_option("bf")
    expect(panel(page, "bf")).to_have_attribute("data-revision", str(status.revision))
    expect(panel(page, "bf").locator(".trust")).to_have_text(re.compile(r"≈ [\d.]+ dB"))


def measure(page, image):
    picture = panel(page, "bf")
    page.locator("#ruler").click()
    expect(page.locator("#profile")).to_contain_text("Drag across an image")
    for key in ("ArrowLeft", "Shift+ArrowLeft", "Enter", "Shift+ArrowRight", "Shift+ArrowRight"):
        canvas_of(picture).press(key)
    page.keyboard.press("Enter")
    expect(page.locator("#profile b")).to_have_text("1 nm")
    path = saved(page, page.locator("#profile").get_by_role("button"))
    distances, values = np.loadtxt(path, delimiter=",", skiprows=1).T
    np.testing.assert_allclose(distances, 0.05 * np.arange(21), atol=1e-6)
    np.testing.assert_allclose(values, image[12, 5:26], rtol=1e-5)
    drag(page, on_screen(picture, SHAPE, 2, 3), on_screen(picture, SHAPE, 20, 27))
    length_nm = float(page.locator("#profile b").inner_text().removesuffix(" nm"))
    assert length_nm == pytest.approx(0.05 * 30, abs=0.03)
    page.locator("#ruler").click()

    picture.get_by_role("button", name="FFT").click()
    canvas_of(picture).press("0")
    window = np.outer(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2 for n in SHAPE))
    spectrum = np.fft.fft2((image - np.average(image, weights=window)) * window, (256, 256))
    amplitude = np.abs(np.fft.fftshift(spectrum)) / window.sum()
    assert likeness(picture, np.log1p(30.6 * amplitude / amplitude.max())) > 0.98
    highest = float(picture.locator(".high").input_value().replace("\u202f", ""))
    assert highest == pytest.approx(amplitude.max(), rel=0.01)
    for key in ["Shift+ArrowRight"] * 3 + ["ArrowRight"] * 2:
        canvas_of(picture).press(key)
    expect(picture.locator(".value")).to_have_text("2.5 /nm, d = 0.4 nm")
    picture.get_by_role("button", name="FFT").click()


def compare(page, acquisition):
    page.locator("#next").get_by_role("link", name="Compare").click()
    page.locator("#compared-image").select_option("bf")
    before, after = page.locator(".compared").all()
    expect(before).to_contain_text("0.96 × 1.28 nm")
    expect(after).to_contain_text("1.2 × 1.6 nm")
    expect(after.locator(".about")).to_contain_text("scan step nm 0.05")
    expect(after.locator(".name")).to_have_text("Right: Bright field")
    assert likeness(after, acquisition.image("bf").data) > 0.99
    assert page.url.endswith(f"/{acquisition.id}:1/{acquisition.id}:0")


def annotate_and_find(page, acquisition, label):
    page.get_by_role("link", name="History").click()
    card = page.locator("#cards > li", has=page.locator(f'[href$="/{acquisition.id}"]'))
    expect(card.locator(".warnings li")).to_have_text(acquisition.status.warnings)
    card.get_by_role("button", name="Name, notes").click()
    page.get_by_role("dialog").get_by_label("Name").fill(label)
    page.get_by_role("dialog").get_by_label("Notes").fill(NOTES)
    page.get_by_role("button", name="Save").click()
    page.get_by_role("searchbox").fill(f"{label} no-such-word")
    expect(page.locator("#cards > li")).to_have_count(0)
    page.get_by_role("searchbox").fill(f"FRINGES {label}")
    expect(page.locator("#cards .notes")).to_have_text([NOTES])
    assert acquisition.refresh().notes == NOTES
    return card


def confine(page):
    page.get_by_text("Where to scan").first.click()
    drawing = page.locator("#drawing")
    expect(drawing.locator(".tag")).to_have_text(["recovered"])
    at = lambda row, column: on_screen(drawing, SHAPE, row, column)  # noqa: E731
    corners = [at(*corner) for corner in ((5.5, 7.5), (5.5, 15.9), (13.9, 7.5), (5.5, 7.5))]
    drag(page, at(3.5, 5.5), at(19.5, 25.5))
    page.locator("#where-kind").select_option("avoid")
    for corner in corners:
        page.mouse.click(*corner)
    field(page, "plan.scan.pattern").select_option("full")
    row, column = np.indices(SHAPE)
    allowed = (row >= 4) & (row <= 19) & (column >= 6) & (column <= 25)
    allowed &= ~((row >= 6) & (column >= 8) & (row + column <= 21))
    expect(page.locator("#preview")).to_contain_text(f"{allowed.sum()} of 768 positions")
    page.reload()
    expect(page.locator("#where-headline")).to_have_text("1 region, 1 to avoid")
    assert sorted(offered_list(page, "#plan-list").tolist()) == np.argwhere(allowed).tolist()
    fill(page, {"plan.optics.scan_step_nm": 0.1})
    expect(page.locator("#where-warnings")).to_contain_text("another part of the specimen")


def load_a_list(page):
    def load(text):
        with page.expect_file_chooser() as chooser:
            page.get_by_role("button", name="Load a list").click()
        file = {"name": "list.csv", "mimeType": "text/csv", "buffer": text.encode("utf-16")}
        chooser.value.set_files(file)

    page.provoked += ["422"]
    page.get_by_text("Where to scan").first.click()
    load("x;y\r\n20;18\r\n9;17\r\n20;18\r\n")
    expect(page.locator("#where-error")).to_contain_text("line 4 repeats")
    load("x;y\r\n20;18\r\n8;6\r\n")
    expect(page.locator("#plan footer")).to_contain_text("is in an area to avoid")
    load("x;y\r\n20;18\r\n9;17\r\n")
    expect(page.locator("#preview")).to_contain_text("2 of 768 positions")


def test_a_session_from_optics_to_figure(page, service):
    with Client(service.url) as client:
        page.goto(service.url)
        try:
            plan_with_optics(page)
            acquisition = hand_over(page, client)
            correct_the_step(page, acquisition)
            image = acquisition.image("bf").data
            measure(page, image)
            compare(page, acquisition)
            card = annotate_and_find(page, acquisition, label := new_label())

            card.get_by_role("link", name="Repeat").click()
            expect(field(page, "plan.optics.scan_step_nm")).to_have_value("0.05")
            np.testing.assert_array_equal(offered_list(page, "#plan-list"), acquisition.positions())
            confine(page)
            load_a_list(page)
            page.get_by_role("button", name="Arm the detector").click()
            assert offered_list(page, "#hand-over").tolist() == [[18, 20], [17, 9]]
            page.locator("#stop").click()
            expect(page.locator("#beam-reminder")).to_contain_text("Stop your scan generator")
            page.get_by_role("button", name="The beam is blanked").click()
            expect(page.locator("#beam")).to_have_text("Nothing is being exposed")
        finally:
            stop_everything(client)

    page.goto(f"{service.url}/#/acquisitions/{acquisition.id}")
    expect(page.locator("#notes")).to_have_text(NOTES)
    figure = PIL.Image.open(saved(page, panel(page, "bf").get_by_role("button", name="PNG")))
    record = json.loads(figure.info["Description"])
    assert record["provenance"]["figure"]["tags"] == ["recovered"]
    assert (record["provenance"]["label"], record["calibration"]["scan_step_nm"]) == (label, 0.05)
    assert figure.width > 1000
