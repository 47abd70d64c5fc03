"""A Bluesky device. Bluesky's protocols are structural, so nothing of it is imported."""

import asyncio
import contextlib
import math
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from sparse4d._plan import Plan
from sparse4d._scan import grid_shape
from sparse4d.client._acquisition import Acquisition
from sparse4d.client._client import Client, Fields
from sparse4d.client._connection import call_off
from sparse4d.client._errors import ServiceError

_SCALARS = {
    "id": {"dtype": "string"},
    "frames": {"dtype": "integer"},
    "fluence": {"dtype": "number", "units": "e/nm²"},
    "method": {"dtype": "string"},
    "simulated": {"dtype": "boolean"},
    "warnings": {"dtype": "string"},
}


class BlueskyDevice:
    """A detector and flyer. Each `trigger` or `kickoff` runs one acquisition, for one event.

    However the Bluesky plan ends, an acquisition that is still running is cancelled.

    An event has `NAME_image_phase` and the other `images`, `NAME_id`, `NAME_frames`, `NAME_fluence`
    (e/nm², NaN if unknown), `NAME_method`, `NAME_simulated` and `NAME_warnings`.

    >>> RE(count([BlueskyDevice(Client(), {"scan": {"ratio": 0.0625}})]))
    """

    parent = None
    # Without this, resuming a paused plan would trigger again, and expose the same place twice.
    rewindable = SimpleNamespace(get=lambda: False)

    def __init__(
        self,
        client: Client,
        plan: Plan | Fields | None = None,
        *,
        name: str = "sparse4d",
        images: Sequence[str] = ("phase",),
        **options: Any,
    ) -> None:
        """Check the plan. `images` go into each event, and `options` to `Client.acquire`.

        An `idempotency_key` gets `-1`, `-2`, ... added for the later triggers.
        """
        self.name = name
        self._client, self._images, self._options = client, tuple(images), options
        self._plan = client.plan(plan)
        self._key: str = options.pop("idempotency_key", None) or uuid.uuid4().hex
        self._exposures = 0
        self._exposure: _Exposure | None = None
        self._flying = False

    def __repr__(self) -> str:
        return f"BlueskyDevice({self._client!r}, name={self.name!r})"

    @property
    def acquisition(self) -> Acquisition | None:
        """The latest acquisition, for its frames, patterns and other images."""
        return self._exposure.acquisition if self._exposure else None

    def stage(self) -> list[object]:
        return [self]

    def unstage(self) -> list[object]:
        self.stop()
        return [self]

    def stop(self, *, success: bool = False) -> None:
        self._flying = False
        if self._exposure:
            self._exposure.cancel()

    def trigger(self) -> "_Status":
        return _Status(self._expose().finished)

    async def read(self) -> dict[str, dict[str, Any]]:
        # A plan that was paused and resumed reads without waiting for the trigger again.
        values, when = await asyncio.shield(asyncio.wrap_future(self._latest().finished))
        return {key: {"value": value, "timestamp": when} for key, value in values.items()}

    def describe(self) -> dict[str, dict[str, Any]]:
        keys: dict[str, dict[str, Any]] = {
            key: {"shape": [], **about} for key, about in _SCALARS.items()
        }
        for image in self._images:
            shape = [*grid_shape(self._plan.scan), *([3] if image == "com_field" else [])]
            keys[f"image_{image}"] = {"dtype": "array", "dtype_numpy": "<f4", "shape": shape}
        source = {"source": self._client.url}
        return {f"{self.name}_{key}": about | source for key, about in keys.items()}

    def read_configuration(self) -> dict[str, dict[str, Any]]:
        plan = self._plan.model_dump_json(exclude={"estimate"})
        return {f"{self.name}_plan": {"value": plan, "timestamp": time.time()}}

    def describe_configuration(self) -> dict[str, dict[str, Any]]:
        return {f"{self.name}_plan": {"source": self._client.url, "dtype": "string", "shape": []}}

    def kickoff(self) -> "_Status":
        """Done once the detector is armed. Repeated before `collect`, it starts nothing new."""
        exposure = self._latest() if self._flying else self._expose()
        self._flying = True
        return _Status(exposure.armed)

    def complete(self) -> "_Status":
        return _Status(self._latest().finished)

    def describe_collect(self) -> dict[str, dict[str, dict[str, Any]]]:
        return {self.name: self.describe()}

    def collect(self) -> Iterator[dict[str, Any]]:
        if self._flying and self._latest().finished.done():
            self._flying = False
            values, when = self._latest().finished.result()
            yield {"time": when, "data": values, "timestamps": dict.fromkeys(values, when)}

    def _latest(self) -> "_Exposure":
        if self._exposure is None:
            raise RuntimeError(f"{self.name} has acquired nothing yet; trigger it first")
        return self._exposure

    def _expose(self) -> "_Exposure":
        if self._exposure and self._exposure.running:
            raise RuntimeError(f"{self.name} is still acquiring; wait for it first")
        # With one key for all, each later trigger would be answered with the first acquisition.
        key = f"{self._key}-{self._exposures}" if self._exposures else self._key
        self._exposures += 1
        start = partial(self._client.acquire, self._plan, idempotency_key=key, **self._options)
        self._exposure = _Exposure(start, partial(call_off, self._client, key), self._values)
        # `fly` stages nothing and tells its flyers of no abort, but the plan's task does end.
        with contextlib.suppress(RuntimeError):  # called from outside a RunEngine
            if task := asyncio.current_task():
                task.remove_done_callback(self._on_plan_end)
                task.add_done_callback(self._on_plan_end)
        return self._exposure

    def _on_plan_end(self, _: object) -> None:
        self.stop()

    def _values(self, acquisition: Acquisition) -> dict[str, Any]:
        status = acquisition.status
        fluence = status.dose.fluence_e_nm2
        values: dict[str, Any] = {
            "id": status.id,
            "frames": status.frames.stored,
            "fluence": math.nan if fluence is None else fluence,
            "method": status.method or "",
            "simulated": status.simulated,
            "warnings": "\n".join(status.warnings),
        }
        values |= {f"image_{name}": np.asarray(acquisition.image(name)) for name in self._images}
        return {f"{self.name}_{key}": value for key, value in values.items()}


