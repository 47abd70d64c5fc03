"""The order in which the beam and the detector start and stop."""

import threading
import time

import numpy as np
import pytest

from sparse4d import Readout
from sparse4d._readout import pixel_grid
from sparse4d.drivers import Batch, DetectorError, DetectorInfo, Exposure, HandOver, Instrument
from tests.services import until

EXPOSURE = Exposure(np.zeros((3, 2), np.int32), (4, 5), 60_000, pixel_grid(Readout(), (2, 3)), 1)
STOPS = ["beam.stop", "camera.stop"]


class Recorder:
    """Both a detector and a scan generator, which notes each call and runs a hook in it."""

    def __init__(self, name, calls, hooks):
        self._name, self._calls, self._hooks = name, calls, hooks

    def __getattr__(self, method):
        def call(*_):
            self._calls.append(step := f"{self._name}.{method}")
            self._hooks.get(step, lambda: None)()
            return DetectorInfo(sensor=(2, 3))

        return call

    def frames(self):
        try:
            for index in range(3):
                self.frame()
                yield Batch(index, np.full((1, 2, 3), index))
        finally:
            self.close()


@pytest.fixture
def calls():
    return []


@pytest.fixture
def hooks():
    return {}


@pytest.fixture
def instrument(calls, hooks):
    return Instrument(Recorder("camera", calls, hooks), Recorder("beam", calls, hooks))


def raising(error):
    def hook():
        raise error

    return hook


def test_the_beam_starts_after_arming_and_stops_before_the_camera(instrument, calls):
    batches = list(instrument.run(EXPOSURE, lambda: calls.append("armed")))
    assert [batch.first for batch in batches] == [0, 1, 2]
    assert calls[:4] == ["beam.load", "camera.arm", "armed", "beam.start"]
    assert calls[-2:] == STOPS
    assert instrument.exposed == 3


@pytest.mark.parametrize("error", [DetectorError("refused"), KeyError(1), KeyboardInterrupt()])
@pytest.mark.parametrize("step", ["beam.load", "camera.arm", "beam.start", "camera.frame"])
def test_the_beam_is_stopped_whichever_step_fails(instrument, calls, hooks, step, error):
    hooks[step] = raising(error)
    with pytest.raises(type(error)):
        list(instrument.run(EXPOSURE))
    assert calls[-2:] == STOPS
    assert ("beam.start" in calls) == (step in ("beam.start", "camera.frame"))
    hooks.clear()
    assert len(list(instrument.run(EXPOSURE))) == 3


def test_frames_of_a_start_that_failed_are_still_delivered(instrument, hooks):
    hooks["beam.start"] = raising(DetectorError("no answer"))
    run = instrument.run(EXPOSURE)
    assert [next(run).first for _ in range(3)] == [0, 1, 2]
    with pytest.raises(DetectorError, match="no answer"):
        next(run)


def test_leaving_early_stops_the_beam_before_the_camera_is_let_go(instrument, calls):
    run = instrument.run(EXPOSURE)
    next(run)
    run.close()
    assert calls[-3:] == [*STOPS, "camera.close"]
    assert instrument.exposed == 1


def test_a_stop_during_arming_keeps_the_beam_off(instrument, calls, hooks):
    def stop_from_another_thread():
        stopper = threading.Thread(target=instrument.stop)
        stopper.start()
        stopper.join()

    hooks["camera.arm"] = stop_from_another_thread
    list(instrument.run(EXPOSURE, lambda: calls.append("armed")))
    assert calls[:4] == ["beam.load", "camera.arm", *STOPS]
    assert not {"armed", "beam.start"} & set(calls)


def test_a_stop_before_the_run_holds_until_reset(instrument, calls):
    instrument.stop()
    assert list(instrument.run(EXPOSURE)) == calls == []
    instrument.reset()
    assert len(list(instrument.run(EXPOSURE))) == 3


def test_a_beam_that_cannot_be_stopped_is_reported_and_counts_as_exposing(instrument, calls, hooks):
    hooks["beam.stop"] = raising(OSError("unplugged"))
    run = instrument.run(EXPOSURE)
    next(run)
    with pytest.raises(DetectorError, match=r"unplugged.*blank the beam by hand"):
        run.close()
    assert "camera.stop" in calls
    assert instrument.exposed == 3
    hooks.clear()


