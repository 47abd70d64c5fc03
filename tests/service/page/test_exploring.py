"""What the page shows of a finished acquisition, and what can be done with it."""

import re

import h5py
import numpy as np
import pytest
import tifffile

from sparse4d.client import Client
from tests.client.helpers import QUICK, SMALL
from tests.service.page.browser import (
    canvas_of,
    colours,
    drag,
    drawn,
    fact,
    field,
    fill,
    has_value,
    likeness,
    on_screen,
    panel,
)
from tests.services import until

expect = pytest.importorskip("playwright.sync_api", reason="pip install playwright").expect
pytestmark = pytest.mark.browser

SHAPE = (24, 32)
LABEL = "<img src=x> & Y₅Si₃"
RING = {"name": "ring", "unit": "px", "inner": 33, "outer": 50}
Y, X = np.ogrid[-64:64:4, -64:64:4]  # the pixels that are read, from the optical axis


@pytest.fixture(scope="module")
def client(service):
    with Client(service.url) as client:
        yield client


@pytest.fixture(scope="module")
def joint(client):
    acquisition = client.acquire(SMALL, reconstruction={"virtual_detectors": [RING]}, label=LABEL)
    acquisition.wait(120)
    return acquisition


def newest_detector(client, acquisition):
    newest = client.request("GET", f"/v1/acquisitions/{acquisition.id}/reconstructions").json()[-1]
    return newest["settings"]["virtual_detectors"][0]["offset"]


def show(page, client, acquisition):
    revision = acquisition.wait(60).revision
    page.goto(f"{client.url}/#/acquisitions/{acquisition.id}")
    expect(page.locator(f'#panels [data-revision="{revision}"]')).to_have_count(6)
    expect(page.locator("#mean-pattern .tag")).to_have_text(["measured", "simulated"])


def test_the_images_are_the_services_own_and_fit_a_laptop(page, client, joint):
    show(page, client, joint)
    for name in ("phase", "laadf", "abf"):
        assert likeness(panel(page, name), joint.image(name).data) > 0.97, name
    field_on_screen = colours(panel(page, "com_field"), SHAPE)
    np.testing.assert_allclose(field_on_screen, 255 * joint.image("com_field").data, atol=1)
    expect(panel(page, "com_field").locator(".wheel")).to_be_visible()
    expect(fact(page, "LAADF")).to_have_text(f"{joint.status.quality['laadf'].psnr_db:.1f} dB")
    expect(page.locator("#title")).to_have_text(LABEL)

    laadf, values = panel(page, "laadf"), joint.image("laadf")
    ends = [float(end.input_value()) for end in laadf.locator(".legend input").all()]
    assert ends == pytest.approx([values.data.min(), values.data.max()], rel=0.01)
    bar = laadf.locator(".scale-bar")
    bar_px = bar.evaluate("bar => parseFloat(getComputedStyle(bar, '::after').width)")
    width_nm = float(bar.inner_text().removesuffix(" nm")) * drawn(laadf)[1][3] / bar_px
    assert width_nm == pytest.approx(32 * values.pixel_size_nm, rel=0.02)

    overflowing = """[...document.querySelectorAll("html, main, aside, button, figcaption, .name")]
        .filter(e => e.scrollWidth > e.clientWidth || e.scrollHeight > e.clientHeight + 1)
        .map(e => e.id || e.textContent)"""
    for view, sign in (
        ("Live", "#panels"),
        ("Plan", ".cost"),
        ("History", "#cards > li"),
        ("Compare", "#sides .tag"),
    ):
        page.locator("nav").get_by_role("link", name=view).click()
        expect(page.locator(sign).first).to_be_visible()
        assert page.evaluate(overflowing) == [], view


def test_only_what_was_recorded_is_called_measured(page, client, service, joint):
    show(page, client, joint)
    panel(page, "abf").get_by_role("combobox").select_option("ring")
    ring = panel(page, "ring")
    expect(ring.locator(".tag")).to_have_text(["recovered", "simulated"])
    expect(page.locator("#panels .tag", has_text="measured")).to_have_count(0)

    page.get_by_role("switch", name="Measured only").check()
    expect(ring.locator(".tag")).to_have_text(["measured", "simulated"])
    expect(panel(page, "phase")).to_contain_text("No part of it is a measurement")
    positions, frames = service.frames(joint.id)
    assert np.argwhere(has_value(ring, SHAPE)).tolist() == sorted(positions.tolist())
    sums = frames[:, (np.hypot(Y, X) >= 33) & (np.hypot(Y, X) < 50)].sum(axis=1)
    for index in (3, 100):
        page.mouse.click(*on_screen(ring, SHAPE, *positions[index]))
        expect(ring.locator(".value")).to_have_text(str(sums[index]))
    page.reload()
    expect(ring.locator(".tag")).to_have_text(["measured", "simulated"])


