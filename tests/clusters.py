"""A real Dask cluster of two worker processes, and a way to lose one of them."""

import os
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import dask
import psutil

from sparse4d.reconstruction._cluster import cluster


@contextmanager
def two_workers():
    # Unless `cluster` overrules this, every restart is too slow, as some are on a busy machine.
    impatient = dask.config.set({"distributed.deploy.lost-worker-timeout": "1ms"})
    with impatient, patch("dask.system.CPU_COUNT", 2), cluster("local") as executor:
        yield executor


def worker_pids(executor):
    executor.client.wait_for_workers(2, timeout=120)
    return list(executor.client.run(os.getpid).values())


@contextmanager
def one_worker_killed(executor):
    """Kill the first worker that takes a task; fail if none does."""
    submit = executor.submit

    def kill_once_then(marker, task):
        with suppress(FileExistsError):
            marker.touch(exist_ok=False)
            psutil.Process().kill()
        return task()

    def submit_fatally(function, *args, **kwargs):
        return submit(kill_once_then, killed, partial(function, *args, **kwargs))

    with TemporaryDirectory() as folder, patch.object(executor, "submit", submit_fatally):
        killed = Path(folder) / "killed"
        yield
        assert killed.exists(), "no task reached the cluster"
