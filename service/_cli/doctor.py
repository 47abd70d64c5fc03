"""`sparse4d doctor`."""

from typing import Annotated

from typer import Exit, Option

from sparse4d.service._cli.options import ConfigFile
from sparse4d.service._cli.service_flags import DataDir


def doctor(
    config: ConfigFile = None,
    data_dir: DataDir = None,
    url: Annotated[str | None, Option(help="Also check the service at this address.")] = None,
) -> None:
    """Check the configuration, the folders, the GPU and each detector. Nothing is exposed."""
    from sparse4d.service._config_loading import load_config
    from sparse4d.service._doctor import findings

    all_sound = True
    for sound, finding in findings(load_config(config, data_dir=data_dir), url):
        print(f"{'ok  ' if sound else 'FAIL'}  {finding}", flush=True)
        all_sound &= sound
    if not all_sound:
        raise Exit(1)