def test_images_share_pan_zoom_and_contrast(page, client, joint):
    show(page, client, joint)
    laadf, abf = panel(page, "laadf"), panel(page, "abf")
    whole = colours(abf, SHAPE)
    middle, corner = on_screen(laadf, SHAPE, 12, 16), on_screen(laadf, SHAPE, 0, 0)
    canvas_of(laadf).press("+")
    page.mouse.move(*middle)
    page.mouse.wheel(0, -600)
    expect(abf.locator(".scale-bar")).to_have_text("0.01 nm")
    for _ in range(6):
        drag(page, corner, middle)
    assert drawn(abf)[0][2, 2].tolist() == whole[0, 0].tolist()
    page.mouse.click(*corner)
    expect(page.locator("#pattern .name")).to_have_text(re.compile("^[01], 0$"))
    page.get_by_role("button", name="Whole field").click()
    np.testing.assert_array_equal(colours(abf, SHAPE)[4:], whole[4:])

    page.get_by_role("slider", name="Contrast").press("End")
    assert (colours(abf, SHAPE)[4:] == 0).all(axis=2).sum() > 50 > (whole == 0).all(axis=2).sum()
    ends = [float(end.input_value()) for end in abf.locator(".legend input").all()]
    ranked = np.sort(joint.image("abf").data, axis=None)
    assert ends == pytest.approx(ranked[[153, -154]], abs=0.05 * (ends[1] - ends[0]))  # a fifth
    laadf.locator(".high").fill("1e9")
    page.keyboard.press("Enter")
    assert colours(laadf, SHAPE)[4:].max() == 0


def test_a_pattern_says_whether_it_was_measured(page, client, service, joint):
    show(page, client, joint)
    positions, frames = service.frames(joint.id)
    pattern, visited = page.locator("#pattern"), [tuple(at) for at in positions.tolist()]
    row, column = min(set(np.ndindex(SHAPE)) - set(visited), key=lambda at: abs(at[0] - 9))
    page.mouse.click(*on_screen(panel(page, "phase"), SHAPE, row, column))
    expect(pattern.locator("figcaption")).to_have_text(f"{row}, {column}recoveredsimulated")
    page.get_by_role("button", name="Nearest measured position").click()
    expect(pattern.locator(".tag").first).to_have_text("measured")
    nearest = tuple(map(int, pattern.locator(".name").inner_text().split(",")))
    frame = frames[visited.index(nearest)]
    assert np.hypot(nearest[0] - row, nearest[1] - column) < 2.3
    assert likeness(pattern, np.log1p(999.0 * frame / frame.max())) > 0.99


def test_a_dragged_detector_and_a_corrected_rotation_need_no_exposure(page, client, service):
    acquisition = client.acquire(SMALL, reconstruction=QUICK)
    show(page, client, acquisition)
    mean = page.locator("#mean-pattern")
    drag(page, on_screen(mean, (32, 32), 16, 16), on_screen(mean, (32, 32), 14, 21))
    until(lambda: page.wait_for_timeout(20) or "dragged" in acquisition.refresh().images)
    expect(panel(page, "dragged").locator(".tag").first).to_have_text("recovered")
    positions, frames = service.frames(acquisition.id)
    expected = np.full(SHAPE, np.nan)
    expected[tuple(positions.T)] = frames[:, np.hypot(Y + 8, X - 20) < 15].sum(axis=1)
    until(lambda: likeness(panel(page, "dragged"), expected) > 0.97)
    offset = [float(field(page, f"offset.{axis}").input_value()) for axis in (0, 1)]
    assert offset == pytest.approx([-8, 20], abs=1)

    com_x = acquisition.image("com_x").data
    page.locator("#live summary", has_text="Optics").click()
    field(page, "optics.rotation_deg").fill("90")
    page.keyboard.press("Enter")
    expect(fact(page, "Rotation")).to_have_text("90.0° (declared)")
    np.testing.assert_allclose(acquisition.image("com_y"), com_x, atol=1e-3)
    assert acquisition.refresh().frames.stored == 192

    # In mrad an offset lies along the scan axes, which the rotation has turned.
    page.get_by_label("Unit of the virtual detector").select_option("px")
    fill(page, {"offset.0": -8, "offset.1": 20, "outer": 15})
    page.get_by_label("Unit of the virtual detector").select_option("mrad")
    expect(field(page, "offset.0")).to_have_value("20")
    expect(field(page, "offset.1")).to_have_value("8")
    until(lambda: page.wait_for_timeout(20) or newest_detector(client, acquisition) == [20, 8])
    acquisition.wait(60)
    np.testing.assert_array_equal(acquisition.image("dragged", measured=True), expected)

    page.get_by_text("Visit more positions").click()
    page.get_by_role("button", name="Expose more").click()
    expect(fact(page, "Frames stored")).to_have_text("216 of 216")
    acquisition.wait(60)


