"""What a user waits for in a live session: python -m benchmarks.live RECORDING

RECORDING is a fully sampled 256x256 scan of 128x128 frames, with its optics.
"""

import argparse
import contextlib
import subprocess
import tempfile
import time

import numpy as np
import psutil

from tests.services import ENDED, SPARSE4D, running_service

PLAN = {"scan": {"ratio": 0.0625}, "readout": {"factor": 4}}
ROUNDS = 3


def peak_memory_mb(recording):
    """Return the largest sum of resident memory over `acquire` and all its processes."""
    with tempfile.TemporaryDirectory() as out:
        command = [SPARSE4D, "acquire", "--replay", recording, "--detector-factor", "4"]
        process, peak = psutil.Popen([*command, "--out", out], stdout=subprocess.DEVNULL), 0
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.02)
    assert process.returncode == 0
    return peak / 1e6


def one_scan(service):
    """Return the id, and the seconds to the first images, of the scan, and to the final images."""
    id, seen = service.start({"plan": PLAN})["id"], {}
    seen["armed"] = time.perf_counter()  # the first frame comes after this
    while "final" not in seen:
        status, now = service.status(id), time.perf_counter()
        stored = status["frames"]["stored"]
        facts = {"images": "phase" in status["images"], "last": stored == 4096}
        facts["final"] = status["state"] in ENDED
        seen = {fact: now for fact, holds in facts.items() if holds} | seen
        time.sleep(0.02)
    first = seen["armed"]
    return id, (seen["images"] - first, seen["last"] - first, seen["final"] - seen["last"])


def virtual_detector_s(service, id, outer):
    began = time.perf_counter()
    changes = {"virtual_detectors": [{"name": f"ring{outer}", "inner": 35, "outer": outer}]}
    service.http.post(f"/v1/acquisitions/{id}/reconstructions", json=changes)
    service.image(id, f"ring{outer}")
    return time.perf_counter() - began


def status_times_ms(service, id):
    """Ask for progress during a new scan, while `per-pixel` keeps both cores busy."""
    service.http.post(f"/v1/acquisitions/{id}/reconstructions", json={"method": "per-pixel"})
    scan, times = service.start({"plan": PLAN})["id"], []
    for _ in range(1000):
        began = time.perf_counter()
        service.status(scan)
        times.append(1e3 * (time.perf_counter() - began))
        time.sleep(0.01)
    assert service.status(id)["state"] == "reconstructing", "the load did not last"
    return times


def main(recording):
    with (
        tempfile.TemporaryDirectory() as folder,
        running_service(folder, args=["--replay", recording]) as service,
    ):
        ids, times = zip(*(one_scan(service) for _ in range(ROUNDS)), strict=True)
        first_s, scan_s, final_s = np.max(times, axis=0)
        detector_s = max(virtual_detector_s(service, ids[-1], outer) for outer in range(45, 55))
        status_ms = np.percentile(status_times_ms(service, ids[0]), 99)
    print("| What | Measured |\n|---|---|")
    print(f"| first images, phase included, after the first frame | {first_s:.2f} s |")
    print(f"| the scan | {scan_s:.2f} s |")
    print(
        f"| final images after the last frame | {final_s:.2f} s, {final_s / scan_s:.2f}× the scan |"
    )
    print(f"| a new virtual detector, from request to image | {detector_s:.3f} s |")
    print(f"| a progress request at full load, 99th percentile | {status_ms:.1f} ms |")
    print(f"| memory of `acquire`, all processes together | {peak_memory_mb(recording):.0f} MB |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording")
    main(parser.parse_args().recording)
