"""What holds frames back: FreeScan's unrecorded points, and the server's buffers."""

import logging
from collections.abc import Mapping

from sparse4d.drivers._direct_electron.server import Server
from sparse4d.drivers._interface import DetectorError
from sparse4d.drivers._network import Setting

BUFFER = "Grabbing - Frames Per Buffer"
DELAY = "Scan - Initial Delay (microseconds)"
FLYBACK = "Scan - Flyback Time (microseconds)"
FLYBACKS = [f"Scan - Flyback Time Going {way} (microseconds)" for way in ("Positive", "Negative")]
BUFFER_S = 0.1
UNAVOIDABLE_BUFFERS = 2  # one precedes the scan, and the last is filled up

log = logging.getLogger(__name__)


class Pauses:
    """Whatever the user's `settings` name is left as they give it."""

    def __init__(self, server: Server, settings: Mapping[str, Setting]) -> None:
        self._server, self._settings = server, settings
        self._largest_buffer = 1  # a fast run gets back what a slow one took away

    def shorten(self, positions: int, period_s: float) -> float:
        """Cut them to the least, and return how late a frame may still come, in seconds."""
        buffer_frames = self._fit_buffer(min(positions, int(BUFFER_S / period_s)))
        flybacks = [] if FLYBACK in self._settings else FLYBACKS
        for name in (DELAY, *flybacks):
            if name not in self._settings:
                self._server.suggest(name, 0)
        unrecorded = self._count("Scan - Points (Not Recorded)", otherwise=buffer_frames)
        if unrecorded > UNAVOIDABLE_BUFFERS * buffer_frames:
            cost = (
                f"FreeScan adds {unrecorded} unrecorded points to the {positions} of the list, "
                f"and so {unrecorded * period_s:.3g} s of beam that the estimate omits"
            )
            if not self._settings.keys() & {DELAY, FLYBACK, *FLYBACKS}:
                raise DetectorError(f"{cost}; to accept that, put {DELAY!r} in `settings`")
            log.warning(cost)
        return (buffer_frames + unrecorded) * period_s

    def _fit_buffer(self, most: int) -> int:
        if BUFFER not in self._settings:
            self._largest_buffer = max(self._largest_buffer, self._count(BUFFER, otherwise=1))
            self._server.suggest(BUFFER, max(1, min(most, self._largest_buffer)))
        return self._count(BUFFER, otherwise=1)

    def _count(self, name: str, otherwise: int) -> int:
        return otherwise if self._server.find(name) is None else int(self._server.number(name))
