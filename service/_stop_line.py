"""A driver's line to the API for the beam alone: Stop comes down it, and its outcome goes up.

Neither direction waits for frames, the worker or a disk.
"""

import contextlib
import threading
import time

from sparse4d.client import Client, ServiceError
from sparse4d.drivers import Instrument
from sparse4d.service._driver_protocol import REPORT_EVERY_S, BeamReport, JobName
from sparse4d.service._logging import log

_LOOK_EVERY_S = 0.01
_RETRY_S = 0.02
_REQUEST_S = 5.0
_SIGN_OFF_S = 1.0
_COMPLAIN_EVERY_S = 10.0


class StopLine:
    def __init__(self, client: Client, route: str, instrument: Instrument) -> None:
        self._client, self._route, self._instrument = client, route, instrument
        self._job: JobName | None = None
        self._last_acquisition: str | None = None
        self._all_clear = threading.Event()  # the API has been told that the beam is off
        self._lock = threading.Lock()  # an order for one job must not reach the next
        self.order: str | None = None
        """Why the job in hand is to stop, once it is."""

    def start_reporting(self, interrupted: JobName | None) -> None:
        self._last_acquisition = interrupted.id if interrupted else None
        threading.Thread(target=self._report, name="report-beam", daemon=True).start()
        threading.Thread(target=self._complain, name="complain", daemon=True).start()

    def begin(self, job: JobName) -> None:
        with self._lock:
            self._job, self._last_acquisition, self.order = job, job.id, None
            self._instrument.reset()
        threading.Thread(target=self._listen, args=(job,), name="await-stop", daemon=True).start()

    def end(self) -> None:
        self._job = None

    def sign_off(self) -> None:
        """A driver that left without the all-clear would raise the alarm."""
        self._all_clear.wait(_SIGN_OFF_S)

    def stop(self, job: JobName, order: str | None = None) -> None:
        with self._lock:
            if self._job == job:
                self.order = self.order or order
                with contextlib.suppress(Exception):  # the run meets a camera's fault again
                    self._instrument.stop()

    def _listen(self, job: JobName) -> None:
        while self._job is job:
            try:
                if order := self._post("await-stop", job):
                    self.stop(job, order)
                    return
            except ServiceError:
                time.sleep(_RETRY_S)

    def _report(self) -> None:
        told: tuple[str | None, str | None] | None = None
        told_at = 0.0
        while True:
            problem = self._instrument.stop_problem
            may_be_on = problem or (self._job and self._instrument.may_be_exposing)
            news = (self._last_acquisition if may_be_on else None), problem
            if news != told or (may_be_on and time.monotonic() - told_at > REPORT_EVERY_S):
                self._all_clear.clear()
                told = None  # a report whose answer is lost may still have arrived
                with contextlib.suppress(ServiceError):
                    self._post("beam", BeamReport(acquisition=news[0], problem=problem))
                    told, told_at = news, time.monotonic()
            if told == (None, None):
                self._all_clear.set()
            time.sleep(_LOOK_EVERY_S if may_be_on or self._job else 10 * _LOOK_EVERY_S)

    def _complain(self) -> None:
        """On a thread of its own, since a log may hang with its disk."""
        complained_at = None
        while True:
            if (problem := self._instrument.stop_problem) is None:
                if complained_at is not None:
                    log.warning("the stop is confirmed: the beam is blanked")
                complained_at = None
            elif complained_at is None or time.monotonic() - complained_at > _COMPLAIN_EVERY_S:
                log.error("the beam may be on (%s); blank it by hand", problem)
                complained_at = time.monotonic()
            time.sleep(REPORT_EVERY_S)

    def _post(self, action: str, body: JobName | BeamReport) -> str | None:
        path, fields = f"{self._route}/{action}", body.model_dump()
        answer = self._client.request("POST", path, json=fields, retry_s=0, timeout=_REQUEST_S)
        return answer.json() if answer.content else None
