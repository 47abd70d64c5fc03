"""How long after the worker publishes a revision the page has painted it in all six panels.

    python -m benchmarks.page_latency [--scans N]

It starts a service and Chromium, and presses Start on the page's default plan. A scan's first
revision has too few frames for an uncertainty, so that panel is done once it says so.
"""

import argparse
import contextlib
import tempfile
import time
from pathlib import Path

import numpy as np
from playwright.sync_api import Page, sync_playwright

from sparse4d.service._store.images import read_revision
from sparse4d.service._store.layout import Store
from tests.service.page.browser import LAPTOP, NO_BROWSER, find_chromium
from tests.services import ENDED, Service, running_service

TARGET_MS = 200
POLL_S = 0.05  # well below the time between two revisions

# A task that an animation frame queues runs once that frame is painted.
NOTE_PAINTS = """() => {
    window.painted = [];
    const grid = document.querySelector("#panels"), panels = [...grid.children];
    new MutationObserver(() => {
        const oldest = Math.min(...panels.map(panel => Number(panel.dataset.revision ?? 0)));
        const asked = performance.getEntriesByType("resource").findLast(
            ({name}) => name.includes("images.npz"));
        const times = [asked?.startTime, asked?.responseEnd];
        performance.clearResourceTimings();
        requestAnimationFrame(() => setTimeout(() => {
            const now = performance.now(), ago = at => (Date.now() - now + (at ?? now)) / 1000;
            painted.push([oldest, ...times.map(ago), ago(now)]);
        }));
    }).observe(grid, {subtree: true, attributeFilter: ["data-revision"]});
}"""


def watch_one_scan(page: Page, service: Service) -> list[list[float]]:
    """Return the ms until each revision was asked for, had come, and was painted.

    One that the page skips counts until the next shows.
    """
    page.goto(service.url)
    page.wait_for_selector(".cost")
    page.wait_for_timeout(2000)  # an operator reads the plan, and the browser finishes starting
    page.evaluate(NOTE_PAINTS)
    page.click("#start")
    page.wait_for_url("**/acquisitions/*")
    folder = Store(service.data_dir).acquisition(page.url.rpartition("/")[2])
    images, published, ended = folder.images(0, 0), {}, False
    while not ended:
        ended = folder.read_status().state in ENDED
        with contextlib.suppress(FileNotFoundError):
            # Its last write comes just before it is published, so this errs on the slow side.
            written = images.stat().st_mtime
            if written not in published.values():
                published.setdefault(read_revision(images).record.revision, written)
        time.sleep(POLL_S)
    page.wait_for_function(f"() => painted.some(([revision]) => revision === {max(published)})")
    painted = page.evaluate("painted")
    delays = []
    for revision, written in published.items():
        moments = next(moments for shown, *moments in painted if shown >= revision)
        delays.append([1e3 * (at - written) for at in moments])
    return delays


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=3)
    scans = parser.parse_args().scans
    if not (chromium := find_chromium()):
        raise SystemExit(NO_BROWSER)
    with (
        tempfile.TemporaryDirectory() as folder,
        running_service(Path(folder)) as service,
        sync_playwright() as playwright,
    ):
        browser, stages = playwright.chromium.launch(executable_path=chromium), []
        for _ in range(scans):
            with browser.new_page(viewport=LAPTOP) as page:
                stages += watch_one_scan(page, service)
    delays = [painted for *_, painted in stages]
    figures = " | ".join(f"{ms:.0f} ms" for ms in np.percentile(delays, (50, 95, 100)))
    within = sum(delay <= TARGET_MS for delay in delays)
    print(f"| Revisions | Within {TARGET_MS} ms | Median | 95th percentile | Slowest |")
    print("|---|---|---|---|---|")
    print(f"| {len(delays)} | {within} | {figures} |")
    parts = np.median(np.diff(stages, prepend=0), axis=0)
    print("\nMedians: {:.0f} ms until asked for, {:.0f} fetching, {:.0f} painting".format(*parts))


if __name__ == "__main__":
    main()
