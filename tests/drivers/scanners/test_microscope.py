import threading
from types import SimpleNamespace

import numpy as np
import pytest
from temscript import NullMicroscope

from sparse4d._readout import recorded_grid
from sparse4d.drivers import (
    Batch,
    DetectorError,
    Exposure,
    HandOver,
    Instrument,
    ScannerInfo,
    _beam,
)
from sparse4d.drivers._instrument import equip
from sparse4d.drivers._microscope import Microscope, MicroscopeOptions
from tests.drivers.scanners.column import temscript_server
from tests.drivers.vendors.bench import HOST, closed_port
from tests.services import until

EXPOSURE = Exposure(np.zeros((3, 2), np.int32), (1, 1), 1, recorded_grid((1, 1)), 1)


def microscope(table):
    return Microscope(MicroscopeOptions(**table))


def test_the_null_microscope_is_read_in_our_units_and_left_as_it_was():
    with temscript_server(NullMicroscope) as column:
        before = column.get_state()
        reading = microscope(column.table).read()
        assert column.get_state() == before
        column.set_projection_mode("DIFFRACTION")
        column.set_stem_rotation(np.pi / 2)
        column._voltage = 0.0
        later = microscope(column.table).read()
    assert (reading.voltage_kv, reading.blanked, later.voltage_kv) == (200, False, None)
    assert reading.source == f"temscript at {HOST}:{column.table['port']}"
    assert reading.settings["convergence_angle_mrad"] == 10
    assert "indicated_camera_length_mm" not in reading.settings
    assert later.settings["indicated_camera_length_mm"] == 1000
    assert later.settings["stem_rotation_deg"] == 90


def test_what_a_column_does_not_offer_is_left_out():
    with temscript_server() as column:
        column.get_probe_defocus = lambda: 1 / 0
        column.get_stem_magnification = lambda: float("nan")
        settings = microscope(column.table).read().settings
    assert "stem_rotation_deg" in settings
    assert not settings.keys() & {"probe_defocus_nm", "stem_magnification"}


def test_a_blank_is_read_back_and_works_after_a_timeout():
    with temscript_server(timeout_s=1.5) as column:
        blanker, column.silent = microscope(column.table), True
        with pytest.raises(DetectorError, match=r"does not answer as it should \(timed out"):
            blanker.blank()
        column.silent, column.deaf = False, True
        with pytest.raises(DetectorError, match="did not blank"):
            blanker.blank()
        column.deaf = False
        blanker.blank()
    assert column.blanked


@pytest.fixture
def bench(monkeypatch):
    """An instrument whose parts note each call. `hooks` run in their place."""
    monkeypatch.setattr(_beam, "_TURN_S", 30)
    calls, hooks = [], {}

    def part(title, *methods, **more):
        def noting(name):
            return lambda *_: (calls.append(name), hooks.get(name, lambda: None)())[1]

        return SimpleNamespace(**{name: noting(f"{title}.{name}") for name in methods}, **more)

    def build(*, hand_over=False, table=None):
        frames = [Batch(index, np.zeros((1, 1, 1))) for index in range(3)]
        camera = part("camera", "arm", "stop", frames=lambda: iter(frames))
        scanner = _beam.Scanner(part("scan", "load", "start", "stop"), ScannerInfo)
        instrument, blanker = Instrument(camera, HandOver()), microscope(table or column.table)
        equip(instrument, None if hand_over else scanner, blanker)
        return instrument, blanker

    with temscript_server() as column:
        column.on_order = lambda blanked: calls.append("blank" if blanked else "unblank")
        yield SimpleNamespace(build=build, calls=calls, hooks=hooks, column=column)


def test_the_beam_is_unblanked_last_and_blanked_after_each_pass(bench):
    instrument, blanker = bench.build()
    bench.column.by_hand(blanked=True)
    blanker.may_unblank = True
    for _ in range(2):
        bench.calls.clear()
        assert len(list(instrument.run(EXPOSURE))) == 3
        started = ["scan.stop", "scan.load", "camera.arm", "unblank", "scan.start"]
        assert bench.calls[:7] == [*started, "scan.stop", "blank"]
        assert bench.column.blanked and bench.calls.count("blank") == 1


def test_a_paired_generator_is_stopped_although_the_cameras_own_does_not_answer():
    stops = []
    own, paired = SimpleNamespace(stop=lambda: 1 / 0), SimpleNamespace(stop=lambda: stops.append(1))
    beam = _beam.Beam(own, _beam.Scanner(paired, ScannerInfo))
    with pytest.raises(ZeroDivisionError):
        beam.stop(lambda: None)
    assert stops


@pytest.mark.parametrize("when", ["before", "camera.arm", "scan.start"])
def test_a_blank_that_no_plan_has_announced_is_never_undone(bench, when):
    instrument, _ = bench.build()
    bench.column.by_hand(blanked=when == "before")
    bench.hooks[when] = lambda: bench.column.by_hand(blanked=True)
    if when == "scan.start":  # in mid-pass, so the next one must not begin
        list(instrument.run(EXPOSURE))
        bench.calls.clear()
    with pytest.raises(DetectorError, match="somebody has blanked the beam"):
        list(instrument.run(EXPOSURE))
    assert not {"unblank", "scan.start"} & set(bench.calls)


def test_a_hand_over_is_never_unblanked_and_its_camera_stops_before_the_blank(bench):
    instrument, blanker = bench.build(hand_over=True)
    bench.column.by_hand(blanked=True)
    blanker.may_unblank = True
    next(run := instrument.run(EXPOSURE))
    bench.column.by_hand(blanked=False)
    assert instrument.may_be_exposing
    instrument.stop()
    run.close()
    assert bench.calls[:3] == ["camera.arm", "camera.stop", "blank"]
    assert (bench.column.blanked, instrument.may_be_exposing) == (True, False)


@pytest.mark.parametrize("hangs", [False, True])
def test_the_microscope_blanks_although_the_generator_does_not_stop(bench, hangs, monkeypatch):
    instrument, _ = bench.build()
    next(run := instrument.run(EXPOSURE))
    mended = threading.Event()
    monkeypatch.setattr(_beam, "_TURN_S", 0.05 if hangs else 30)
    bench.hooks["scan.stop"] = mended.wait if hangs else lambda: mended.is_set() or 1 / 0
    instrument.stop()
    until(lambda: bench.column.blanked and instrument.stop_problem)
    assert hangs or bench.calls.index("camera.stop") < bench.calls.index("blank")
    mended.set()
    until(lambda: not instrument.stop_problem)
    run.close()


@pytest.mark.parametrize("failing", ["scan.load", "camera.arm", "scan.start"])
def test_a_run_that_fails_blanks_too(bench, failing):
    bench.hooks[failing] = lambda: 1 / 0
    with pytest.raises(Exception, match="division by zero"):
        list(bench.build()[0].run(EXPOSURE))
    assert bench.column.blanked


def test_a_microscope_that_does_not_answer_is_a_refusal_and_no_alarm(bench):
    with closed_port() as port:
        instrument, _ = bench.build(table=bench.column.table | {"port": port})
        with pytest.raises(DetectorError, match="check that temscript-server is running"):
            list(instrument.run(EXPOSURE))
    assert not {"scan.load", "camera.arm", "scan.start"} & set(bench.calls)
    assert (instrument.stop_problem, instrument.exposed) == (None, 0)


def test_a_starting_driver_blanks_the_microscope_only_after_an_interrupted_scan(bench):
    instrument, _ = bench.build()
    assert instrument.blank(insist=False) and bench.calls == ["scan.stop"]
    assert instrument.blank() and bench.column.blanked
