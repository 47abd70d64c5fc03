"""`/health` and `/metrics`."""

import asyncio
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from sparse4d import __version__
from sparse4d._model import Model
from sparse4d.service import _commands as commands
from sparse4d.service._api import problems
from sparse4d.service._api.backend import Backend, Shared
from sparse4d.service._refusal import Refusal

router = APIRouter(tags=["monitoring"], responses=problems.RESPONSES)

_WORKER_S = 2.0
_WORKER_COUNTERS = {
    "frames_stored": "Frames written to the journal since the worker started.",
    "bytes_stored": "Their bytes.",
    "frames_rejected": "Frames that could not be stored with their acquisition.",
    "revisions": "Revisions of images published.",
    "failed_reconstructions": "Reconstructions that failed.",
}


class Health(Model):
    status: str = "ok"
    version: str = __version__
    device: str
    """Where the worker reconstructs."""


@router.get("/health")
async def get_health(request: Request, backend: Shared) -> Health:
    """200 when an acquisition could start now; else 503, with the reason. It needs no token."""
    # The supervisor asks in private, and only whether the processes are up.
    if not request.scope["private"] and (alarms := backend.alarms()):
        raise Refusal(503, " ".join(alarms))
    worker = await backend.ask(commands.Health(), _WORKER_S)
    backend.detectors.busy = worker.busy
    if worker.not_ready:
        raise Refusal(503, f"the worker is {worker.not_ready}")
    if starting := backend.detectors.unheard or ([] if backend.warm else ["the API"]):
        raise Refusal(503, f"still starting: {', '.join(starting)}")
    return Health(device=worker.device)


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
async def get_metrics(backend: Shared) -> Response:
    """Counters and gauges for Prometheus."""
    try:
        worker = await backend.ask(commands.Health(), _WORKER_S)
    except Refusal:
        worker = None
    free_bytes = (await asyncio.to_thread(shutil.disk_usage, backend.store.path)).free
    metrics = _Metrics(backend, worker, free_bytes)
    return Response(generate_latest(metrics), media_type=CONTENT_TYPE_LATEST)


@dataclass
class _Metrics(Collector):
    backend: Backend
    worker: commands.WorkerHealth | None
    free_bytes: int

    def collect(self) -> Iterator[Metric]:
        backend, worker = self.backend, self.worker
        ready = worker is not None and not worker.not_ready
        detectors = [backend.detectors.status(name) for name in backend.config.detectors]
        linked = {one.name: one.connected for one in detectors}
        unstopped = {one.name: one.beam_may_be_on for one in detectors}
        yield GaugeMetricFamily("sparse4d_worker_ready", "1 if the worker is ready.", ready)
        yield GaugeMetricFamily("sparse4d_disk_free_bytes", "In the data folder.", self.free_bytes)
        yield GaugeMetricFamily("sparse4d_event_streams", "Open now.", backend.event_streams)
        yield _by("detector", linked, GaugeMetricFamily, "detector_connected", "1 if it is.")
        yield _by("detector", unstopped, GaugeMetricFamily, "beam_may_be_on", "1 if it may.")
        yield _by("status", backend.answers, CounterMetricFamily, "http_answers", "Answers sent.")
        if worker is None:
            return
        for name, meaning in _WORKER_COUNTERS.items():
            yield CounterMetricFamily(f"sparse4d_{name}", meaning, worker.counters[name])
        yield _by("state", worker.states, GaugeMetricFamily, "acquisitions", "Not yet ended.")
        strays = worker.stray_messages
        yield _by("kind", strays, CounterMetricFamily, "stray_messages", "Of no acquisition.")


def _by(
    label: str,
    values: Mapping[Any, float],
    kind: type[GaugeMetricFamily | CounterMetricFamily],
    name: str,
    meaning: str,
) -> Metric:
    family = kind(f"sparse4d_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([str(key)], value)
    return family
