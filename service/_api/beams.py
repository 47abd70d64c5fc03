"""Stop, on its way to the drivers, and what they say of their beams.

None of it waits for the disk or the worker. Only the event loop changes it.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from sparse4d._api import CANCELLED, EXPOSING, AcquisitionStatus
from sparse4d.service._driver_protocol import BeamReport
from sparse4d.service._store.files import make_folder
from sparse4d.service._store.layout import Store
from sparse4d.service._store.records import Record

_SILENT_DRIVER_S = 5.0


@dataclass(frozen=True)
class Alarm:
    acquisition: str | None
    warning: str


class _KeptReport(Record):
    report: BeamReport


class Beams:
    def __init__(self, store: Store, detectors: Iterable[str]) -> None:
        self.cancels: dict[str, float] = {}
        """Those that the worker has not yet recorded: when each was asked for."""
        self._reports: dict[str, tuple[float, BeamReport]] = {}
        self._changed = asyncio.Event()
        # A driver that has died cannot repeat its report to the next API, so a copy is kept.
        self._store, self._writer = store, ThreadPoolExecutor(1, "beam-reports")
        for name in detectors:
            with contextlib.suppress(OSError, ValueError):
                kept = _KeptReport.read(store.beam_report(name)).report
                self._reports[name] = time.monotonic(), kept

    def cancel(self, acquisition_id: str) -> None:
        self.cancels.setdefault(acquisition_id, time.time())
        self._announce()

    def hear(self, detector: str, report: BeamReport) -> None:
        if report != self._reports.get(detector, (0, BeamReport()))[1]:
            self._writer.submit(self._keep, detector, report)
        self._reports[detector] = time.monotonic(), report
        self._announce()

    async def until(self, condition: Callable[[], object], timeout_s: float | None) -> bool:
        """Return whether `condition` came true in time."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while not condition():
                    await self._changed.wait()
                return True
        return False

    def is_playing(self, acquisition_id: str) -> bool:
        """Whether its driver has neither confirmed a stop nor given up on one."""
        reports = (report for _, report in self._reports.values())
        return any(one.acquisition == acquisition_id and not one.problem for one in reports)

    def acquisition_at(self, detector: str) -> str | None:
        """Return the one for which this detector's beam may be on."""
        return self._reports.get(detector, (0, BeamReport()))[1].acquisition

    def alarm(self, detector: str) -> Alarm | None:
        heard_at, report = self._reports.get(detector, (0, BeamReport()))
        if report.problem:
            cause = f"its stop is unconfirmed ({report.problem}), and is being repeated"
        elif report.acquisition and time.monotonic() - heard_at > _SILENT_DRIVER_S:
            cause = "its driver fell silent during a scan, and will blank it once it is restarted"
        else:
            return None
        warning = f"The beam may be on at {detector}: {cause}. Blank the beam by hand."
        return Alarm(report.acquisition, warning)

    def laid_over(self, status: AcquisitionStatus, *, cancelled: bool) -> AcquisitionStatus:
        """Add what the stored status cannot know."""
        if cancelled and status.state in EXPOSING:
            ended = {"state": "reconstructing", "ended_by": "cancel", "reason": CANCELLED}
            status = status.model_copy(update=ended | {"ready": False})
        if (alarm := self.alarm(status.detector)) and alarm.acquisition in (None, status.id):
            warnings = (alarm.warning, *status.warnings)
            status = status.model_copy(update={"beam_may_be_on": True, "warnings": warnings})
        return status

    def _keep(self, detector: str, report: BeamReport) -> None:
        path = self._store.beam_report(detector)
        with contextlib.suppress(OSError):
            if report == BeamReport():
                path.unlink(missing_ok=True)
            else:
                make_folder(path.parent)
                _KeptReport(report=report).write(path, durable=False)

    def _announce(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()