def test_more_positions_are_steered_within_a_drawn_region(page, client):
    acquisition = client.acquire(SMALL, reconstruction=QUICK)
    show(page, client, acquisition)
    page.get_by_text("Visit more positions").click()
    page.get_by_label("More positions").fill("20")
    page.get_by_label("Steer them").check()
    page.get_by_label("Only in a region").check()
    page.get_by_role("button", name="Expose more").click()
    expect(page.locator("#extend")).to_contain_text("Draw the region first")
    drawing = page.locator("#extend-drawing")
    expect(drawing.locator(".tag")).to_have_text(["recovered", "simulated"])
    drag(page, on_screen(drawing, SHAPE, 3.5, 5.5), on_screen(drawing, SHAPE, 13.5, 20.5))
    page.get_by_role("button", name="Expose more").click()
    expect(fact(page, "Frames stored")).to_have_text("222 of 222")  # a fifth of 10 by 15
    expect(drawing).to_be_hidden()
    acquisition.wait(60)
    added = acquisition.positions()[-30:]
    assert ((added >= (4, 6)) & (added <= (13, 20))).all()


def test_a_series_can_be_stepped_through(page, client):
    acquisition = client.acquire(SMALL, reconstruction=QUICK, repeats=2)
    show(page, client, acquisition)
    panel(page, "abf").get_by_role("combobox").select_option("sampled")
    positions = panel(page, "sampled")
    expect(positions.locator(".tag").first).to_have_text("visited")
    for number, key in ((0, "ArrowLeft"), (1, "ArrowRight")):
        page.get_by_role("slider", name="Pass").press(key)
        expect(page.locator("#pass-label")).to_have_text(f"Pass {number}")
        visited = acquisition.image("sampled", number).data
        until(lambda visited=visited: likeness(positions, visited) > 0.999)
    expect(fact(page, "Passes")).to_have_text("2 of 2 done")
    page.get_by_text("Download", exact=True).click()
    with page.expect_download() as download:
        page.get_by_role("link", name="Frames of all passes").click()
    with h5py.File(download.value.path()) as file:
        assert np.bincount(file["pass"]).tolist() == [acquisition.status.frames.stored // 2] * 2


def test_the_history_shows_opens_downloads_and_deletes(page, client, joint):
    doomed = client.acquire(SMALL, reconstruction=QUICK, label="doomed")
    doomed.wait(60)
    page.goto(f"{client.url}/#/history")
    card = page.locator("#cards > li", has_text=LABEL)
    expect(card.locator(".tag")).to_have_text(["complete", "simulated", "Phase, recovered"])
    assert card.locator("canvas").evaluate("canvas => [canvas.width, canvas.height]") == [240, 180]
    with page.expect_download() as download:
        card.get_by_role("link", name="Phase TIFF").click()
    np.testing.assert_array_equal(tifffile.imread(download.value.path()), joint.image("phase"))

    page.locator("#cards > li", has_text="doomed").get_by_role("button", name="Delete").click()
    page.get_by_role("dialog").get_by_role("button", name="Delete").click()
    expect(page.locator("#cards")).not_to_contain_text("doomed")
    card.get_by_role("link", name=LABEL).click()
    expect(panel(page, "phase")).to_have_attribute("data-revision", str(joint.status.revision))
    page.provoked += ["404"]
    page.goto(f"{client.url}/#/acquisitions/{doomed.id}")
    expect(page.locator("#nothing")).to_contain_text(doomed.id)


def test_under_a_narrow_probe_the_panels_show_the_detectors_that_fit(page, client):
    narrow = {"semiangle_mrad": 3, "detector_pixel_mrad": 0.1}
    acquisition = client.acquire(SMALL | {"optics": narrow}, reconstruction=QUICK)
    show(page, client, acquisition)
    expect(page.locator("#warnings")).to_contain_text("abf_disc:0.5-1disc")
    assert likeness(panel(page, "abf_disc"), acquisition.image("abf_disc").data) > 0.97
    panel(page, "abf_disc").locator("select").select_option("abf")
    expect(panel(page, "abf")).to_contain_text("of its pixels were read")
