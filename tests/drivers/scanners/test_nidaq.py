"""The NI generator, through NI's own client, against the stand-in card."""

import threading
from contextlib import closing, contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

from sparse4d import InputError
from sparse4d.drivers import DetectorError, scanner_conformance
from sparse4d.drivers._instrument import equip
from sparse4d.drivers._nidaq import DRIVER, generator
from sparse4d.drivers._registry import open_scanner
from sparse4d.drivers.conformance import SCAN_SHAPE
from tests.drivers.scanners.ni_stand_in import BLANKER, CAMERA_CLOCK, ni_card, position_at
from tests.drivers.scanners.wired import frames_at, wired_merlin
from tests.drivers.vendors.bench import collect, exposure_for
from tests.services import until

PARKED = (3.0, -1.0)
CLOCKS = pytest.mark.parametrize("clock", [{}, CAMERA_CLOCK], ids=["generator", "camera"])


@CLOCKS
@pytest.mark.parametrize("check", scanner_conformance.CHECKS)
def test_conformance(check, clock):
    @contextmanager
    def open_rig(fails_after):
        camera = SimpleNamespace(stopped=threading.Event())

        def play(exposure):
            def run(stopped):
                for _ in exposure.positions:
                    if stopped.wait(exposure.dwell_ms / 1e3) or not card.edge():
                        return

            camera.stopped.set()
            camera.stopped = threading.Event()
            if clock:
                threading.Thread(target=run, args=(camera.stopped,), daemon=True).start()

        with ni_card(**clock) as card:
            card.runs_dry_after = fails_after
            yield SimpleNamespace(
                driver=DRIVER,
                options=DRIVER.options(**card.table),
                visited=lambda: [position_at(volts, SCAN_SHAPE) for volts in card.dwelt[:]],
                is_blanked=lambda: card.blanked,
                play=play,
            )

    check(open_rig)


@contextmanager
def paired(**options):
    trigger = "internal" if options.get("clock") == "camera" else "rising"
    with ni_card(**options) as card, wired_merlin(card, trigger=trigger) as camera:
        equip(camera.instrument, open_scanner("ni", "nidaq", card.table), None)
        yield card, camera, camera.instrument


def assert_safe(card):
    assert (card.port, card.volts, card.tasks) == (1 << BLANKER, PARKED, {})
    assert all(port >> BLANKER & 1 for *volts, port in card.trace if tuple(volts) == PARKED)


def failure(instrument, exposure, meanwhile=lambda: None):
    """Return the reason, and the frames that came."""
    frames = []
    with pytest.raises(DetectorError) as raised, closing(instrument.run(exposure)) as run:
        for batch in run:
            frames.extend(batch.frames)
            meanwhile()
    return str(raised.value), np.array(frames)


@CLOCKS
def test_frames_come_from_where_the_waveform_points(clock):
    with paired(**clock) as (card, _, instrument):
        exposure = exposure_for(instrument, 20)
        np.testing.assert_array_equal(collect(instrument, exposure), frames_at(exposure.positions))
        assert_safe(card)
        described = instrument.describe()
    assert (described.hand_over, described.scanner.settle_ms) == (False, 0 if clock else 1)


def test_a_list_longer_than_the_buffer_is_streamed(monkeypatch):
    monkeypatch.setattr(generator, "_FEWEST_SAMPLES", 1)
    with ni_card(settle_us=5000) as card, wired_merlin(card) as camera:
        # The buffer holds 3.2 s, and the list lasts 4.
        exposure = exposure_for(camera.instrument, 200, dwell_ms=15)
        playing = DRIVER.open(DRIVER.options(**card.table))
        playing.load(exposure)
        playing.start()
        until(lambda: not card.tasks)
    visited = [list(position_at(volts, SCAN_SHAPE)) for volts in card.dwelt]
    assert visited == exposure.positions.tolist()
    assert card.most_buffered <= 640 < len(card.trace)
    assert_safe(card)


@CLOCKS
def test_a_cancel_blanks_and_parks_and_no_frame_is_of_a_blanked_beam(clock):
    with paired(**clock) as (card, _, instrument):
        exposure, frames = exposure_for(instrument, 2000), []
        for batch in instrument.run(exposure):
            frames.extend(batch.frames)
            instrument.stop()
        assert_safe(card)
    np.testing.assert_array_equal(frames, frames_at(exposure.positions[: len(frames)]))
    assert len(frames) <= len(card.dwelt) <= instrument.exposed < 2000


def test_an_underflow_ends_the_run_with_its_reason_and_the_next_run_is_sound():
    with paired() as (card, _, instrument):
        card.runs_dry_after, exposure = 6, exposure_for(instrument, 200)
        reason, frames = failure(instrument, exposure)
        assert "ran out of samples (an underflow)" in reason and "-200290" in reason
        np.testing.assert_array_equal(frames, frames_at(exposure.positions[:6]))
        assert_safe(card)
        assert len(collect(instrument, exposure_for(instrument))) == 4


