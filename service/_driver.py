"""The driver process: takes jobs from the API, runs its instrument, and sends the frames."""

import contextlib
import io
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from sparse4d._api import CANCELLED, EXPOSING, AcquisitionStatus
from sparse4d._counters import Reducer
from sparse4d._detector import DetectorInfo, hardware_grid
from sparse4d._errors import InputError, one_line
from sparse4d._plan import plan_grid, rehearsal
from sparse4d._readout import Readout
from sparse4d._scan import grid_shape
from sparse4d.client import Client, FrameSender, FramesNotStoredError, ServiceError
from sparse4d.drivers import DetectorError, Exposure, SilenceError
from sparse4d.drivers._interface import ScanError
from sparse4d.drivers._microscope import Microscope
from sparse4d.service._config import Config
from sparse4d.service._driver_protocol import (
    ROUTE,
    Announcement,
    DriverEnding,
    DriverJob,
    EarlyEnd,
    JobName,
)
from sparse4d.service._equipment import configured_instrument
from sparse4d.service._keys import load_keys
from sparse4d.service._lifeline import Lifeline
from sparse4d.service._logging import log, log_for
from sparse4d.service._rescue import FrameRun, Rescue
from sparse4d.service._scan_note import ScanNote
from sparse4d.service._stop_line import StopLine
from sparse4d.service._store.layout import Store

_DESCRIBE_EVERY_S = 5.0
_FLUSH_S = 3.0  # on the way out, before frames go to a file instead; a closed console gives 5 s
_LAST_STOP_S = 4.0

_KILLED = "The driver died during the scan. The beam is never restarted by itself."
_IN_USE = "Another sparse4d driver on that computer is scanning with this instrument."
_SHUT_DOWN = "The driver was stopped during the scan. The beam is never restarted by itself."


def run_local_driver(config: Config, name: str, url: str, lifeline: Lifeline) -> None:
    keys = load_keys(config)
    client = Client(url, keys.token, keys.client_secret) if keys else Client(url)
    DriverProcess(client, name, config, lifeline).run()


