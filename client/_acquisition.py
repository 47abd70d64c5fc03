"""One acquisition: follow it, stop it, and fetch what it made."""

import io
import math
import time
import warnings
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

import httpx
import numpy as np
from numpy.typing import NDArray

from sparse4d._api import ENDED, AcquisitionStatus, PlanStatus, ReconstructionStatus, Stop
from sparse4d._plan import plan_grid
from sparse4d._report import Report
from sparse4d.client._connection import Connection, as_json, expose, given, parse
from sparse4d.client._errors import ServiceError, UnreachableError
from sparse4d.client._image import Image
from sparse4d.client._notebook import acquisition_html
from sparse4d.client._sender import FrameSender

_QUIET_S = 20.0  # an event stream that has been silent for this long is opened afresh
_POLL_S = 0.1
_SHOWN_IN_NOTEBOOKS = ("projected_phase", "phase", "laadf", "abf", "com_field")


class Acquisition:
    """A handle on one acquisition. As a context manager, it cancels on any exception."""

    def __init__(
        self, client: Connection, status: AcquisitionStatus, *, _started_here: bool = False
    ) -> None:
        self.id, self._steers = status.id, _started_here
        self.status = status
        """The last status seen. `refresh`, `follow` and `wait` renew it."""
        self._client, self._path = client, f"/v1/acquisitions/{status.id}"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is not None:
            try:
                self.cancel()
            except ServiceError as error:  # must not replace the exception that is on its way
                warnings.warn(f"could not cancel {self.id}: {error}", stacklevel=2)

    def __repr__(self) -> str:
        state, frames = self.status.state, self.status.frames
        return f"<Acquisition {self.id}: {state}, {frames.stored} of {frames.planned} frames>"

    def _repr_html_(self) -> str:
        status = self.refresh()
        shown = [name for name in _SHOWN_IN_NOTEBOOKS if name in status.images]
        return acquisition_html(status, [self.image(name)._repr_html_() for name in shown])

    def refresh(self) -> AcquisitionStatus:
        return self._keep(self._get("").text)

    def follow(self, timeout_s: float | None = None) -> Iterator[AcquisitionStatus]:
        """Yield each new status up to the final one, reconnecting if the service restarts.

        On the handle that started a survey, this goes on to `steer`, and follows that too.
        """
        began = time.monotonic()
        for status in self._follow_exposure(timeout_s):
            if not (self._steers and status.state == "complete" and status.reserved):
                yield status
                continue
            try:
                self.extend(steer=True)
            except ServiceError as error:
                if error.status != 409 or self.refresh().reserved:
                    raise  # else it was cancelled, or steered by another, in the meantime
            yield from self._follow_exposure(timeout_s and timeout_s - (time.monotonic() - began))

    def _follow_exposure(self, timeout_s: float | None) -> Iterator[AcquisitionStatus]:
        deadline, last = _deadline(timeout_s), None
        while True:
            for status in self._events(deadline):
                if status != last:
                    yield (last := status)
                if status.state in ENDED:
                    return
            if time.monotonic() >= deadline:
                raise TimeoutError(f"{self.id} is still {self.status.state} after {timeout_s} s")
            time.sleep(_POLL_S)

    def wait(self, timeout_s: float | None = None) -> AcquisitionStatus:
        """Return the final status. Raise if it failed, and warn if frames are missing."""
        for _ in self.follow(timeout_s):
            pass
        self._warn_of_beam()
        if self.status.state == "failed":
            raise ServiceError(self.status.reason or f"{self.id} failed")
        if self.status.state == "incomplete":
            warnings.warn(f"{self.id} is incomplete: {self.status.reason}", stacklevel=2)
        return self.status

    def cancel(self) -> AcquisitionStatus:
        """Stop the beam. What was exposed is kept and reconstructed."""
        self._keep(self._post("/cancel").text)
        self._warn_of_beam()
        return self.status

    def extend(
        self,
        *,
        ratio: float | None = None,
        count: int | None = None,
        stop: Stop | dict[str, Any] | None = None,
        steer: bool = False,
        region: Any = None,
    ) -> AcquisitionStatus:
        """Visit more positions. From now on `positions` and `sender` are about the new ones.

        `steer` puts them where the images show more, and `region` (polygons) confines them.
        """
        body = given(ratio=ratio, count=count, stop=stop, steer=steer or None, region=region)
        return self._keep(expose(self._client, f"{self._path}/extend", body).text)

    def steer(self, timeout_s: float | None = None) -> AcquisitionStatus:
        """Wait for the survey's images, then expose the positions that it has reserved."""
        for _ in self._follow_exposure(timeout_s):
            pass
        return self.extend(steer=True)

    def reconstruct(
        self, *, timeout_s: float | None = None, **changes: Any
    ) -> ReconstructionStatus:
        """Remake the images from the stored frames, and wait for them. Nothing is exposed.

        `changes` are fields of `Settings`, and `optics`: `reconstruct(optics={"flip": True})`.
        Ctrl-C cancels it.
        """
        deadline = _deadline(timeout_s)
        made = parse(ReconstructionStatus, self._post("/reconstructions", as_json(changes)).text)
        try:
            while made.state not in ("complete", "superseded"):
                if made.state == "failed":
                    raise ServiceError(made.error or "the reconstruction failed")
                if time.monotonic() >= deadline:
                    waited = f"is still {made.state} after {timeout_s} s"
                    raise TimeoutError(f"the reconstruction {waited}")
                time.sleep(_POLL_S)
                made = parse(ReconstructionStatus, self._get(f"/reconstructions/{made.id}").text)
        except KeyboardInterrupt:
            with suppress(ServiceError):
                self.cancel_reconstruction(made.id)
            raise
        return made

    def cancel_reconstruction(self, id: str | None = None) -> AcquisitionStatus:
        """Give up on that reconstruction, or on all that are unfinished, once the scan is over.

        The frames stay, and the newest final images are the acquisition's again.
        """
        listed = [] if id else self._get("/reconstructions").json()
        running = (made["id"] for made in listed if made["state"] in ("queued", "reconstructing"))
        for number in [id] if id else running:
            self._post(f"/reconstructions/{number}/cancel")
        return self.refresh()

    def annotate(self, *, label: str | None = None, notes: str | None = None) -> AcquisitionStatus:
        """Rename it, or replace its notes. What is left out stays."""
        body = given(label=label, notes=notes)
        return self._keep(self._client.request("PATCH", self._path, json=body).text)

    def delete(self) -> None:
        """Remove the acquisition and its frames, for good."""
        self._client.request("DELETE", self._path)

    def positions(self, pass_number: int = 0) -> NDArray[Any]:
        """Return the (n, 2) rows and columns to visit, in order. After an extension: its own."""
        return _array(self._get("/positions.npy", pass_number, first=self.refresh().first))

    def sender(self, pass_number: int = 0, **options: Any) -> FrameSender:
        """Return a sender for the frames at `positions`. `options` are those of `FrameSender`."""
        plan = parse(PlanStatus, self._client.request("GET", f"/v1/plans/{self.status.plan}").text)
        status = self.refresh()
        under_way = status.passes.planned == 1 or status.frames.stored_through
        begun = status.state == "acquiring" and status.passes.current == pass_number and under_way
        if begun and "first" not in options:
            warnings.warn(
                f"{self.id} already holds frames of this list, so playing it from its start would "
                "expose them twice. Cancel the acquisition and extend it instead.",
                stacklevel=2,
            )
        listed = status.frames.planned if status.passes.planned == 1 else plan.estimate.frames
        known: dict[str, Any] = {"first": status.first, "listed": listed, "grid": plan_grid(plan)}
        return FrameSender(self._client, status, pass_number, **known | options)

    def image(self, name: str, pass_number: int | None = None, *, measured: bool = False) -> Image:
        """Return the newest revision of an image.

        `measured` asks for the frames' own values, with NaN between them. The phase and the like
        have none, and are only blanked: the result's `source` says what it is.
        """
        route = f"/images/{quote(name, safe='')}.npy"
        for _ in range(5):  # a revision may come between the pixels and their calibration
            answer = self._get(route, pass_number, measured=measured or None)
            report: Report = self.refresh()
            revision = int(answer.headers.get("X-Revision", self.status.revision))
            if pass_number is not None:
                report = parse(Report, self._get("/report.json", pass_number).text)
            if pass_number is not None or revision == self.status.revision:
                break
        quality = report.quality.get(name)
        return Image(
            name=name,
            data=_array(answer),
            unit=report.units.get(name, ""),
            calibration=report.calibration,
            source=answer.headers.get("X-Image-Source", "recovered"),
            simulated=self.status.simulated,
            psnr_db=quality.psnr_db if quality and not measured else None,
            warnings=report.warnings,
            revision=revision,
        )

    def images(self, pass_number: int | None = None) -> dict[str, Image]:
        return {name: self.image(name, pass_number) for name in self.refresh().images}

    def stack(self, name: str) -> NDArray[Any]:
        """Return an image from every pass of a series, as (passes, rows, columns)."""
        return _array(self._get(f"/images/{quote(name, safe='')}.npy", "all"))

    def pattern(
        self, position: tuple[int, int] | None = None, pass_number: int | None = None
    ) -> Image:
        """Return the diffraction pattern at (row, column), or else the mean of those measured."""
        where = "mean" if position is None else f"{position[0]},{position[1]}"
        answer, status = self._get(f"/patterns/{where}.npy", pass_number), self.refresh()
        source = answer.headers.get("X-Pattern-Source", "recovered")
        return Image(
            name="pattern",
            data=_array(answer),
            unit="counts",
            calibration=status.calibration,
            source=source if position else "measured",
            simulated=status.simulated,
            revision=status.revision,
        )

    def fitted_model(self, pass_number: int | None = None) -> dict[str, NDArray[Any]]:
        """Return `slices`, `slice_nm`, `pixel_nm` and `probe`, where the status has a `fit`."""
        content = self._get("/fit/model.npz", pass_number).content
        with np.load(io.BytesIO(content), allow_pickle=False) as file:
            return {name: file[name] for name in file if name not in ("record", "format_version")}

    def download(
        self,
        name: str,
        to: str | Path,
        pass_number: int | str | None = None,
        *,
        figure: bool = False,
    ) -> Path:
        """Save `frames.h5`, `cube.emd`, `images/phase.tiff`, ... to a file or into a folder.

        `frames.h5` of a series holds every pass if `pass_number` is "all". With `figure`,
        `images/phase.png` is a picture for a slide, with a scale bar, a colour bar and its tags.
        """
        path = Path(to) / Path(name).name if Path(to).is_dir() else Path(to)
        partial = path.with_name(f"{path.name}.partial")
        route, query = f"{self._path}/{name}", given(figure=figure or None, **{"pass": pass_number})
        # A cube is written before its first byte is sent.
        answer = self._client.request("GET", route, params=query, stream=True, timeout=3600)
        try:
            with closing(answer), partial.open("wb") as file:
                file.writelines(answer.iter_bytes())
            return partial.replace(path)
        except httpx.TransportError as fault:
            raise UnreachableError(f"{name} was cut short ({fault}); fetch it again") from None
        finally:
            partial.unlink(missing_ok=True)

    def _warn_of_beam(self) -> None:
        if self.status.beam_may_be_on:
            warnings.warn(self.status.warnings[0], stacklevel=3)

    def _events(self, deadline: float) -> Iterator[AcquisitionStatus]:
        """Yield statuses until the stream breaks, goes quiet, or passes the deadline."""
        quiet_s = max(min(_QUIET_S, deadline - time.monotonic()), 1)
        answer = self._client.request("GET", f"{self._path}/events", stream=True, timeout=quiet_s)
        with closing(answer):
            try:
                for line in answer.iter_lines():
                    if line.startswith("data:"):
                        yield self._keep(line.removeprefix("data:"))
                    if time.monotonic() >= deadline:
                        return
            except httpx.TransportError:
                return

    def _get(self, route: str, pass_: int | str | None = None, **query: Any) -> httpx.Response:
        query["pass"] = pass_
        return self._client.request("GET", self._path + route, params=given(**query))

    def _post(self, route: str, body: Any = None) -> httpx.Response:
        return self._client.request("POST", self._path + route, json=body)

    def _keep(self, text: str) -> AcquisitionStatus:
        self.status = parse(AcquisitionStatus, text)
        return self.status


def _deadline(timeout_s: float | None) -> float:
    return math.inf if timeout_s is None else time.monotonic() + timeout_s


def _array(answer: httpx.Response) -> NDArray[Any]:
    array: NDArray[Any] = np.load(io.BytesIO(answer.content), allow_pickle=False)
    return array
