"""One acquisition from start to output folder, through the public API alone."""

import contextlib
import io
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from sparse4d._api import EXPOSING, AcquisitionRequest, AcquisitionStatus
from sparse4d._errors import InputError
from sparse4d._methods import METHODS
from sparse4d._report import Report
from sparse4d.client import Acquisition, Client, ServiceError
from sparse4d.service._config import Config
from sparse4d.service._outputs.folder import PREVIEW, write_preview, write_results
from sparse4d.service._outputs.summary import print_summary
from sparse4d.service._supervisor import supervised

_BLANKING_S = 10.0
_BLANKED = "The stop is confirmed: the beam is blanked."


@contextlib.contextmanager
def private_service(config: Config, asked: AcquisitionRequest, out: Path) -> Iterator[Client]:
    """Its store stays in `out`: those frames may be all that is left of the specimen."""
    name = "simulated" if isinstance(asked.plan, str) else asked.plan.detector
    detector = config.detector(name).model_copy(update={"remote": False})
    private = {"host": "127.0.0.1", "port": 0, "stream_port": 0, "keys_dir": None, "tls": None}
    store = out / "store"
    config = config.model_copy(update=private | {"data_dir": store, "detectors": {name: detector}})
    store.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        with Console(stderr=True).status("Starting (the first time also compiles the kernels)"):
            service = stack.enter_context(supervised(config, log_file=store / "service.log"))
        print(f"Watch it at {service.url}", file=sys.stderr)
        yield stack.enter_context(Client(service.url))


def run_to_folder(client: Client, asked: AcquisitionRequest, out: Path, *, save_cube: bool) -> None:
    out.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=out).close()  # find out before the exposure, not after it
    if not isinstance(asked.plan, str):
        declared = asked.plan.model_copy(update={"optics": asked.optics.over(asked.plan.optics)})
        for warning in client.plan(declared).estimate.warnings:
            print(f"warning: {warning}", file=sys.stderr)
    with client.acquire(**dict(asked)) as acquisition:
        try:
            _follow(acquisition)
        except KeyboardInterrupt:
            _cancel(acquisition, slow=METHODS[asked.reconstruction.method].slow)
    status = _once_blanked(acquisition)
    _print_outcome(status)
    if status.images:
        _fetch(client, acquisition, out)
    if status.preview:
        print(f"The images are unfinished, so only {out / PREVIEW} shows them.")
    elif status.images:
        if save_cube:
            acquisition.download("cube.emd", out)
        print_summary(status, out)
    if status.beam_may_be_on and acquisition.refresh().beam_may_be_on:
        raise InputError(acquisition.status.warnings[0])
    if status.state != "complete":
        raise InputError(f"{status.id} is {status.state}. {status.reason or ''}")


def _cancel(acquisition: Acquisition, *, slow: bool) -> None:
    """Ctrl-C ends the exposure, or else a slow method's work. Quick images are waited for."""
    exposing = acquisition.status.state in EXPOSING  # as the user last saw it
    acquisition.cancel()
    try:
        if exposing or not slow:
            print("Cancelled. Keeping what was exposed; Ctrl-C again leaves.", file=sys.stderr)
            _follow(acquisition)
    finally:
        if slow and acquisition.status.state == "reconstructing":
            with contextlib.suppress(ServiceError):  # the last frames are still on their way
                acquisition.cancel_reconstruction()


def _once_blanked(acquisition: Acquisition) -> AcquisitionStatus:
    """A private service repeats the stop only for as long as this command runs."""
    deadline = time.monotonic() + _BLANKING_S
    while acquisition.status.beam_may_be_on and time.monotonic() < deadline:
        time.sleep(0.2)
        if not acquisition.refresh().beam_may_be_on:
            print(_BLANKED, file=sys.stderr)
    return acquisition.status


def _follow(acquisition: Acquisition) -> None:
    columns = TextColumn("{task.description}"), BarColumn(), TextColumn("{task.fields[note]}")
    with Progress(*columns, TimeElapsedColumn(), console=Console(stderr=True)) as bars:
        frames = bars.add_task("Acquiring", note="")
        recovery = bars.add_task("Recovering", total=1, start=False, note="")
        alarmed = False
        for status in acquisition.follow():
            if status.beam_may_be_on != alarmed:
                alarmed = status.beam_may_be_on
                text, style = (status.warnings[0], "bold red") if alarmed else (_BLANKED, None)
                bars.console.print(text, style=style, markup=False, soft_wrap=True)
            stored, planned = status.frames.stored, status.frames.planned + status.reserved
            note = "armed" if status.state == "armed" else f"{stored:,} of {planned:,} frames"
            bars.update(frames, completed=stored, total=planned, note=note)
            if status.state not in EXPOSING:
                bars.start_task(recovery)
                bars.update(recovery, completed=status.progress)


def _fetch(client: Client, acquisition: Acquisition, out: Path) -> None:
    def get(route: str) -> Any:
        return client.request("GET", f"/v1/acquisitions/{acquisition.id}/{route}")

    status = acquisition.status
    record, fields = get("report.json").json(), {*Report.model_fields} - {"warnings"}
    warnings = tuple(dict.fromkeys([*status.warnings, *record["warnings"]]))
    report = Report(**{name: getattr(status, name) for name in fields}, warnings=warnings)
    images = {
        name: np.load(io.BytesIO(get(f"images/{name}.npy").content), allow_pickle=False)
        for name in status.images
    }
    outcome = status.model_dump(mode="json", include={"state", "ended_by", "frames", "dose"})
    provenance = record["provenance"] | outcome
    if status.preview:
        write_preview(out, images, report, provenance)
        return
    write_results(
        out, images, report, provenance, acquisition.fitted_model() if status.fit else None
    )
    if status.passes.planned != 1:
        (out / "series").mkdir(exist_ok=True)
        for name in images:
            acquisition.download(f"images/{name}.npy", out / "series", "all")


def _print_outcome(status: AcquisitionStatus) -> None:
    kind = "simulated frames" if status.simulated else "frames"
    print(f"{status.id}: {status.frames.stored:,} {kind} stored. {status.reason or ''}")
    if peak := status.dose.peak_fluence_e_nm2:
        print(f"Where the positions lie closest, the fluence is {peak:.3g} e/nm².")
    if status.dose.saved_fraction:
        print(f"Ending early saved {status.dose.saved_fraction:.0%} of the planned dose.")
