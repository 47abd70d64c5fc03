"""The microscope as the API knows it. Used from the event loop only.

Drivers blank it for their own cameras. This blanks it for those that have no driver.
"""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable

from sparse4d._beam_stop import BeamStop
from sparse4d._detector import MicroscopeReading
from sparse4d.drivers import DetectorError
from sparse4d.drivers._microscope import Microscope
from sparse4d.service._api.beams import Beams
from sparse4d.service._config import Config
from sparse4d.service._driver_protocol import BeamReport
from sparse4d.service._refusal import Refusal

_LOOK_EVERY_S = 0.05
_LAST_BLANK_S = 2.0


class Column:
    def __init__(
        self, config: Config, beams: Beams, busy: Callable[[], Awaitable[dict[str, str]]]
    ) -> None:
        """`busy` asks the worker for each busy detector's acquisition."""
        self._config, self._beams, self._busy = config, beams, busy
        self._microscope = Microscope(config.microscope) if config.microscope else None
        self.users = [name for name in config.detectors if config.microscope_of(name)]
        self.newest: MicroscopeReading | None = None
        self._exposed_at = self._seen_lit_at = 0.0
        self._guards: set[asyncio.Task[None]] = set()
        self._closing = False

    @property
    def blank_is_ours(self) -> bool:
        """Whether the beam has not been seen on since an exposure's end blanked it."""
        return self._exposed_at > self._seen_lit_at

    @property
    def blank_is_the_users(self) -> bool:
        """Just after a restart, neither is known."""
        return self._seen_lit_at > self._exposed_at

    def note_exposure(self, detector: str) -> None:
        if detector in self.users:
            self._exposed_at = time.monotonic()

    async def read(self, detector: str, *, to_expose: bool) -> MicroscopeReading | None:
        """Planning makes do with an earlier reading; an exposure needs one now."""
        if self._microscope is None or detector not in self.users:
            return None
        # Its server takes one request at a time, and a blank must not have to wait.
        if self.newest and not to_expose and any(map(self._beams.acquisition_at, self.users)):
            return self.newest
        began_at = time.monotonic()
        try:
            self.newest = reading = await asyncio.to_thread(self._microscope.read)
        except DetectorError as error:
            if to_expose or self.newest is None:
                raise Refusal(409, str(error), "plan.detector") from None
            return self.newest
        if not reading.blanked:
            self._seen_lit_at = began_at
        return reading

    def guard(self, detector: str, acquisition_id: str) -> None:
        """Blank once this exposure has ended, unless a driver will."""
        if detector in self.users and not self._config.detectors[detector].driven:
            self._beams.hear(detector, BeamReport(acquisition=acquisition_id))
            self._guards.add(task := asyncio.create_task(self._guard(detector, acquisition_id)))
            task.add_done_callback(self._guards.discard)

    def resume(self) -> None:
        """Take over from an API that died."""
        for detector in self.users:
            if acquisition_id := self._beams.acquisition_at(detector):
                self.guard(detector, acquisition_id)

    async def close(self) -> None:
        self._closing = True
        if self._guards:
            await asyncio.wait(self._guards, timeout=_LAST_BLANK_S)

    async def _guard(self, detector: str, acquisition_id: str) -> None:
        assert self._microscope is not None
        beams, stop = self._beams, BeamStop(self._microscope.blank)
        ended = asyncio.create_task(self._until_ended(detector, acquisition_id))

        def is_over() -> bool:
            return acquisition_id in beams.cancels or ended.done() or self._closing

        while not await beams.until(is_over, _LOOK_EVERY_S):
            beams.hear(detector, BeamReport(acquisition=acquisition_id))
        ended.cancel()
        stop.whom = "the microscope"
        stop.ask()
        while not stop.wait(0):
            beams.hear(detector, BeamReport(acquisition=acquisition_id, problem=stop.problem))
            await asyncio.sleep(_LOOK_EVERY_S / 5)
        self.note_exposure(detector)
        beams.hear(detector, BeamReport())

    async def _until_ended(self, detector: str, acquisition_id: str) -> None:
        while True:
            with contextlib.suppress(Refusal):  # while the worker restarts, its scans go on
                if (await self._busy()).get(detector) != acquisition_id:
                    return
            await asyncio.sleep(_LOOK_EVERY_S)
