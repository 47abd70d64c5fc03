"""The stop ends our own list, however slow the server is, and nobody else's acquisition."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sparse4d.drivers import DetectorError, open_instrument
from sparse4d.drivers._direct_electron import server
from sparse4d.drivers._direct_electron.client import Client
from tests.drivers.vendors.bench import HOST, acquire, closed_port, exposure_for
from tests.drivers.vendors.de_stand_in import direct_electron

OLD, NEW = "2.8.3.12435", "2.8.3.12436"


def scanning(camera):
    """Start a list that outlasts the test, and return the scan generator."""
    freescan = camera.instrument._freescan
    freescan.load(exposure_for(camera.instrument, 50_000))
    freescan.start()
    return freescan


def restarted(camera):
    return open_instrument("direct-electron", {"host": HOST, "port": camera.table["port"]})


@pytest.mark.parametrize(("version", "words"), [(OLD, "another program"), (NEW, "read-only")])
def test_another_programs_acquisition_is_left_running(version, words):
    with direct_electron() as camera:
        camera.properties["Server Software Version"], camera.read_only = version, True
        camera.start_scan(np.zeros((1000, 2), int), 1)
        with pytest.raises(DetectorError, match=words):
            acquire(camera, exposure_for(camera.instrument))
        assert (camera.stops, camera.is_active()) == (0, True)


def test_an_old_server_that_is_idle_takes_one_run_after_another():
    with direct_electron() as camera:
        camera.properties["Server Software Version"] = OLD
        exposure = exposure_for(camera.instrument)
        assert [len(acquire(camera, exposure)) for _ in range(2)] == [4, 4]


def test_a_slow_server_has_the_whole_timeout_and_no_spare_stop_ends_the_run(monkeypatch):
    monkeypatch.setattr(server, "RESEND_S", 0.02)
    with direct_electron() as camera:
        camera.stop_delay_s = 0.2
        freescan = scanning(camera)
        assert (camera.stops, camera.is_active()) == (1, True)
        camera.stop_delay_s = 0
        freescan.stop()
        assert not camera.is_active()


def test_a_server_that_confirms_no_stop_gets_no_scan():
    with direct_electron() as camera:
        camera.answers_stop, camera.instrument._freescan._server.timeout_s = False, 0.1
        with pytest.raises(DetectorError, match=r"stop within 0\.1 s; raise `timeout_s`.*firewall"):
            acquire(camera, exposure_for(camera.instrument))
        assert Client.START_ACQUISITION not in camera.commands


def test_an_unconfirmed_stop_raises_and_a_confirmed_one_is_not_sent_again(monkeypatch):
    with direct_electron() as camera:
        freescan = scanning(camera)
        with monkeypatch.context() as mute:
            mute.setattr(camera, "answers_stop", False)
            mute.setattr(freescan._server, "timeout_s", 0.1)
            with pytest.raises(DetectorError, match="does not confirm"):
                freescan.stop()
        with ThreadPoolExecutor(4) as threads:
            list(threads.map(lambda _: freescan.stop(), range(4)))
        assert not camera.is_active()
        camera.answers_stop = False
        freescan.stop()


def test_a_stop_that_overtakes_the_start_does_not_excuse_the_next(monkeypatch):
    with direct_electron() as camera:
        freescan, start = camera.instrument._freescan, server.Server.start_acquisition
        monkeypatch.setattr(
            server.Server, "start_acquisition", lambda self: (freescan.stop(), start(self))
        )
        scanning(camera)
        assert camera.is_active()
        freescan.stop()
        assert not camera.is_active()


@pytest.mark.parametrize(
    ("interrupted", "kind", "plays_on"),
    [(True, "XY Array", False), (True, "Raster", True), (False, "XY Array", True)],
)
def test_a_restarted_driver_stops_only_its_own_list(interrupted, kind, plays_on):
    with direct_electron() as camera:
        scanning(camera)
        camera.properties["Scan - Type"] = kind
        instrument = restarted(camera)
        instrument.blank(insist=interrupted)
        assert instrument._beam_stop.wait(60)
        assert camera.is_active() == plays_on


def test_a_restarted_driver_that_cannot_ask_does_not_vouch_for_the_beam():
    with closed_port() as port:
        freescan = open_instrument("direct-electron", {"host": HOST, "port": port})._freescan
        freescan.inherit_scan()
        with pytest.raises(DetectorError, match="cannot reach DE-Server"):
            freescan.stop()
