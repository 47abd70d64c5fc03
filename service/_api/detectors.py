"""What each detector's driver last said. Used from the event loop only."""

import asyncio
import contextlib
import time

from sparse4d._api import DetectorStatus
from sparse4d._detector import DetectorInfo
from sparse4d._errors import InputError
from sparse4d.service._api.beams import Beams
from sparse4d.service._api.column import Column
from sparse4d.service._config import Config
from sparse4d.service._driver_protocol import CLAIM_WAIT_S, Announcement
from sparse4d.service._equipment import with_reading
from sparse4d.service._refusal import Refusal

_FORGOTTEN_S = 10.0
_PATIENCE_S = 3.0  # for a driver that is restarting, or finishing a scan
_STOPPING_S = 1.0


class Detectors:
    def __init__(self, config: Config, beams: Beams, column: Column) -> None:
        self._config, self._beams, self._column = config, beams, column
        self._heard: dict[str, tuple[float, Announcement]] = {}
        self.busy: dict[str, str] = {}
        """Each busy detector's acquisition, as the worker last said."""
        self.work_came = asyncio.Event()

    @property
    def unheard(self) -> list[str]:
        """The drivers that the service starts itself, and that have not spoken yet."""
        known = {*self._heard, *self.busy}
        return [name for name in self._config.local_drivers if name not in known]

    def hear(self, name: str, announcement: Announcement) -> None:
        self._heard[name] = time.monotonic(), announcement

    def wake_drivers(self) -> None:
        self.work_came.set()
        self.work_came = asyncio.Event()

    @staticmethod
    async def wait_for(work_came: asyncio.Event) -> None:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(work_came.wait(), CLAIM_WAIT_S)

    def status(self, name: str) -> DetectorStatus:
        acquisition = self.busy.get(name)
        # A driver says nothing while it scans.
        problem = None if acquisition else self._problem(name)
        if alarm := self._beams.alarm(name):
            problem = alarm.warning
        reading = self._column.newest if name in self._column.users else None
        return DetectorStatus(
            **dict(with_reading(self._info(name) or DetectorInfo(), reading)),
            name=name,
            connected=problem is None,
            problem=problem,
            busy=acquisition is not None,
            acquisition=acquisition,
            beam_may_be_on=alarm is not None,
        )

    def require_blanked(self, name: str) -> None:
        for sharer in (name, *self._rivals(name)):
            if alarm := self._beams.alarm(sharer):
                raise Refusal(409, f"{alarm.warning} Nothing can start yet.", "plan.detector")

    async def describe(self, name: str, *, to_expose: bool = False) -> DetectorInfo:
        """Planning makes do with what a driver said earlier; an exposure needs it now."""
        try:
            self._config.detector(name)
        except InputError as error:
            raise Refusal(422, str(error), "plan.detector") from None
        deadline = time.monotonic() + _PATIENCE_S
        while True:
            if to_expose:
                self.require_blanked(name)
            info, problem = self._info(name), self._problem(name)
            if info is not None and not (to_expose and problem):
                break
            if time.monotonic() > deadline:
                raise Refusal(409, f"{name} is not connected: {problem}", "plan.detector")
            await asyncio.sleep(0.05)
        if to_expose:
            await self._await_turn(name)
        return with_reading(info, await self._column.read(name, to_expose=to_expose))

    async def _await_turn(self, name: str) -> None:
        """The worker knows what is being exposed, but not whether a last stop is under way."""
        rivals, beams = self._rivals(name), self._beams
        awaited = [*rivals, name] if name in self._column.users else rivals
        await beams.until(lambda: not any(map(beams.acquisition_at, awaited)), _STOPPING_S)
        for rival, shared in rivals.items():
            if acquisition := beams.acquisition_at(rival):
                detail = f"{shared} is busy with {acquisition}; wait or cancel"
                raise Refusal(409, detail, "plan.detector")

    def _rivals(self, name: str) -> dict[str, str]:
        """Return the other detectors that cannot run while this one does, and what they share."""
        users = self._column.users
        rivals = dict.fromkeys(users if name in users else (), "the microscope")
        if scanner := self._scanner(name):
            sharers = (other for other in self._config.detectors if self._scanner(other) == scanner)
            rivals |= dict.fromkeys(sharers, f"the scan generator {scanner}")
        return {other: shared for other, shared in rivals.items() if other != name}

    def _scanner(self, name: str) -> str | None:
        """A remote driver's own file may be the only one to name it."""
        info = self._heard[name][1].info if name in self._heard else None
        return info.scanner.name if info and info.scanner else self._config.detectors[name].scanner

    def _problem(self, name: str) -> str | None:
        detector = self._config.detectors[name]
        if not detector.driven:
            return None
        heard_at, announcement = self._heard.get(name, (0, None))
        if announcement is None or time.monotonic() - heard_at > _FORGOTTEN_S:
            remedy = f"run `sparse4d driver {name}`" if detector.remote else "see the service's log"
            return f"its driver is not answering; {remedy}"
        if announcement.info is None:
            return announcement.problem or "the camera does not answer"
        if name in self._column.users and not announcement.blanks_microscope:
            return "its driver would not blank the microscope; add [microscope] to its file too"
        return None

    def _info(self, name: str) -> DetectorInfo | None:
        detector = self._config.detectors[name]
        if detector.driven:
            info = self._heard[name][1].info if name in self._heard else None
        else:
            info = DetectorInfo(hand_over=True, description="Your own software pushes the frames.")
        return info and self._config.configured(name, info)
