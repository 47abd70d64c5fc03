"""The long trials: python -m benchmarks.reliability {kills,soak,series,schemathesis} [COUNT]"""

import argparse
import random
import tempfile
import time
from pathlib import Path

from tests.service import trials
from tests.service.specimen import LIMITS, PLAN, QUICK, replay_flags
from tests.services import running_service


def kills(service, count):
    rounds = [[trials.ROLES[number % 3]] for number in range(count)]
    random.Random(0).shuffle(rounds)
    for fact, number in sorted(trials.kill_trial(service, rounds, seed=0).items()):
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


TRIALS = {"kills": (kills, 200), "soak": (soak, 500), "series": (series, 1000)}
TRIALS["schemathesis"] = (schemathesis, 200)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trial", choices=TRIALS)
    parser.add_argument("count", type=int, nargs="?")
    arguments = parser.parse_args()
    trial, count = TRIALS[arguments.trial]
    with (
        tempfile.TemporaryDirectory() as folder,
        running_service(folder, LIMITS, replay_flags(Path(folder))) as running,
    ):
        began = time.monotonic()
        trial(running, arguments.count or count)
        print(f"took {time.monotonic() - began:.0f} s")