def test_a_run_is_disturbed_neither_by_describing_nor_by_another_run(instrument, calls):
    described = instrument.describe()
    run = instrument.run(EXPOSURE)
    next(run)
    calls.clear()
    assert instrument.describe() == described
    with pytest.raises(DetectorError, match="middle of a run"):
        next(instrument.run(EXPOSURE))
    assert calls == []
    assert [batch.first for batch in run] == [1, 2]


def test_after_a_hand_over_the_whole_list_counts_as_exposed(calls, hooks):
    instrument = Instrument(Recorder("camera", calls, hooks), HandOver())
    assert instrument.describe().hand_over
    run = instrument.run(EXPOSURE)
    next(run)
    run.close()
    assert instrument.exposed == 3


def refusing(times):
    left = iter(range(times))

    def hook():
        if next(left, None) is not None:
            raise OSError("busy")

    return hook


def test_a_refused_stop_is_repeated_and_only_then_is_the_camera_stopped(instrument, calls, hooks):
    run = instrument.run(EXPOSURE)
    next(run)
    calls.clear()
    hooks["beam.stop"] = refusing(3)
    instrument.stop()
    until(lambda: "camera.stop" in calls)
    assert calls == ["beam.stop"] * 3 + STOPS
    assert instrument.stop_problem is None


def test_while_the_beam_will_not_stop_its_frames_are_taken_and_nothing_starts(
    instrument, calls, hooks
):
    run = instrument.run(EXPOSURE)
    next(run)
    hooks["beam.stop"] = raising(OSError("unplugged"))
    instrument.stop()
    assert until(lambda: instrument.stop_problem) == "unplugged"
    assert "camera.stop" not in calls
    assert [next(run).first, next(run).first] == [1, 2]
    with pytest.raises(DetectorError, match="unplugged"):
        next(run)
    instrument.reset()
    with pytest.raises(DetectorError, match="unplugged"):
        next(instrument.run(EXPOSURE))
    assert calls.count("beam.load") == 1
    hooks.clear()
    until(lambda: instrument.stop_problem is None)
    assert len(list(instrument.run(EXPOSURE))) == 3


def test_a_stop_that_hangs_is_overtaken_by_another(instrument, hooks):
    never = threading.Event()
    hooks["beam.stop"] = never.wait
    run = instrument.run(EXPOSURE)
    next(run)
    instrument.stop()
    assert until(lambda: instrument.stop_problem) == "the scan generator does not answer"
    hooks.clear()
    until(lambda: instrument.stop_problem is None)
    run.close()
    assert instrument.exposed == 1
    never.set()


def test_a_start_that_hangs_neither_blocks_the_stop_nor_outlives_it(instrument, calls, hooks):
    answered = threading.Event()
    hooks["beam.start"] = answered.wait
    runner = threading.Thread(target=lambda: next(instrument.run(EXPOSURE)))
    runner.start()
    until(lambda: "beam.start" in calls)
    instrument.stop()
    until(lambda: "beam.stop" in calls)
    assert "not answered the start" in instrument.stop_problem
    assert (instrument.exposed, "camera.stop" in calls) == (3, False)
    calls.clear()
    answered.set()
    runner.join()
    assert next(call for call in calls if call.endswith("stop")) == "beam.stop"
    assert instrument.stop_problem is None


def test_a_generator_that_is_only_slow_to_stop_fails_no_run(instrument, hooks):
    hooks["beam.stop"] = lambda: time.sleep(2.8)
    assert len(list(instrument.run(EXPOSURE))) == 3


def test_the_beam_is_blanked_before_the_last_frame_is_handed_on(instrument, calls):
    run = instrument.run(EXPOSURE)
    assert [next(run).first for _ in range(3)] == [0, 1, 2]
    until(lambda: "beam.stop" in calls)


def test_a_blanking_that_is_not_insisted_on_leaves_the_instrument_usable(instrument, hooks):
    hooks["beam.stop"] = raising(OSError("nothing is loaded"))
    assert not instrument.blank(insist=False)
    hooks.clear()
    assert instrument.stop_problem is None
    assert len(list(instrument.run(EXPOSURE))) == 3
