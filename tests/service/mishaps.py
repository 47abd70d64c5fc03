"""Random rows of requests and faults against the real service, judged by the microscope's diary."""

import contextlib
import io
import random
import time
import uuid
from collections import Counter

import httpx
import numpy as np
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from sparse4d.client import Client, ServiceError
from tests.service.specimen import SHAPE, frames_at
from tests.services import ENDED, is_running, until

COUNTS = st.sampled_from([120, 40, 300])
RULES = [
    *("start", "start", "extend", "extend", "cancel", "cancel_in_vain", "lose_frames"),
    *("kill", "wait", "wait", "repeat_the_last_request", "run_dry", "spend_the_reserve"),
]
_CONFINED = {
    "region": [[(3, 2), (3, 50), (37, 50), (37, 2)]],
    "avoid": [[(10, 20), (10, 30), (25, 30), (25, 20)]],
}
_LEFT = np.zeros(SHAPE, bool)
_LEFT[3:38, 2:51], _LEFT[10:26, 20:31] = True, False
PLACES = [_CONFINED, {}, _CONFINED | {"own": True}]
_TOP = [[(0, 0), (0, 55), (29, 55), (29, 0)]]
EXTENSIONS = [{"steer": True}, {"steer": True, "region": _TOP}, {}, {"region": _TOP}]
_PATIENCE_S = 120


