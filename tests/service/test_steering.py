"""Steered and confined extensions, and a survey with its reserve."""

import numpy as np
import pytest

from sparse4d.client import Client, ServiceError
from tests.service.specimen import OPTICS, QUICK, SENSOR, SHAPE, frames_at, paced, replay_flags
from tests.services import running_service

GRID = SHAPE[0] * SHAPE[1]
SURVEY = {"scan": {"ratio": 300 / GRID}, "survey": 1 / 3}
CORNER = [[(0, 0), (0, 19), (19, 19), (19, 0)]]


@pytest.fixture
def client(replaying):
    with Client(replaying.url) as client:
        yield client


def refusal(call, *arguments, **named):
    with pytest.raises(ServiceError) as caught:
        call(*arguments, **named)
    return caught.value


def test_one_call_surveys_and_steers_for_the_dose_of_the_estimate(replaying, client):
    estimate = client.plan(SURVEY).estimate
    assert (estimate.frames, estimate.survey_frames) == (300, 100)
    acquisition = client.acquire(SURVEY, reconstruction=QUICK)
    assert (acquisition.status.frames.planned, acquisition.status.reserved) == (100, 200)
    seen = list(acquisition.follow())
    ended = seen[-1]
    assert [status.state for status in seen].count("complete") == 1
    assert (ended.frames_used, ended.first, ended.reserved) == (300, 100, 0)
    assert ended.dose.fluence_e_nm2 == pytest.approx(estimate.fluence_e_nm2)
    assert 0.999 * estimate.unblanked_fluence_e_nm2 < ended.dose.peak_fluence_e_nm2
    assert ended.dose.peak_fluence_e_nm2 < estimate.peak_fluence_e_nm2
    positions, frames = replaying.frames(ended.id)
    assert len(set(map(tuple, positions))) == 300
    np.testing.assert_array_equal(frames, frames_at(positions))
    assert "no positions are reserved" in str(refusal(acquisition.steer))


def test_your_own_loop_plays_both_lists_and_the_second_finds_the_particle(client):
    def play():
        positions = acquisition.positions()
        in_vacuum = (positions >= 20).any(axis=1, keepdims=True)
        with acquisition.sender() as sender:
            sender.send(frames_at(np.where(in_vacuum, 0, positions)))
        return 1 - in_vacuum.mean()

    plan = {"detector": "external", "sensor": SENSOR, "optics": OPTICS, "survey": 0.4}
    plan["scan"] = {"shape": SHAPE, "ratio": 0.15}
    acquisition = client.acquire(plan, reconstruction=QUICK)
    surveyed = play()
    acquisition.steer()
    assert play() > 2 * surveyed
    assert acquisition.wait().frames_used == round(0.15 * GRID)


@pytest.mark.parametrize("during", [True, False])
def test_a_cancel_forfeits_the_reserve(client, during):
    plan = paced(30) | {"survey": 0.5} if during else SURVEY
    starter = client.acquire(plan, reconstruction=QUICK)
    onlooker = client.acquisition(starter.id)
    if not during:
        assert (onlooker.wait().reserved, onlooker.status.extensions) == (200, 0)
    onlooker.cancel()
    ended = starter.wait()
    assert (ended.state, ended.reserved, ended.extensions) == ("cancelled", 0, 0)
    assert refusal(starter.steer).status == 409


def test_a_confined_extension_counts_its_ratio_and_its_budget_in_its_region(client):
    plan = {"scan": {"ratio": 0.05, "order": "progressive", "avoid": [[(0, 0), (0, 9), (9, 0)]]}}
    acquisition = client.acquire(plan, reconstruction=QUICK)
    even = acquisition.wait().dose.unblanked_fluence_e_nm2
    acquisition.extend(ratio=0.2, region=CORNER)
    added = acquisition.positions()
    assert len(added) == round(0.2 * (400 - 55))
    assert added.max() <= 19 and added.sum(axis=1).min() > 9
    assert acquisition.wait().dose.peak_fluence_e_nm2 == pytest.approx(5 * even, rel=0.15)

    acquisition.extend(count=200, region=CORNER, steer=True, stop={"fluence_e_nm2": 8 * even})
    ended = acquisition.wait()
    assert ended.ended_by == "fluence"
    assert 7.5 * even < ended.dose.peak_fluence_e_nm2 <= 8 * even
    assert (
        "region" in refusal(acquisition.extend, count=1, region=[[(0, 0), (0, 3), (3, 0)]]).fields
    )


@pytest.mark.parametrize(
    ("scan", "more", "cause"),
    [
        ({"ratio": 0.01}, {}, "it needs 32"),
        ({"pattern": "line-hop"}, {}, "the pattern line-hop"),
        ({"positions": [(1, 1)]}, {}, "your own positions"),
        ({}, {"repeats": 2}, "cannot have repeats"),
        ({"order": "progressive"}, {"stop": {"seconds": 1}}, "cannot have a stop rule"),
    ],
)
def test_a_survey_that_could_not_steer_is_refused(client, scan, more, cause):
    error = refusal(client.acquire, {"scan": scan, "survey": 0.5}, **more)
    assert cause in error.fields["plan.survey"]


def test_the_limit_holds_where_positions_gather_and_a_restart_keeps_reserve_and_list(
    tmp_path, client
):
    estimate = client.plan(SURVEY).estimate
    config = f"[limits]\nfluence_e_nm2 = {1.01 * estimate.peak_fluence_e_nm2}\n"
    flags = replay_flags(tmp_path)
    with running_service(tmp_path, config, flags) as service, Client(service.url) as limited:
        larger = SURVEY | {"scan": {"ratio": 400 / GRID}}
        assert "where positions gather" in str(refusal(limited.acquire, larger))
        acquisition = limited.acquisition(limited.acquire(SURVEY, reconstruction=QUICK).id)
        acquisition.wait()
        too_close = refusal(acquisition.extend, count=200, region=CORNER)
        assert "where positions gather" in too_close.fields["count"]
        service.child("worker").kill()
        acquisition.steer()
        listed = acquisition.positions()
        service.child("worker").kill()
        acquisition.wait()
        np.testing.assert_array_equal(acquisition.positions(), listed)
        assert (len(listed), acquisition.status.reserved) == (200, 0)
