"""A slow, model-based method on the page. A stand-in for the fit lets the test set its pace."""

import numpy as np
import pytest
import tifffile

from sparse4d.client import Client
from tests.added_method import environment_with
from tests.service.fitting import gated
from tests.service.fitting.test_slow_fit import LINE
from tests.service.page.browser import canvas_of, field, fill, panel, saved
from tests.service.specimen import PLAN, QUICK, replay_flags
from tests.services import running_service

expect = pytest.importorskip("playwright.sync_api", reason="pip install playwright").expect
pytestmark = pytest.mark.browser


def test_a_fit_is_watched_abandoned_finished_and_downloaded(page, tmp_path):
    env = environment_with(gated.__file__, LINE, tmp_path) | {"GATE": str(tmp_path)}
    with (
        running_service(tmp_path, "", replay_flags(tmp_path), env) as service,
        Client(service.url) as client,
    ):
        acquisition = client.acquire(PLAN, reconstruction=QUICK)
        acquisition.wait(60)
        page.goto(f"{service.url}/#/acquisitions/{acquisition.id}")
        method, fitted = field(page, "method"), panel(page, "projected_phase")
        page.get_by_text("Method and corrections").click()
        expect(method).to_have_value("interpolate")
        method.select_option("gated")
        expect(fitted.locator(".tag")).to_have_text(["model-based", "simulated", "unfinished"])
        expect(page.locator("#working")).to_contain_text("Computing")

        page.provoked += ["404"]  # the probe of a preview may be asked for as it is withdrawn
        page.get_by_role("button", name="Abandon").click()
        expect(panel(page, "dpc").locator(".tag")).to_have_text(["recovered", "simulated"])
        expect(page.locator("#fit-section")).to_be_hidden()
        page.reload()
        expect(page.locator("#working")).to_contain_text("it was cancelled")
        page.locator("#live summary", has_text="Optics").click()
        page.locator("#corrections summary").click()
        fill(page, {"optics.thickness_nm": 7})
        page.get_by_role("button", name="Recompute").click()
        expect(page.locator("#working")).not_to_contain_text("it was cancelled")
        recomputed = service.get(acquisition.id, "/reconstructions/2").json()
        assert recomputed["settings"]["method"] == "interpolate"

        (tmp_path / "finish").touch()
        page.get_by_text("Method and corrections").click()
        method.select_option("gated")
        expect(fitted.locator(".tag")).to_have_text(["model-based", "simulated"])
        expect(fitted.locator(".trust")).to_have_text("to 0.25 nm ≈ 12.5 dB")
        expect(page.locator("#fit")).to_contain_text("7 nm, 2 slices")
        page.get_by_role("img", name="The fitted probe", exact=True).click()
        expect(page.locator("#probe-large")).to_have_js_property("width", 900)
        expect(page.locator("#probe-large")).to_be_visible()
        canvas_of(fitted).press("Escape")
        page.get_by_text("Download", exact=True).click()
        slices = tifffile.imread(saved(page, page.get_by_role("link", name="Slices TIFF")))
        with np.load(saved(page, page.get_by_role("link", name="Slices and probe"))) as model:
            np.testing.assert_array_equal(slices, model["slices"])
        assert slices.sum(axis=0).mean() == gated.FINAL_LEVEL
        page.provoked += ["net::ERR_", "503"]
