"""`sparse4d acquire`."""

import contextlib
from typing import Annotated, Any

from typer import Option

from sparse4d.service._cli.options import ConfigFile, Out, Scheduler, given, with_optics
from sparse4d.service._cli.plan_flags import with_plan, with_stop
from sparse4d.service._cli.service_flags import WorkerDevice
from sparse4d.service._cli.settings_flags import with_settings
from sparse4d.service._cli.simulator_flags import with_simulator


@with_simulator
@with_settings
@with_optics
@with_stop
@with_plan
def acquire(
    wanted: Any,
    stop: Any,
    optics: Any,
    settings: Any,
    detectors: Any,
    out: Out,
    url: Annotated[
        str | None, Option(help="A running service. If unset, a private one stores in OUT/store.")
    ] = None,
    config: ConfigFile = None,
    repeats: Annotated[int, Option(help="How many passes, each with fresh positions.")] = 1,
    label: Annotated[str, Option(help="A name for the acquisition.")] = "",
    save_cube: Annotated[bool, Option("--save-cube", help="Also write cube.emd.")] = False,
    device: WorkerDevice = None,
    scheduler: Scheduler = None,
) -> None:
    """Plan, expose, recover, and leave the images in a folder."""
    from sparse4d import InputError
    from sparse4d._api import AcquisitionRequest
    from sparse4d.client import Client
    from sparse4d.service._acquire import private_service, run_to_folder
    from sparse4d.service._config_loading import load_config
    from sparse4d.service._lifeline import interrupt_when_ended

    if stop and "order" not in wanted.scan.model_fields_set:
        scan = wanted.scan.model_copy(update={"order": "progressive"})
        wanted = wanted.model_copy(update={"scan": scan})
    asked = AcquisitionRequest(
        plan=wanted, optics=optics, reconstruction=settings, stop=stop, repeats=repeats, label=label
    )
    own = given(detectors=detectors, device=device, scheduler=scheduler)
    if url and (own or config):
        raise InputError(
            "the service at --url has its own detectors and device; leave those flags out"
        )
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file; name a folder")
    interrupt_when_ended()
    with contextlib.ExitStack() as stack:
        if url:
            client = stack.enter_context(Client(url))
        else:
            client = stack.enter_context(private_service(load_config(config, **own), asked, out))
        run_to_folder(client, asked, out, save_cube=save_cube)