@pytest.mark.parametrize(
    ("edges", "words"),
    [
        ({3: 2}, "counted at least 13 clock edges for 12 positions"),
        ({3: 0}, "took 12 frames while the generator played 11 positions"),
        (dict.fromkeys(range(12), 0), "played 0 positions, so the images cannot be trusted"),
    ],
)
def test_a_camera_clock_that_is_out_of_step_fails_the_run(edges, words, monkeypatch):
    monkeypatch.setattr(generator, "_LAST_FRAME_S", 30)
    with paired(**CAMERA_CLOCK) as (card, camera, instrument):
        camera.edges = edges
        assert words in failure(instrument, exposure_for(instrument, 12))[0]
        assert_safe(card)


def test_a_camera_clock_that_stops_does_not_leave_the_beam_standing(monkeypatch):
    monkeypatch.setattr(generator, "_CLOCK_PAUSE_S", 0.3)
    with paired(**CAMERA_CLOCK) as (card, camera, instrument):
        camera.edges = dict.fromkeys(range(1, 4000), 0)
        reason, _ = failure(instrument, exposure_for(instrument, 4000))
        assert "clock stopped after 1 of 4000 edges" in reason
        assert_safe(card)


def test_the_watchdog_blanks_when_the_driver_is_cut_off_and_the_run_says_so():
    once = [True]

    def cut_off_until_blanked():
        if once and once.pop():
            card.answering.clear()
            until(lambda: card.expired and card.blanked)
            card.answering.set()

    with paired(watchdog_s=1, timeout_s=60) as (card, _, instrument):
        exposure = exposure_for(instrument, 4000)
        reason, frames = failure(instrument, exposure, cut_off_until_blanked)
        assert "watchdog blanked the beam" in reason
        np.testing.assert_array_equal(frames, frames_at(exposure.positions[: len(frames)]))
        assert_safe(card)
        assert not card.expired


def test_a_stop_that_cannot_blank_raises_and_leaves_the_watchdog_to_do_it():
    with ni_card(watchdog_s=1) as card, wired_merlin(card) as camera:
        playing = DRIVER.open(DRIVER.options(**card.table))
        playing.load(exposure_for(camera.instrument, 2000))
        playing.start()
        until(lambda: card.dwelt)
        card.refusals["WriteDigitalScalarU32"] = -50103
        with pytest.raises(DetectorError, match="another program holds"):
            playing.stop()
        until(lambda: card.expired and card.blanked)
        card.refusals.clear()
        DRIVER.open(DRIVER.options(**card.table)).stop()
        assert_safe(card)


def test_a_server_that_stalls_does_not_hold_a_stop_for_ever():
    with ni_card(timeout_s=0.1) as card:
        card.answering.clear()
        with pytest.raises(DetectorError, match=r"server at 127.0.0.1:\d+ does not answer"):
            DRIVER.open(DRIVER.options(**card.table)).stop()


@pytest.mark.parametrize(
    ("trouble", "words"),
    [
        ({"refusals": {"CfgWatchdogDOExpirStates": -200662}}, "set watchdog_s = 0"),
        ({"rate_hz": 1100}, "would keep 1100 samples a second instead of 1000"),
    ],
)
def test_a_card_that_cannot_play_the_list_exposes_nothing(trouble, words):
    with paired() as (card, camera, instrument):
        vars(card).update(trouble)
        assert words in failure(instrument, exposure_for(instrument))[0]
        assert not card.dwelt and "CMD,STARTACQUISITION" not in camera.requests
        assert_safe(card)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"device": "Dev2"}, "Dev2: there is no such card"),
        ({"blanker_line": 9}, "has no Dev1/port0/line9"),
        ({"x_volts": [-6, 6]}, "gives -5 to 5 V"),
    ],
)
def test_describing_finds_wrong_wiring_and_only_reads(options, words):
    with ni_card(**options) as card, pytest.raises(DetectorError, match=words):
        open_scanner("ni", "nidaq", card.table).describe()
    assert all(call.startswith("Get") for call in card.calls)


@pytest.mark.parametrize(
    ("clock", "trigger", "words"),
    [({}, "internal", "each keep their own time"), (CAMERA_CLOCK, "rising", "each wait for")],
)
def test_there_must_be_exactly_one_clock(clock, trigger, words):
    with ni_card(**clock) as card, wired_merlin(card, trigger=trigger) as camera:
        equip(camera.instrument, open_scanner("ni", "nidaq", card.table), None)
        with pytest.raises(InputError, match=words):
            camera.instrument.describe()
