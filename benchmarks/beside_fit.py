"""What a running fit costs another scan: python -m benchmarks.beside_fit FILE

FILE is as for `benchmarks.live`. Scans with and without a fit beside them take turns.
"""

import argparse
import tempfile
import time

import numpy as np

from benchmarks.live import one_scan
from tests.services import running_service

ROUNDS = 3
IDLE_S, IDLE_SHARE = 0.2, 0.15  # of one core, over that time
ROWS = (
    "first images after the first frame (s)",
    "the scan (s)",
    "final images after the last frame (s)",
    "revisions during the scan",
)


def timed_scan(service):
    id, seconds = one_scan(service)
    return *seconds, service.status(id)["revision"] - 1


def start_fit(service, id, thickness_nm):
    """Another hint makes it another fit. Return its route, once it has shown something."""
    changes = {"method": "multislice", "optics": {"thickness_nm": thickness_nm}}
    made = service.http.post(f"/v1/acquisitions/{id}/reconstructions", json=changes)
    service.wait(id, lambda status: status["preview"])
    return made.headers["Location"]


def cancel_seconds(service, route):
    """Return how long the answer takes, and how long until the worker has fallen idle."""
    worker, began = service.child("worker"), time.perf_counter()
    assert service.http.post(f"{route}/cancel").json()["state"] == "failed", "the fit had ended"
    answered_s = time.perf_counter() - began
    while True:
        since, used_s = time.perf_counter(), sum(worker.cpu_times()[:2])
        time.sleep(IDLE_S)
        if sum(worker.cpu_times()[:2]) - used_s < IDLE_SHARE * IDLE_S:
            return answered_s, since - began


def main(recording):
    alone, beside, cancels = [], [], []
    with (
        tempfile.TemporaryDirectory() as folder,
        running_service(folder, args=["--replay", recording]) as service,
    ):
        fitted = one_scan(service)[0]
        for round_number in range(ROUNDS):
            alone.append(timed_scan(service))
            route = start_fit(service, fitted, 3 + round_number / 10)
            beside.append(timed_scan(service))
            cancels.append(cancel_seconds(service, route))
    print("| Median of a scan | Alone | Beside a fit | Ratio |\n|---|---|---|---|")
    for row, own, loaded in zip(ROWS, np.median(alone, 0), np.median(beside, 0), strict=True):
        print(f"| {row} | {own:.3g} | {loaded:.3g} | {loaded / own:.2f} |")
    answered_s, idle_s = np.max(cancels, axis=0)
    print(f"\nThe slowest cancel: answered in {answered_s:.2f} s, worker idle after {idle_s:.2f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording")
    main(parser.parse_args().recording)
