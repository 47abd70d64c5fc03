from contextlib import contextmanager, suppress
from functools import partial

import numpy as np
import pytest

from sparse4d.drivers import Batch, DetectorError, conformance, open_instrument
from tests.drivers.vendors.bench import pattern
from tests.drivers.vendors.de_stand_in import direct_electron
from tests.drivers.vendors.dectris_stand_in import dectris
from tests.drivers.vendors.merlin_stand_in import merlin

RIGS = {
    "dectris-v1": partial(dectris, stream="v1"),
    "dectris-v2-internal-trigger": partial(dectris, stream="v2", trigger="ints"),
    "merlin": merlin,
    "direct-electron": direct_electron,
}
SCAN = conformance.SCAN_SHAPE
CUBE = np.array([pattern(at, (8, 10)) for at in np.ndindex(SCAN)], "<u2").reshape(*SCAN, 8, 10)


class Replay:
    def __init__(self, path, fault):
        faults = {"fault": fault.kind, "fault_frame": fault.frame} if fault else {}
        self.instrument = open_instrument("simulated", {"replay": path} | faults)

    def expected(self, exposure):
        return CUBE[tuple(exposure.positions.T)][:, exposure.grid.rows.starts]

    def play(self, exposure):
        pass

    def is_active(self):
        return False  # a replay has no life of its own: it exposes only while it is read


@pytest.fixture
def replay(tmp_path):
    np.save(tmp_path / "cube.npy", CUBE)
    return contextmanager(lambda fault: (yield Replay(tmp_path / "cube.npy", fault)))


@pytest.mark.parametrize("check", conformance.CHECKS)
@pytest.mark.parametrize("driver", RIGS)
def test_the_driver_conforms(driver, check):
    check(RIGS[driver])


def counts_arrivals(detector):
    def frames(frames=detector.frames):
        count = 0
        for batch in frames():
            yield Batch(count, batch.frames)
            count += len(batch.frames)

    detector.frames = frames


def hides_failures(detector):
    def frames(frames=detector.frames):
        with suppress(DetectorError):
            yield from frames()

    detector.frames = frames


def ignores_a_stop(detector):
    detector.stop = lambda: None


def keeps_its_first_list(detector):
    lists, arm = [], detector.arm
    detector.arm = lambda exposure: (lists.append(exposure), arm(lists[0]))


@pytest.mark.parametrize(
    ("flaw", "check", "words"),
    [
        (counts_arrivals, conformance.a_lost_frame_shifts_no_other, "frame 5 is not the one"),
        (hides_failures, conformance.a_dropped_connection_ends_the_run, "without a DetectorError"),
        (hides_failures, conformance.a_silent_camera_ends_the_run, "without a DetectorError"),
        (ignores_a_stop, conformance.a_cancel_stops_the_run, "went on to its end"),
        (keeps_its_first_list, conformance.no_stale_frame_follows_a_cancel, "frame 0 is not"),
        (keeps_its_first_list, conformance.frames_come_in_plan_order, "frame 0 is not"),
    ],
)
def test_a_flawed_driver_fails(replay, flaw, check, words):
    @contextmanager
    def flawed(fault):
        with replay(fault) as rig:
            flaw(rig.instrument._detector)
            yield rig

    with pytest.raises(AssertionError, match=words):
        check(flawed)


def test_a_camera_that_is_left_armed_fails():
    @contextmanager
    def never_disarms(fault):
        with merlin(fault) as camera:
            camera.refused = {"STOPACQUISITION"}
            yield camera

    with pytest.raises(AssertionError, match="left running"):
        conformance.leaving_early_stops_the_run(never_disarms)
