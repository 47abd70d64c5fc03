"""`sparse4d worker`."""

from sparse4d.service._cli.options import ConfigFile, Scheduler
from sparse4d.service._cli.service_flags import DataDir, Host, KeysDir, WorkerDevice


def worker(
    host: Host = None,
    data_dir: DataDir = None,
    config: ConfigFile = None,
    keys_dir: KeysDir = None,
    device: WorkerDevice = None,
    scheduler: Scheduler = None,
) -> None:
    """Run only the worker, beside `serve --no-worker`: same machine, same data folder."""
    from sparse4d.service._config_loading import load_config
    from sparse4d.service._lifeline import Lifeline, exit_at_once
    from sparse4d.service._logging import start_logging
    from sparse4d.service._supervisor import GRACE_S
    from sparse4d.service._worker.main import run_worker

    settings = load_config(
        config, host=host, data_dir=data_dir, keys_dir=keys_dir, device=device, scheduler=scheduler
    )
    start_logging("worker")
    run_worker(settings, Lifeline(GRACE_S["worker"]))
    exit_at_once(0)
