"""The long trials: python -m benchmarks.reliability TRIAL [COUNT]"""

import argparse
import contextlib
import random
import socket
import tempfile
import time
from pathlib import Path

import httpx
import numpy as np

from tests.drivers.scanners.column import temscript_server
from tests.service import rig, trials
from tests.service.mishaps import run_mishaps
from tests.service.specimen import LIMITS, PLAN, QUICK, replay_flags
from tests.services import running_service, until


def kills(service, count):
    """A scan outlives its worker and its API, but ends with its driver."""
    survivable = ["worker"] * (count // 2) + ["api"] * (count // 4)
    random.Random(0).shuffle(survivable)
    tally = trials.kill_storm(service, survivable, seed=0)
    print(dict(tally), flush=True)
    service.wait_until_healthy()
    tally += trials.kill_trial(service, [["driver simulated"]] * (count - len(survivable)), seed=0)
    for fact, number in sorted(tally.items()):
        print(f"{fact}: {number:,}")


def soak(service, count):
    trials.soak(service, 1, seed=0)
    with trials.polling(service, clients=20, pause_s=1) as answers:
        for fifth in range(1, 6):
            outcomes = trials.soak(service, count // 5, seed=fifth)
            print(f"after {fifth * count // 5}: {dict(outcomes)}; {usage(service)}", flush=True)
    print(f"answers to the polling clients, by status: {dict(answers)}")
    print(f"warnings and errors in the log: {trials.logged_errors(service)}")


def series(service, count):
    id = service.start({"plan": PLAN, "reconstruction": QUICK, "repeats": count})["id"]
    for mark in range(count // 5, count + 1, count // 5):
        service.wait(id, lambda s, mark=mark: s["passes"]["current"] + 1 >= mark, 3600)
        print(f"at pass {mark}: {usage(service)}", flush=True)
    ended = service.wait(id, timeout_s=3600)
    print(ended["state"], ended["frames"], ended["passes"], usage(service))


def schemathesis(service, count):
    print(trials.schemathesis(service, service.log.parent, count).stdout[-3000:])


def usage(service):
    return ", ".join(
        f"{role} {memory_mb:.0f} MB, {threads} threads, {files} files"
        for role, (memory_mb, threads, files) in trials.resources(service).items()
    )


def mishaps(service, microscope, count):
    for fact, number in sorted(run_mishaps(service, microscope, count, steps=25).items()):
        print(f"{fact}: {number:,}")


def stops(service, microscope, count):
    """From the first byte of the request to the call of `ScanGenerator.stop`."""
    print("| State | Stops | Median | 99th percentile | Longest |\n|---|---|---|---|---|")
    for name, trouble in TROUBLES.items():
        times_ms = [1e3 * stop_delay_s(service, microscope, trouble) for _ in range(count)]
        cells = " | ".join(f"{value:.1f} ms" for value in np.percentile(times_ms, [50, 99, 100]))
        print(f"| {name} | {count} | {cells} |", flush=True)


def stop_delay_s(service, microscope, trouble):
    service.wait_until_healthy()
    id = service.start(microscope.request(2000))["id"]
    service.wait(id, lambda status: status["frames"]["stored"])
    address = httpx.URL(service.url)
    microscope.stops.clear()
    with trouble(service), socket.create_connection((address.host, address.port)) as connection:
        if trouble is not rig.full_disk:  # the worker would soon stop the beam by itself
            time.sleep(random.uniform(0.02, 0.3))
        asked_at = time.monotonic()
        request = f"POST /v1/acquisitions/{id}/cancel HTTP/1.1\r\nHost: {address.host}\r\n\r\n"
        connection.sendall(request.encode())
        stopped_at = until(lambda: microscope.stops)[0]
    service.wait(id)
    return (
        stopped_at - asked_at
        if stopped_at > asked_at
        else stop_delay_s(service, microscope, trouble)
    )


TROUBLES = {
    "all is well": lambda service: contextlib.nullcontext(),
    "the worker is frozen": rig.frozen_worker,
    "the disk hangs": rig.hanging_disk,
    "the disk is full": rig.full_disk,
    "the worker is dead": rig.dead_worker,
}
REPLAYED = {"kills": (kills, 1000), "soak": (soak, 500), "series": (series, 1000)}
REPLAYED["schemathesis"] = (schemathesis, 200)
WITH_BEAM = {"mishaps": (mishaps, 30), "stops": (stops, 100)}
WITH_BEAM["paired-mishaps"] = (mishaps, 30)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trial", choices=REPLAYED | WITH_BEAM)
    parser.add_argument("count", type=int, nargs="?")
    arguments = parser.parse_args()
    trial, count = (REPLAYED | WITH_BEAM)[arguments.trial]
    server = temscript_server if arguments.trial == "paired-mishaps" else contextlib.nullcontext
    with tempfile.TemporaryDirectory() as name, server() as column:
        folder, beam = Path(name), [rig.Microscope(column)] if arguments.trial in WITH_BEAM else []
        config, env = rig.installed(folder, *beam) if beam else (LIMITS, None)
        with running_service(folder, config, [] if beam else replay_flags(folder), env) as service:
            began = time.monotonic()
            try:
                trial(service, *beam, arguments.count or count)
            except BaseException:
                print(service.log.read_text()[-5000:])
                raise
            print(f"took {time.monotonic() - began:.0f} s")


if __name__ == "__main__":
    main()
