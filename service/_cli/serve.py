"""`sparse4d serve`."""

import contextlib
import time
from typing import Annotated, Any

from typer import Option

from sparse4d.service._cli.options import ConfigFile, Scheduler
from sparse4d.service._cli.service_flags import DataDir, Host, KeysDir, WorkerDevice
from sparse4d.service._cli.simulator_flags import with_simulator


@with_simulator
def serve(
    detectors: Any,
    host: Host = None,
    port: Annotated[int | None, Option(help="8000 if unset; 0 takes a free one.")] = None,
    data_dir: DataDir = None,
    config: ConfigFile = None,
    keys_dir: KeysDir = None,
    device: WorkerDevice = None,
    scheduler: Scheduler = None,
    no_worker: Annotated[
        bool, Option("--no-worker", help="The worker runs apart, under `sparse4d worker`.")
    ] = False,
) -> None:
    """Run the service: the API with its page, the worker, and the detectors' drivers."""
    from sparse4d.service._config_loading import load_config
    from sparse4d.service._lifeline import interrupt_when_ended
    from sparse4d.service._logging import start_logging
    from sparse4d.service._supervisor import supervised

    settings = load_config(
        config,
        host=host,
        port=port,
        data_dir=data_dir,
        keys_dir=keys_dir,
        device=device,
        scheduler=scheduler,
        detectors=detectors,
    )
    start_logging("supervisor")
    interrupt_when_ended()
    with (
        contextlib.suppress(KeyboardInterrupt),
        supervised(settings, worker=not no_worker) as service,
    ):
        print(f"sparse4d is ready at {service.url} (Ctrl-C stops it)", flush=True)
        while True:
            time.sleep(1)
