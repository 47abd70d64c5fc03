import time
from contextlib import closing
from functools import partial

import pytest

from sparse4d import InputError
from sparse4d.drivers import DetectorError, open_instrument
from tests.drivers.vendors.bench import HOST, closed_port, exposure_for, serving_tcp
from tests.drivers.vendors.de_stand_in import direct_electron
from tests.drivers.vendors.dectris_stand_in import dectris
from tests.drivers.vendors.merlin_stand_in import merlin

PORT_OPTIONS = {"dectris": "port", "merlin": "command_port", "direct-electron": "port"}


@pytest.mark.parametrize("rig", [dectris, partial(dectris, stream="v1"), merlin, direct_electron])
def test_every_frame_exposed_before_a_cancel_is_delivered(rig):
    with rig() as camera:
        exposure = exposure_for(camera.instrument, 5000)
        with closing(camera.instrument.run(exposure, lambda: camera.play(exposure))) as run:
            read = len(next(run).frames)
            while camera.sent < read + 10:
                time.sleep(0.01)
            camera.instrument.stop()
            read += sum(len(batch.frames) for batch in run)
        assert read == camera.sent < 5000
        assert camera.instrument.exposed >= read


@pytest.mark.parametrize("driver", PORT_OPTIONS)
def test_a_camera_that_is_off_is_named_with_its_address(driver):
    with closed_port() as port:
        instrument = open_instrument(driver, {"host": HOST, PORT_OPTIONS[driver]: port})
        with pytest.raises(DetectorError, match=rf"cannot reach .*{HOST}:{port}.*check"):
            instrument.describe()


@pytest.mark.parametrize("answer", [b"", b"SSH-2.0-something else\r\n"])
@pytest.mark.parametrize("driver", PORT_OPTIONS)
def test_a_port_that_is_mute_or_foreign_fails_in_time(driver, answer):
    def talk(connection):
        connection.sendall(answer)
        while connection.recv(4096):
            pass

    with serving_tcp(talk) as port:
        options = {"host": HOST, PORT_OPTIONS[driver]: port, "timeout_s": 0.1}
        with pytest.raises(DetectorError, match="check"):
            open_instrument(driver, options).describe()


@pytest.mark.parametrize(
    ("driver", "options", "words"),
    [
        ("dectris", {"host": "http://127.0.0.1"}, "host"),
        ("dectris", {"settings": {"../command/arm": 1}}, "settings"),
        ("merlin", {"counter_depth": 16}, "counter_depth: Input should be 1, 6, 12 or 24"),
        ("merlin", {"settings": {"CounterDepth": 6}}, "other options set COUNTERDEPTH"),
        ("merlin", {"settings": {"FILENAME": "a,b"}}, "settings.FILENAME"),
        ("direct-electron", {"prot": 1}, "prot: .* takes host, timeout_s, port, settings"),
        ("merlyn", {}, "no driver 'merlyn'; choose one of .*merlin"),
    ],
)
def test_bad_options_are_refused_by_name(driver, options, words):
    with pytest.raises(InputError, match=words):
        open_instrument(driver, options)
