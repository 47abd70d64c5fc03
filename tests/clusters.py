"""A real Dask cluster of two worker processes, and a way to lose one of them."""

import os
import threading
import time
from contextlib import contextmanager
from unittest.mock import patch

import psutil

from sparse4d.reconstruction._cluster import cluster


@contextmanager
def two_workers():
    with patch("dask.system.CPU_COUNT", 2), cluster("local") as executor:
        yield executor


def worker_pids(executor):
    executor.client.wait_for_workers(2, timeout=60)
    return list(executor.client.run(os.getpid).values())


@contextmanager
def one_worker_killed(executor):
    """Kill a worker of this cluster while it has a task; fail if none ever had one."""
    client, finished, killed = executor.client, threading.Event(), []
    client.wait_for_workers(2, timeout=60)
    pids = client.run(os.getpid)

    def kill():
        while not finished.is_set():
            if busy := [worker for worker, tasks in client.processing().items() if tasks]:
                psutil.Process(pids[busy[0]]).kill()
                killed.append(busy[0])
                return
            time.sleep(0.005)

    killer = threading.Thread(target=kill)
    killer.start()
    try:
        yield
    finally:
        finished.set()
        killer.join()
    assert killed, "no task reached the cluster"
