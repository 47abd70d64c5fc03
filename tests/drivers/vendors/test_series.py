"""How numbered frames become batches, and when a run is over."""

from dataclasses import replace

import numpy as np
import pytest

from sparse4d import Readout
from sparse4d._readout import pixel_grid
from sparse4d.drivers import DetectorError, Exposure, SilenceError, _series
from sparse4d.drivers._series import BadFrameError, EndOfSeries, Series

EXPOSURE = Exposure(np.zeros((6, 2), np.int32), (4, 5), 1, pixel_grid(Readout(), (1, 2)), 0.05, 0.3)
BAD = BadFrameError("damaged")


class Clock:
    """Moves only when it is told to, so that a busy machine changes nothing."""

    now_s = 0.0

    def monotonic(self):
        return self.now_s

    def sleep(self, seconds):
        self.now_s += seconds


CLOCK = Clock()


@pytest.fixture(autouse=True)
def _own_clock(monkeypatch):
    monkeypatch.setattr(_series, "time", CLOCK)


def deliver(events, into, *, hand_over=False, exposure=EXPOSURE, pause_s=0, **camera):
    events = iter(events)

    def receive():
        event = next(events, None)
        if isinstance(event, Exception):
            raise event
        CLOCK.sleep(0.005)
        return None if event is None else (event, np.full((1, 2), event))

    for batch in Series(exposure, hand_over=hand_over, **camera).batches(receive):
        for index, frame in enumerate(batch.frames, batch.first):
            assert frame.tolist() == [[index, index]]
            into.append(index)
        CLOCK.sleep(pause_s)
    return into


def test_lost_repeated_damaged_and_spare_frames_move_no_other():
    assert deliver([0, 2, 2, 9, -1, BAD, BAD, 4, BAD, 5], []) == [0, 2, 2, 4, 5]


@pytest.mark.parametrize(
    ("ending", "error", "words"),
    [
        ([], SilenceError, "after frame 2 of 6"),
        ([EndOfSeries()], DetectorError, "ended the series after frame 2 of 6"),
        ([BAD] * 3, DetectorError, "damaged"),
    ],
)
def test_frames_before_a_failure_are_delivered_first(ending, error, words):
    delivered = []
    with pytest.raises(error, match=words):
        deliver([0, 1, *ending], delivered)
    assert delivered == [0, 1]


def test_a_camera_that_repeats_one_frame_for_ever_counts_as_silent():
    with pytest.raises(SilenceError, match="after frame 1 of 6"):
        deliver(iter(lambda: 0, None), [])


def test_a_hand_over_waits_longer_for_its_first_frame_only():
    late = [None] * 20
    patient = replace(EXPOSURE, armed_s=60)
    assert deliver([*late, *range(6)], [], hand_over=True, exposure=patient) == [*range(6)]
    with pytest.raises(SilenceError, match=r"no frame came within 0\.05 s"):
        deliver([*late, *range(6)], [], exposure=patient)
    with pytest.raises(SilenceError, match="after frame 1 of 6"):
        deliver([0, *late, *range(1, 6)], [], hand_over=True, exposure=patient)
    with pytest.raises(SilenceError, match=r"no frame came within 0\.3 s"):
        deliver([], [], hand_over=True)


def test_a_camera_may_hold_frames_back_for_its_stated_delay():
    late = [None] * 20
    assert deliver([*late, 0, *late, 5], [], delay_s=0.1) == [0, 5]


def test_the_cameras_count_of_dropped_frames_explains_an_early_end_and_a_gap(caplog):
    with pytest.raises(DetectorError, match="frame 3 of 6; it took every frame but dropped 4"):
        deliver([0, 2, EndOfSeries()], [], dropped=lambda: 4)
    deliver([0, 1, 2, 5], [], dropped=lambda: 2)
    assert "the camera dropped 2 frames" in caplog.text


def test_a_slow_consumer_is_not_taken_for_a_silent_camera():
    exposure = replace(EXPOSURE, silence_s=0.3)
    assert deliver([0, None, 5], [], exposure=exposure, pause_s=0.4) == [0, 5]
