"""`sparse4d driver`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sparse4d.service._cli.options import ConfigFile
from sparse4d.service._cli.service_flags import DataDir


def driver(
    detector: Annotated[str, Argument(help="Its name in the configuration file.")],
    url: Annotated[str | None, Option(help="The service; else SPARSE4D_URL.")] = None,
    config: ConfigFile = None,
    keys_dir: Annotated[
        Path | None, Option(help="Holds the service's `token` and `client.key_secret`.")
    ] = None,
    data_dir: DataDir = None,
) -> None:
    """Run one detector's driver on the microscope PC, for a service elsewhere."""
    from sparse4d import InputError
    from sparse4d.client import Client
    from sparse4d.service._config_loading import load_config
    from sparse4d.service._driver import DriverProcess
    from sparse4d.service._keys import CLIENT_SECRET, read_token
    from sparse4d.service._lifeline import Lifeline
    from sparse4d.service._logging import log, start_logging
    from sparse4d.service._supervisor import GRACE_S

    settings = load_config(config, keys_dir=keys_dir, data_dir=data_dir)
    own, keys = settings.detector(detector), settings.keys_dir
    if not own.driven:
        raise InputError(f"{detector} has no driver: your own software pushes its frames")
    client = Client(url, read_token(keys), keys / CLIENT_SECRET) if keys else Client(url)
    start_logging(f"driver {detector}")
    process = DriverProcess(client, detector, settings, Lifeline(GRACE_S["driver"]))
    log.info("driving %s for %s", detector, client.url)
    process.run()
