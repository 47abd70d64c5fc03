"""One long session with a service that has keys: sign-in, the keyboard, a reload and a restart."""

import socket
import subprocess

import numpy as np
import pytest
import tifffile

from sparse4d.client import Client
from tests.service.page.browser import canvas_of, fact, field, panel
from tests.services import SPARSE4D, running_service

expect = pytest.importorskip("playwright.sync_api", reason="pip install playwright").expect
pytestmark = pytest.mark.browser


def tab_to(page, target, key="Tab"):
    for _ in range(60):
        if target.evaluate("element => element === document.activeElement"):
            return
        page.keyboard.press(key)
    raise AssertionError(f"the keyboard never reaches {target}")


def type_into(page, name, text):
    tab_to(page, field(page, name))
    page.keyboard.type(text)


def start_by_keyboard(page, dwell_ms):
    expect(page.locator("#start")).to_be_enabled()
    type_into(page, "plan.scan.shape.0", "24")
    type_into(page, "plan.scan.shape.1", "32")
    type_into(page, "plan.scan.ratio", "50")
    type_into(page, "plan.scan.dwell_ms", str(dwell_ms))
    tab_to(page, page.locator("#start"))
    page.keyboard.press("Enter")
    expect(panel(page, "laadf").locator(".tag")).to_have_text(["recovered", "simulated"])


def sign_in(page, token):
    expect(field(page, "token")).to_be_focused()
    page.keyboard.type("not the token\n")
    expect(field(page, "token")).to_have_accessible_description("That is not the token.")
    page.keyboard.press("ControlOrMeta+a")
    page.keyboard.type(f"{token}\n")
    expect(page.get_by_role("dialog")).to_be_hidden()


def test_a_session_by_keyboard_outlives_a_reload_and_a_restart(page, tmp_path):
    page.provoked += ["401", "503", "net::ERR_"]
    subprocess.run([SPARSE4D, "keys", tmp_path / "keys"], check=True, capture_output=True)
    token = (tmp_path / "keys" / "token").read_text().strip()
    with socket.create_server(("127.0.0.1", 0)) as unused:
        args = ["--keys-dir", tmp_path / "keys", "--port", unused.getsockname()[1]]

    with running_service(tmp_path, args=args) as service:
        page.goto(service.url)
        sign_in(page, token)
        start_by_keyboard(page, dwell_ms=400)
        page.reload()
        expect(page.locator("#state")).to_have_text("acquiring")
        expect(page.get_by_role("dialog")).to_be_hidden()
        expect(page.locator("#offline")).to_be_hidden()
        # A client that follows the scan has to live through the restart too.
        acquisition = Client(service.url, token, retry_s=120).acquisition(page.url.split("/")[-1])
    expect(page.locator("#offline")).to_be_visible()
    expect(page.locator("#beam")).to_have_text("Beam state unknown")

    with running_service(tmp_path, args=args):
        expect(page.locator("#offline")).to_be_hidden()
        with pytest.warns(UserWarning, match="incomplete"):
            status = acquisition.wait(120)
        expect(page.locator("#state")).to_have_text("incomplete")
        expect(fact(page, "Frames stored")).to_have_text(f"{status.frames.stored} of 384")
        expect(panel(page, "laadf")).to_have_attribute("data-revision", str(status.revision))

        tab_to(page, page.get_by_text("Download", exact=True))
        page.keyboard.press("Enter")
        tab_to(page, page.get_by_role("link", name="LAADF TIFF"))
        with page.expect_download() as download:
            page.keyboard.press("Enter")
        saved = tifffile.imread(download.value.path())
        np.testing.assert_array_equal(saved, acquisition.image("laadf"))
        tab_to(page, canvas_of(panel(page, "phase")))
        for key in ("Shift+ArrowUp", "Shift+ArrowUp", "ArrowRight"):
            page.keyboard.press(key)
        expect(page.locator("#pattern .name")).to_have_text("0, 17")

        slow = {"scan": {"shape": (24, 32), "dwell_ms": 5000}}
        another = Client(service.url, token).acquire(slow, reconstruction={"method": "none"})
        expect(page.locator("#beam")).to_have_attribute("href", f"#/acquisitions/{another.id}")
        page.keyboard.press("Alt+s")
        assert another.wait(60).ended_by == "cancel"
    assert not any(token in url for url in page.asked)