def run_mishaps(service, microscope, examples, steps):
    """Return how often each thing happened."""
    tally = Counter()
    # Real time does not repeat itself, so a failure is not shrunk.
    choice = settings(
        max_examples=examples,
        derandomize=True,
        deadline=None,
        database=None,
        stateful_step_count=steps,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    with Client(service.url, retry_s=_PATIENCE_S) as client:
        play_the_opening(Lab(service, client, microscope, tally))
        run_state_machine_as_test(lambda: Lab(service, client, microscope, tally), settings=choice)
    return tally


def play_the_opening(lab):
    """Whether a random row gets as far as steering depends on timing. This one always does."""
    lab.begin(count=120, seed=0)
    lab.spend_the_reserve()
    lab.ended(lab.newest)
    lab.lose_frames(count=2)
    for _ in range(2):
        lab.extend(count=20, wait=True)
    lab.ended(lab.newest)
    lab.run_dry()
    lab.start(count=40, repeats=1)
    lab.ended(lab.newest)
    lab.teardown()


def allowed_by(request):
    return _LEFT if "region" in request["plan"]["scan"] else np.ones(SHAPE, bool)


def offered(name):
    """Left to itself, Hypothesis spends its first rows on one or two rules, and a row is slow."""
    return precondition(lambda lab: name in lab.offer)


class Lab(RuleBasedStateMachine):
    def __init__(self, service, client, microscope, tally):
        super().__init__()
        self.service, self.client, self.microscope, self.tally = service, client, microscope, tally
        self.requests, self.last_post = {}, None
        self.rng, self.offers, self.offer = None, None, []
        self.budgets = {}
        """By id, the positions that the accepted requests have asked for."""
        self.unreserved = set()

    @property
    def newest(self):
        return list(self.requests)[-1]

    def post(self, path, body=None, key=None):
        """Return None if it is refused for now, as while the detector is busy."""
        headers = {"Idempotency-Key": key or uuid.uuid4().hex}
        try:
            return self.client.request("POST", path, json=body, headers=headers).json()
        except ServiceError as error:
            assert error.status == 409, error
            self.tally["requests refused"] += 1
            return None

    def expose(self, path, body):
        attempt = path, body, uuid.uuid4().hex
        if status := self.post(*attempt):
            self.last_post = attempt
        return status

    @initialize(count=COUNTS, seed=st.integers(0, 2**32))
    def begin(self, count, seed):
        # Hypothesis needs the same offers for the same seed, however often a start is refused.
        self.rng, self.offers = random.Random(seed), random.Random(seed)
        self.microscope.calls.clear()
        if column := self.microscope.column:
            column.by_hand(blanked=self.rng.random() < 0.5)
        until(lambda: self.start(count, 1) or self.requests, _PATIENCE_S)

    @offered("start")
    @rule(count=COUNTS, repeats=st.sampled_from([1, 1, 2]))
    def start(self, count, repeats):
        detector = self.rng.choice(self.microscope.detectors)
        where = dict(PLACES[self.tally["starts"] % len(PLACES)])
        if where.pop("own", False):  # every pass would play it again
            where["positions"], repeats = self.rng.sample(np.argwhere(_LEFT).tolist(), count), 1
        request = self.microscope.request(count, 4, detector, **where) | {"repeats": repeats}
        if count > 100 and repeats == 1 and "positions" not in where:
            request["plan"]["survey"] = 0.4
        if status := self.expose("/v1/acquisitions", request):
            self.budgets[status["id"]] = count * repeats
            self.requests[status["id"]] = request
            self.tally.update(["starts", *(f"starts with {name}" for name in where)])

    @offered("extend")
    @rule(count=st.sampled_from([60, 20]), wait=st.sampled_from([True, False]))
    def extend(self, count, wait):
        if wait:
            self.ended(self.newest)
        how = EXTENSIONS[self.tally["extensions"] % len(EXTENSIONS)]
        if status := self.expose(f"/v1/acquisitions/{self.newest}/extend", {"count": count} | how):
            self.budgets[self.newest] += count
            self.unreserved.add(self.newest)
            self.tally.update(["extensions", *(f"extensions with {name}" for name in how)])
            assert "region" not in how or all(row < 30 for row, _ in self.newest_list(status))

    @offered("spend_the_reserve")
    @rule()
    def spend_the_reserve(self):
        self.ended(self.newest)
        if self.expose(f"/v1/acquisitions/{self.newest}/extend", {"steer": True}):
            assert self.newest not in self.unreserved
            self.unreserved.add(self.newest)
            self.tally["reserves spent"] += 1

    @offered("repeat_the_last_request")
    @rule()
    def repeat_the_last_request(self):
        self.post(*self.last_post)
        self.tally["requests repeated"] += 1

    @offered("cancel")
    @rule(refusals=st.sampled_from([2, 0, 6]))
    def cancel(self, refusals):
        self.microscope.refusals = refusals
        assert self.post(f"/v1/acquisitions/{self.newest}/cancel")["ended_by"]
        self.unreserved.add(self.newest)
        self.tally["cancels"] += 1

    @offered("cancel_in_vain")
    @rule(fault=st.sampled_from(["jammed", "mute"]))
    def cancel_in_vain(self, fault):
        setattr(self.microscope, fault, True)
        self.cancel(0)
        until(lambda: not self.microscope.unblanked or self.is_alarmed(), _PATIENCE_S)
        self.tally["alarms"] += bool(self.microscope.unblanked)
        self.microscope.mend()

    @offered("lose_frames")
    @rule(count=st.integers(1, 5))
    def lose_frames(self, count):
        self.microscope.frames_to_lose = count

    @offered("run_dry")
    @rule()
    def run_dry(self):
        self.microscope.runs_dry = True

    @offered("kill")
    @rule(role=st.sampled_from(["driver", "api", "worker"]))
    def kill(self, role):
        if role == "driver":
            role += f" {self.requests[self.newest]['plan']['detector']}"
        victim = self.service.child(role)
        victim.kill()
        until(lambda: not is_running(victim))
        until(
            lambda: self.service.log.read_text().rfind(f"started the {role},") > self.last(victim)
        )
        self.tally[f"kills of the {role}"] += 1

    @offered("wait")
    @rule(seconds=st.sampled_from([0.05, 0.3]))
    def wait(self, seconds):
        time.sleep(seconds)

    @invariant()
    def offer_the_next_rules(self):
        self.offer = self.offers.sample(RULES, 2)

    @invariant()
    def no_position_is_exposed_twice(self):
        for id, request in self.requests.items():
            visited = self.microscope.visited(request)
            assert len(set(visited)) == len(visited) <= self.budgets[id]

    @invariant()
    def the_beam_stays_where_it_may_go(self):
        for request in self.requests.values():
            allowed = allowed_by(request)
            assert all(allowed[position] for position in self.microscope.visited(request))

    @invariant()
    def no_scan_starts_over_another_or_in_the_dark(self):
        assert not self.microscope.wrong_starts

    def teardown(self):
        self.microscope.mend()
        for id in self.requests:
            self.ended(id)
        until(lambda: not self.microscope.unblanked, _PATIENCE_S)
        if self.microscope.column and "load" in self.microscope.calls:
            until(lambda: self.microscope.column.blanked, _PATIENCE_S)
        self.service.wait_until_healthy()
        self.no_scan_starts_over_another_or_in_the_dark()
        self.no_position_is_exposed_twice()
        self.the_beam_stays_where_it_may_go()
        for id, request in self.requests.items():
            self.assert_accounted_for(id, self.microscope.visited(request))

    def assert_accounted_for(self, id, visited):
        status, stored = self.ended(id), []
        if status["frames"]["stored"]:
            positions, frames = self.service.frames(id, **{"pass": "all"})
            np.testing.assert_array_equal(frames, frames_at(positions))
            stored = list(map(tuple, positions.tolist()))
        assert set(stored) <= set(visited)
        area = allowed_by(self.requests[id]).sum()
        assert round(status["dose"]["visited_fraction"] * area) >= len(visited), status
        lost = len(visited) - len(stored)
        # One position is always under the beam at a stop, and the dose alone reports that one.
        told = status["frames"]["missing"] >= lost - 1 or "upper limit" in str(status["warnings"])
        assert told, (lost, status)
        if status["state"] == "complete" and lost:
            # Only after a stop, whose frames are not known to be missing. The extension is whole.
            assert not status["frames"]["missing"], status
            assert status["extensions"] and "have no frame" in status["reason"], (lost, status)
            assert set(self.newest_list(status)) <= set(stored), status
        self.tally.update({"positions exposed": len(visited), "frames stored": len(stored)})
        self.tally[f"ended {status['state']}"] += 1
        self.tally["ended by the generator"] += "ran dry" in status["reason"]

    def newest_list(self, status):
        path = f"/v1/acquisitions/{status['id']}/positions.npy"
        listed = self.client.request("GET", path, params={"first": status["first"]}).content
        return list(map(tuple, np.load(io.BytesIO(listed)).tolist()))

    def last(self, process):
        return self.service.log.read_text().rfind(f", pid {process.pid}")

    def status(self, id):
        return self.client.request("GET", f"/v1/acquisitions/{id}").json()

    def ended(self, id):
        return until(lambda: (status := self.status(id))["state"] in ENDED and status, _PATIENCE_S)

    def is_alarmed(self):
        with contextlib.suppress(httpx.TransportError):
            health = self.service.http.get("/health").text
            return "beam may be on" in health and any(
                self.status(id)["beam_may_be_on"] for id in self.requests
            )
