"""The driver process: takes jobs from the API, runs its instrument, and sends the frames."""

import contextlib
import io
import threading
import time
from functools import partial
from pathlib import Path

import numpy as np

from sparse4d._api import EXPOSING, AcquisitionStatus
from sparse4d._detector import DetectorInfo, hardware_grid
from sparse4d._errors import InputError, one_line
from sparse4d._plan import plan_grid, rehearsal
from sparse4d._readout import Readout, reduce_frames
from sparse4d._scan import grid_shape
from sparse4d.client import Client, FrameSender, FramesNotStoredError, ServiceError
from sparse4d.drivers import DetectorError, Exposure, SilenceError, open_instrument
from sparse4d.service._config import Config, DetectorConfig
from sparse4d.service._driver_protocol import ROUTE, Announcement, Armed, DriverJob, Failure
from sparse4d.service._keys import load_keys
from sparse4d.service._lifeline import Lifeline
from sparse4d.service._logging import log, log_for
from sparse4d.service._rescue import deliver_rescued, rescue
from sparse4d.service._store.layout import Store

_DESCRIBE_EVERY_S = 5.0
_FLUSH_S = 4.0  # on the way out, before frames go to a file instead


def run_local_driver(config: Config, name: str, url: str, lifeline: Lifeline) -> None:
    keys = load_keys(config)
    client = Client(url, keys.token, keys.client_secret) if keys else Client(url)
    detector, rescued = config.detectors[name], Store(config.data_dir).rescued
    DriverProcess(client, name, detector, rescued, lifeline).run()


class DriverProcess:
    def __init__(
        self, client: Client, name: str, config: DetectorConfig, rescued: Path, lifeline: Lifeline
    ) -> None:
        self._client, self._route, self._rescued = client, f"{ROUTE}/{name}", rescued / name
        self._stopping = lifeline.stopping
        self._instrument = open_instrument(config.driver, config.options)
        self._simulated = config.driver == "simulated"
        self._sender: FrameSender | None = None
        self._announcement, self._describe_at = Announcement(), 0.0

    def run(self) -> None:
        threading.Thread(target=self._stop_when_told, name="stop-beam", daemon=True).start()
        away = False
        while not self._stopping.is_set():
            self._describe()
            try:
                job = self._claim()
                if job is None:
                    deliver_rescued(self._client, self._rescued)
            except ServiceError as error:
                if error.status in (401, 403, 404, 421, 422):
                    raise InputError(f"the service refuses this driver: {error}") from None
                if not away and error.status is None:
                    log.warning("waiting for the service: %s", error)
                away = True
                self._stopping.wait(0.2)
                continue
            away = False
            if job is not None and self._announcement.info is not None:
                self._run_job(job, self._announcement.info)

    def _stop_when_told(self) -> None:
        self._stopping.wait()
        while True:  # a pass may be just beginning
            if sender := self._sender:
                sender.timeout_s = _FLUSH_S
            self._instrument.stop()
            time.sleep(0.2)

    def _describe(self) -> None:
        if time.monotonic() < self._describe_at:
            return
        try:
            announcement = Announcement(info=self._instrument.describe())
        except (DetectorError, InputError, OSError) as error:
            if self._simulated and self._announcement.info is None:
                raise  # a file to replay that cannot be read is a mistake, not an outage
            announcement = Announcement(problem=one_line(error)[:2000])
        if announcement.problem != self._announcement.problem:
            log.warning(announcement.problem or "the camera answers again")
        self._announcement = announcement
        self._describe_at = time.monotonic() + _DESCRIBE_EVERY_S

    def _claim(self) -> DriverJob | None:
        body = self._announcement.model_dump(mode="json")
        answer = self._client.request("POST", f"{self._route}/claim", json=body, retry_s=2)
        return None if answer.status_code == 204 else DriverJob.model_validate_json(answer.content)

    def _run_job(self, job: DriverJob, info: DetectorInfo) -> None:
        status: AcquisitionStatus | None = job.status
        pass_number = 0
        while status and status.state in EXPOSING and status.passes.current == pass_number:
            status = self._run_pass(job, info, status, pass_number)
            pass_number += 1

    def _run_pass(
        self, job: DriverJob, info: DetectorInfo, status: AcquisitionStatus, pass_number: int
    ) -> AcquisitionStatus | None:
        """Return the status once the pass is stored, or None if no other may follow."""
        instrument, exposed, failed = self._instrument, job.start, False
        instrument.reset()
        sender = self._sender = FrameSender(
            self._client, status, pass_number, first=job.start, on_stop=instrument.stop
        )
        try:
            try:
                exposure = self._exposure(job, info, pass_number)
                try:
                    self._expose(job, exposure, sender)
                finally:
                    exposed += instrument.exposed
            except FramesNotStoredError:
                raise
            except Exception as error:  # whatever a vendor's library raises, the frames come first
                failed = True
                self._report(job, error)
            status = sender.finish(exposed)
        except FramesNotStoredError as error:
            log_for(status.id).error(str(error))
            rescue(self._rescued, status.id, pass_number, exposed, error.unconfirmed)
            return None
        finally:
            self._sender = None
        return None if failed or self._stopping.is_set() else status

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

    def _expose(self, job: DriverJob, exposure: Exposure, sender: FrameSender) -> None:
        wanted = plan_grid(job.plan)
        batches = self._instrument.run(exposure, partial(self._ask_to_start, job))
        with contextlib.closing(batches):
            for batch in batches:
                frames = reduce_frames(batch.frames, exposure.grid, wanted)
                sender.send(frames, job.start + batch.first)

    def _ask_to_start(self, job: DriverJob) -> None:
        """The last word before the beam moves is the service's: a cancel may have come."""
        body = Armed(id=job.status.id, start=job.start).model_dump()
        wanted = self._client.request("POST", f"{self._route}/armed", json=body).json()
        if not wanted or self._stopping.is_set():
            self._instrument.stop()

    def _report(self, job: DriverJob, error: Exception) -> None:
        expected = isinstance(error, DetectorError | InputError | OSError)
        log_for(job.status.id).error(one_line(error), exc_info=not expected)
        self._describe_at = 0
        failure = Failure(
            id=job.status.id,
            start=job.start,
            ending="silence" if isinstance(error, SilenceError) else "detector",
            reason=f"The detector failed: {one_line(error)[:1900]}.",
        )
        with contextlib.suppress(ServiceError):  # then silence will end it
            path = f"{self._route}/failure"
            self._client.request("POST", path, json=failure.model_dump(), retry_s=_FLUSH_S)
