"""The trials. The tests run their short forms, and benchmarks/reliability.py the long ones."""

import contextlib
import random
import subprocess
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import numpy as np
import psutil

from tests.service.specimen import PLAN, QUICK, frames_at, paced
from tests.services import ENDED, is_running, until

OPENAPI = Path(__file__).parents[2] / "docs" / "openapi.json"
ROLES = ("api", "worker", "driver simulated")


def assert_reported_frames_read_back(service, reported):
    """`reported` is any status that the service has given. Return how many frames it holds."""
    id, counts = reported["id"], reported["frames"]
    if service.wait(id)["frames"]["stored"] == counts["stored"] == 0:
        return 0
    positions, frames = service.frames(id)
    through = counts["stored_through"]
    assert len(frames) >= counts["stored"]
    np.testing.assert_array_equal(
        positions[:through], service.array(id, "/positions.npy")[:through]
    )
    np.testing.assert_array_equal(frames, frames_at(positions))
    return len(frames)


def kill_trial(service, rounds, seed):
    """In each round, kill some of the three processes at a random instant of an acquisition."""
    rng, tally = random.Random(seed), Counter()
    for number, roles in enumerate(rounds):
        victims = [service.child(role) for role in roles]
        plan = paced(0.8, seed=number)
        reported = service.start({"plan": plan, "reconstruction": QUICK})
        kill_at = time.monotonic() + rng.uniform(0, 1.0)
        while time.monotonic() < kill_at:
            reported = service.status(reported["id"])
            time.sleep(0.002)
        for victim in victims:
            victim.kill()
        until(lambda victims=victims: not any(map(is_running, victims)))
        service.wait_until_healthy()
        held = assert_reported_frames_read_back(service, reported)
        ended = service.status(reported["id"])
        if "driver simulated" not in roles:  # the driver resends, so nothing at all is lost
            assert (ended["state"], held) == ("complete", 560), ended
        assert ended["state"] in ("complete", "incomplete") and ended["frames_used"] == held
        tally.update({f"kills of the {' and '.join(roles)}": 1, f"ended {ended['state']}": 1})
        tally["frames reported stored before a kill"] += reported["frames"]["stored"]
        tally["frames read back and compared"] += held
    return tally


def kill_storm(service, kills, seed):
    """Kill the worker or the API again and again during a scan, each as soon as it is back."""
    rng, tally, kills = random.Random(seed), Counter(), list(kills)
    while kills:
        service.wait_until_healthy()
        plan = paced(60, ratio=1, seed=len(kills))
        reported = service.start({"plan": plan, "reconstruction": QUICK})
        id, planned = reported["id"], reported["frames"]["planned"]
        while kills and reported["ended_by"] is None:
            time.sleep(rng.uniform(0, 0.2))
            before = service.status(id)["frames"]["stored"]
            victim = service.child(role := kills.pop())
            victim.kill()
            until(lambda victim=victim: not is_running(victim))
            tally[f"kills of the {role}"] += 1
            at_kill = until(lambda id=id: _status_if_up(service, id), 120)["frames"]["stored"]
            assert at_kill >= before
            reported = service.wait(
                id, lambda s, n=at_kill: s["frames"]["stored"] > n or s["ended_by"]
            )
            until(lambda role=role, victim=victim: _is_replaced(service, role, victim))
        held = assert_reported_frames_read_back(service, reported)
        assert (service.status(id)["state"], held) == ("complete", planned), service.status(id)
        tally.update({"ended complete": 1, "frames read back and compared": held})
    return tally


def _status_if_up(service, id):
    with contextlib.suppress(httpx.TransportError):
        return service.status(id)


def _is_replaced(service, role, victim):
    with contextlib.suppress(psutil.NoSuchProcess):
        return service.child(role).pid != victim.pid


def resources(service):
    """Return each process's memory in MB, threads and open files."""
    processes = {role: service.child(role) for role in ROLES}
    return {
        role: (process.memory_info().rss / 1e6, process.num_threads(), process.num_fds())
        for role, process in processes.items()
    }


@contextlib.contextmanager
def polling(service, clients, pause_s):
    """Keep `clients` asking for the newest acquisition. Give the count of each HTTP status."""
    answers, stop = Counter(), threading.Event()

    def poll():
        with httpx.Client(base_url=service.url, trust_env=False, timeout=60) as http:
            while not stop.wait(pause_s):
                page = http.get("/v1/acquisitions?limit=1")
                newest = page.json()["items"][0]
                routes = ["", "/images/bf.png"] if "bf" in newest["images"] else [""]
                asked = [http.get(f"/v1/acquisitions/{newest['id']}{route}") for route in routes]
                answers.update(answer.status_code for answer in (page, *asked))

    with ThreadPoolExecutor(clients) as threads:
        running = [threads.submit(poll) for _ in range(clients)]
        try:
            yield answers
        finally:
            stop.set()
        for client in running:
            client.result()


def soak(service, count, seed):
    """Run acquisitions one after another, and cancel a third of them at random instants."""
    rng, tally = random.Random(seed), Counter()
    for number in range(count):
        plan = {"scan": PLAN["scan"] | {"seed": 1000 * seed + number}}
        settings = QUICK if number % 10 else {"method": "joint"}
        id = service.start({"plan": plan, "reconstruction": settings})["id"]
        if cancelled := rng.random() < 1 / 3:
            time.sleep(rng.uniform(0, 0.15))
            assert service.http.post(f"/v1/acquisitions/{id}/cancel").status_code == 200
        ended = service.wait(id, lambda status: status["state"] in ENDED)
        assert ended["state"] == "complete" or (cancelled and ended["state"] == "cancelled"), ended
        assert ended["frames"]["missing"] == 0 and not ended["faults"], ended
        tally[ended["state"]] += 1
    return tally


def logged_errors(service):
    return [record for record in service.records() if record["level"] != "info"]


def schemathesis(service, folder, examples):
    """Return its run. Most ids that it sends are those of a real acquisition and plan."""
    real = service.wait(service.start({"plan": PLAN, "reconstruction": QUICK})["id"])
    (folder / "schemathesis.toml").write_text(
        f"""
        [dictionaries.ids]
        values = ["{real["id"]}", "{real["plan"]}"]
        [parameters]
        "path.id" = {{dictionary = "ids", probability = 0.8}}
        [[operations]]
        include-method = "DELETE"
        parameters = {{"path.id" = "none"}}
        """
    )
    options = f"--checks not_a_server_error --max-examples {examples} --seed 1 --phases fuzzing"
    options += " --generation-database none --suppress-health-check all --request-timeout 120"
    options += " --exclude-path-regex /events$"  # its answer need never end
    command = [Path(sys.executable).with_name("st"), "run", OPENAPI, "--url", service.url]
    return subprocess.run([*command, *options.split()], cwd=folder, capture_output=True, text=True)