class _Exposure:
    """One acquisition, run on a thread so that the RunEngine's loop is never held up."""

    def __init__(
        self,
        start: Callable[[], Acquisition],
        call_off: Callable[[], None],
        read: Callable[[Acquisition], dict[str, Any]],
    ) -> None:
        self._call_off = call_off
        self.acquisition: Acquisition | None = None
        self.armed: Future[None] = Future()
        self.finished: Future[tuple[dict[str, Any], float]] = Future()
        self._cancelled = False
        self._answered = threading.Event()
        threading.Thread(target=self._run, args=(start, read), daemon=True).start()

    @property
    def running(self) -> bool:
        return not (self._cancelled or self.finished.done())

    def cancel(self) -> None:
        """Return only once the service has been told, even if the start was still on its way."""
        if self.running:
            if not self._answered.is_set():
                self._call_off()
            self._answered.wait()  # the client's retries have a limit
            if self.acquisition:
                self.acquisition.cancel()
            self._cancelled = True

    def _run(
        self, start: Callable[[], Acquisition], read: Callable[[Acquisition], dict[str, Any]]
    ) -> None:
        try:
            try:
                self.acquisition = start()
            finally:
                self._answered.set()
            with self.acquisition as acquisition:
                self._follow(acquisition)
            self.finished.set_result((read(acquisition), time.time()))
        except Exception as error:
            for future in (self.armed, self.finished):
                if not future.done():
                    future.set_exception(error)

    def _follow(self, acquisition: Acquisition) -> None:
        for status in acquisition.follow():
            if not self.armed.done() and (status.ready or status.frames.stored):
                self.armed.set_result(None)
        # Whoever pressed Stop does not want the plan to go on to its next exposure.
        if status.beam_may_be_on:
            raise ServiceError(status.warnings[0])
        if status.state != "complete":
            raise ServiceError(f"{status.id} ended as {status.state}: {status.reason}")


class _Status:
    """A future, as Bluesky wants to see one."""

    def __init__(self, future: Future[Any]) -> None:
        self._future = future

    def __repr__(self) -> str:
        return f"<sparse4d status: {(self.exception() or 'done') if self.done else 'running'}>"

    @property
    def done(self) -> bool:
        return self._future.done()

    @property
    def success(self) -> bool:
        return self.done and self.exception() is None

    def exception(self, timeout: float | None = 0.0) -> BaseException | None:
        return self._future.exception(timeout)

    def add_callback(self, callback: Callable[["_Status"], None]) -> None:
        self._future.add_done_callback(lambda _: callback(self))
