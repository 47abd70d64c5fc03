import pytest

from tests.service.rig import Microscope, installed
from tests.services import running_service

expect = pytest.importorskip("playwright.sync_api", reason="pip install playwright").expect
pytestmark = pytest.mark.browser


def test_a_stop_that_is_not_confirmed_is_a_banner_on_every_view(page, tmp_path):
    microscope = Microscope()
    config, env = installed(tmp_path, microscope)
    with running_service(tmp_path, config, env=env) as service:
        id = service.start(microscope.request(2000, dwell_ms=100))["id"]
        page.goto(f"{service.url}/#/acquisitions/{id}")
        expect(page.locator("#state")).to_have_text("acquiring")
        microscope.jammed = True
        page.locator("#stop").click()
        expect(page.locator("#beam-alarm")).to_contain_text("The beam may be on at rig")
        expect(page.locator("#beam")).to_have_text("The beam may be on")
        page.get_by_role("link", name="History").click()
        expect(page.locator("#beam-alarm")).to_contain_text("the generator is busy")
        microscope.mend()
        expect(page.locator("#beam-alarm")).to_be_hidden()
        expect(page.locator("#beam")).to_have_text("Nothing is being exposed")
        page.provoked += ["net::ERR_", "503"]
