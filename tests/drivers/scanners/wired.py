"""The stand-in Merlin on cables to the stand-in card. It sees what the card points the beam at."""

from contextlib import contextmanager

import numpy as np

from sparse4d.drivers.conformance import SCAN_SHAPE
from tests.drivers.scanners.ni_stand_in import position_at
from tests.drivers.vendors.bench import pattern
from tests.drivers.vendors.merlin_stand_in import merlin

SENSOR = (16, 24)


@contextmanager
def wired_merlin(card, **options):
    """With `trigger="internal"` it clocks the card. Before frame i it sends `edges[i]` edges."""
    with merlin(sensor=SENSOR, **options) as camera:
        send_frame, answer = camera.send_frame, camera._answer
        camera.edges, camera.taken = {}, 0

        def take(volts):
            if camera.armed:
                seen = volts and pattern(position_at(volts, SCAN_SHAPE), SENSOR, camera.ceiling)
                send_frame(camera.taken, np.zeros(SENSOR, int) if seen is None else seen)
                camera.taken += 1

        def clock_and_take(number, _):
            for _ in range(camera.edges.get(number, 1)):
                card.edge()
            take(None if card.blanked else card.volts)

        def counting_anew(verb, name, value=None):
            if name == "STARTACQUISITION":
                camera.taken = 0
                camera.positions = [(0, 0)] * int(camera.settings["NUMFRAMESTOACQUIRE"])
            return answer(verb, name, value)

        card.on_dwelt, camera.send_frame, camera._answer = take, clock_and_take, counting_anew
        yield camera


def frames_at(positions):
    return np.array([pattern(position, SENSOR, 4096) for position in positions])
