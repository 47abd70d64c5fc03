import re

import pytest

from tests.service.page.browser import LAPTOP, NO_BROWSER, find_chromium


def described(line):
    return f"{line.text}\nat {line.location['url']}"


# Not for the session: while Playwright lives, no other test could run an event loop.
@pytest.fixture(scope="module")
def tab():
    api = pytest.importorskip("playwright.sync_api", reason="pip install playwright")
    if not (chromium := find_chromium()):
        pytest.skip(NO_BROWSER)
    api.expect.set_options(timeout=60_000)
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])
        tab = browser.new_page(viewport=LAPTOP, locale="en-GB")
        tab.set_default_timeout(60_000)
        tab.on("pageerror", lambda error: tab.errors.append(str(error)))
        tab.on("console", lambda line: line.type == "error" and tab.errors.append(described(line)))
        tab.on("request", lambda request: tab.asked.append(request.url.removeprefix("blob:")))
        yield tab


@pytest.fixture
def page(tab):
    """Fails the test on a console error, or on a request that leaves the page's own service.

    Chromium itself logs each failed request. A test names those it causes in `page.provoked`.
    """
    tab.errors, tab.asked, tab.provoked = [], [], []
    yield tab
    if tab.url == "about:blank":  # it failed before it opened the page
        return
    origin = tab.evaluate("localStorage.clear(), sessionStorage.clear(), location.origin")
    tab.goto("about:blank")
    provoked = "Failed to load resource.*(" + "|".join([*tab.provoked, "^$"]) + ")"
    unexpected = [error for error in tab.errors if not re.match(provoked, error)]
    assert not unexpected, "\n".join(unexpected)
    assert [url for url in tab.asked if not url.startswith(f"{origin}/")] == []