class DriverProcess:
    def __init__(self, client: Client, name: str, config: Config, lifeline: Lifeline) -> None:
        self._client, self._route, self._stopping = client, f"{ROUTE}/{name}", lifeline.stopping
        microscope, rescued = config.microscope_of(name), Store(config.data_dir).rescued / name
        self._microscope = Microscope(microscope) if microscope else None
        self._instrument = configured_instrument(config, name, self._microscope)
        self._rescue, self._note = Rescue(rescued), ScanNote(rescued, config, name)
        self._line = StopLine(client, self._route, self._instrument)
        self._simulated = config.detectors[name].driver == "simulated"
        self._sender: FrameSender | None = None
        self._last_id: str | None = None
        self._announcement, self._describe_at = Announcement(), 0.0

    def run(self) -> None:
        sys.setswitchinterval(0.001)  # Stop passes through three threads, and none may wait long
        self._blank_first()
        threading.Thread(target=self._stop_when_told, name="stop-beam", daemon=True).start()
        away = False
        while not self._stopping.is_set():
            self._describe()
            try:
                job = self._claim()
                if job is None:
                    self._rescue.deliver(self._client)
            except ServiceError as error:
                if error.status in (401, 403, 404, 421, 422):
                    raise InputError(f"the service refuses this driver: {error}") from None
                if not away and error.status is None:
                    log.warning("waiting for the service: %s", error)
                away = True
                self._rescue.save_waiting()
                self._stopping.wait(0.2)
                continue
            away = False
            if job is not None and self._announcement.info is not None:
                self._run_job(job, self._announcement.info)
        self._leave()

    def _blank_first(self) -> None:
        """A generator that is off, and had no scan to play, is no cause for alarm."""
        interrupted = None
        if not self._note.take_instrument():
            log.warning("another sparse4d driver is scanning with this instrument")
        else:
            confirmed = self._instrument.blank(insist=False)  # before the disk, which may hang
            if self._note.find():
                self._instrument.blank()
                interrupted = self._note.read()
            elif not confirmed:
                log.warning("the scan generator did not confirm a stop; check that it is running")
        self._line.start_reporting(interrupted)
        if interrupted:
            self._end_early(interrupted, "silence", _KILLED)

    def _leave(self) -> None:
        self._rescue.save_waiting()
        deadline = time.monotonic() + _LAST_STOP_S
        while (problem := self._instrument.stop_problem) and time.monotonic() < deadline:
            time.sleep(0.05)
        if problem:
            raise InputError(f"the beam may be on ({problem}); blank it by hand")
        self._note.remove()
        self._line.sign_off()

    def _stop_when_told(self) -> None:
        self._stopping.wait()
        while True:  # a job may be just beginning
            if sender := self._sender:
                sender.timeout_s = _FLUSH_S
            with contextlib.suppress(Exception):  # the run meets a camera's fault again
                self._instrument.stop()
            time.sleep(0.2)

    def _describe(self) -> None:
        if problem := self._instrument.stop_problem:
            self._announcement, self._describe_at = Announcement(problem=problem), 0
            return
        self._note.remove()
        if time.monotonic() < self._describe_at:
            return
        try:
            info, blanks = self._instrument.describe(), self._microscope is not None
            announcement = Announcement(info=info, blanks_microscope=blanks)
        except (DetectorError, InputError, OSError) as error:
            if self._simulated and not (self._announcement.info or isinstance(error, ScanError)):
                raise  # a file to replay that cannot be read is a mistake, not an outage
            announcement = Announcement(problem=one_line(error)[:2000])
        if announcement.problem != self._announcement.problem:
            log.warning(announcement.problem or "the detector is ready again")
        self._announcement = announcement
        self._describe_at = time.monotonic() + _DESCRIBE_EVERY_S

    def _claim(self) -> DriverJob | None:
        body = self._announcement.model_dump(mode="json")
        answer = self._client.request("POST", f"{self._route}/claim", json=body, retry_s=2)
        return None if answer.status_code == 204 else DriverJob.model_validate_json(answer.content)

    def _run_job(self, job: DriverJob, info: DetectorInfo) -> None:
        status: AcquisitionStatus | None = job.status
        pass_number = 0
        if not self._note.take_instrument():
            self._end_early(job.name, "detector", _IN_USE)
            return
        self._note.write(job.name)
        if self._microscope:
            # Only we know if the exposure that this one extends was blanked by hand.
            by_hand = job.status.id == self._last_id and not self._microscope.may_unblank
            self._microscope.may_unblank = job.may_unblank and not by_hand
        self._last_id = job.status.id
        self._line.begin(job.name)
        try:
            while status and status.state in EXPOSING and status.passes.current == pass_number:
                status = self._run_pass(job, info, status, pass_number)
                pass_number += 1
        finally:
            self._line.end()

    def _run_pass(
        self, job: DriverJob, info: DetectorInfo, status: AcquisitionStatus, pass_number: int
    ) -> AcquisitionStatus | None:
        """Return the status once the pass is stored, or None if no other may follow."""
        instrument, exposed, ending = self._instrument, job.start, None
        sender = self._sender = FrameSender(
            self._client,
            status,
            pass_number,
            first=job.start,
            on_stop=partial(self._line.stop, job.name),
        )
        delivered = True
        try:
            exposure = self._exposure(job, info, pass_number)
            reducer = Reducer(exposure.grid, plan_grid(job.plan), info.saturation_counts)
            reduce = partial(sender._reduced, reducer=reducer)
            try:
                with contextlib.closing(self._expose(job, exposure, reduce)) as runs:
                    delivered = self._send(job, pass_number, runs, sender)
            finally:
                exposed += instrument.exposed
        except Exception as error:  # whatever a vendor's library raises, the frames come first
            ending = self._failure(job, error)
        # The worker must know why before the sender's end, or it would go on to another pass.
        if ending := ending or self._ordered_ending():
            self._end_early(job.name, *ending)
        try:
            status = sender.finish(exposed)
        except FramesNotStoredError as error:
            log_for(status.id).error(str(error))
            self._rescue.keep(status.id, pass_number, exposed, error.unconfirmed)
            delivered = False
        self._sender = None
        return status if delivered and not (ending or self._stopping.is_set()) else None

    def _exposure(self, job: DriverJob, info: DetectorInfo, pass_number: int) -> Exposure:
        plan, path = job.plan, f"/v1/acquisitions/{job.status.id}/positions.npy"
        answer = self._client.request("GET", path, params={"pass": pass_number, "first": job.start})
        positions = np.load(io.BytesIO(answer.content), allow_pickle=False)[: job.stop - job.start]
        sensor = plan_grid(plan).sensor
        if info.sensor != sensor or plan.scan.dwell_ms is None:
            raise DetectorError("the camera's sensor has changed since the plan was made")
        return Exposure(
            positions=positions,
            scan_shape=grid_shape(plan.scan),
            dwell_ms=plan.scan.dwell_ms,
            grid=hardware_grid(plan.readout or Readout(), sensor, info.hardware),
            silence_s=job.silence_s,
            armed_s=job.armed_s,
            rehearsal=rehearsal(plan, pass_number, job.start),
        )

    def _expose(
        self, job: DriverJob, exposure: Exposure, reduce: Callable[[Any], Any]
    ) -> Generator[FrameRun, None, None]:
        batches = self._instrument.run(exposure, partial(self._ask_to_start, job))
        with contextlib.closing(batches):
            for batch in batches:
                yield job.start + batch.first, reduce(batch.frames)

    def _send(
        self, job: DriverJob, pass_number: int, runs: Iterator[FrameRun], sender: FrameSender
    ) -> bool:
        """Return whether the sender took them all. If not, the rest goes to the rescue files."""
        try:
            for first, frames in runs:
                sender.send(frames, first)
        except FramesNotStoredError as error:
            self._line.stop(job.name)
            log_for(job.status.id).error(str(error))
            # What the camera still holds has been exposed too.
            rest = chain(error.unconfirmed, runs)
            self._rescue.drain(
                job.status.id, pass_number, lambda: job.start + self._instrument.exposed, rest
            )
            return False
        return True

    def _ask_to_start(self, job: DriverJob) -> None:
        """The last word before the beam moves is the service's: a cancel may have come."""
        wanted = self._client.request("POST", f"{self._route}/armed", json=dict(job.name)).json()
        if not wanted or self._stopping.is_set():
            self._instrument.stop()

    def _failure(self, job: DriverJob, error: Exception) -> tuple[DriverEnding, str]:
        expected = isinstance(error, DetectorError | InputError | OSError)
        log_for(job.status.id).error(one_line(error), exc_info=not expected)
        self._describe_at = 0
        if isinstance(error, ServiceError):
            return "silence", f"The driver got no leave to start: {one_line(error)[:1900]}."
        culprit = "scan" if isinstance(error, ScanError) else "detector"
        reason = f"The {culprit} failed: {one_line(error)[:1900]}."
        return "silence" if isinstance(error, SilenceError) else "detector", reason

    def _ordered_ending(self) -> tuple[DriverEnding, str] | None:
        if self._line.order == "cancelled":
            return "cancel", CANCELLED
        return ("restart", _SHUT_DOWN) if self._stopping.is_set() else None

    def _end_early(self, job: JobName, ending: DriverEnding, reason: str) -> None:
        body = EarlyEnd(**dict(job), ending=ending, reason=reason).model_dump()
        patience_s = 1.0 if self._stopping.is_set() else 10.0
        with contextlib.suppress(ServiceError):  # then silence will end it
            path = f"{self._route}/early-end"
            self._client.request("POST", path, json=body, retry_s=patience_s, timeout=patience_s)
