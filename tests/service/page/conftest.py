import re

import pytest

from tests.service.page.browser import LAPTOP, NO_BROWSER, find_chromium


# Not for the session: while Playwright lives, no other test could run an event loop.
@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="pip install playwright")
    if not (chromium := find_chromium()):
        pytest.skip(NO_BROWSER)
    api.expect.set_options(timeout=60_000)
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])


@pytest.fixture
def page(browser):
    """Fails the test on a console error, or on a request that leaves the page's own service.

    Chromium itself logs each failed request. A test names those it causes in `page.provoked`.
    """
    with browser.new_context(viewport=LAPTOP, locale="en-GB") as context:
        page, errors = context.new_page(), []
        page.provoked, page.asked = [], []
        page.set_default_timeout(60_000)
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.on(
            "console", lambda line: line.type in ("error", "warning") and errors.append(line.text)
        )
        page.on("request", lambda request: page.asked.append(request.url))
        yield page
        origin = "/".join(page.url.split("/")[:3]) + "/"
    provoked = "Failed to load resource.*(" + "|".join([*page.provoked, "^$"]) + ")"
    assert [error for error in errors if not re.match(provoked, error)] == []
    assert [url for url in page.asked if not url.removeprefix("blob:").startswith(origin)] == []
