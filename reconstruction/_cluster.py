"""Dask distributed behind the standard `Executor` interface."""

import logging
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, InvalidStateError
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

from sparse4d._errors import InputError, one_line
from sparse4d._extras import install_advice
from sparse4d.reconstruction._device.gpus import find_gpus

Result = TypeVar("Result")

CONNECT_S = 10.0
PATIENCE_S = 60.0  # how long work waits on a cluster that has no worker
WORKER_BYTES = 1500 << 20  # what a point of a sweep may take
_DROPPED = "the Dask scheduler dropped the work; check that it is up and run this again"
_CONNECT_ERRORS = (OSError, ValueError, TypeError, RuntimeError)
_DASK_SETTINGS = {
    # Arguments travel inside the task on purpose: there they outlive a worker's death.
    "distributed.admin.large-graph-warning-threshold": "4GiB",
    # Dask always opens an HTTP port for each process; ours serve nothing.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # This long after a local worker dies, Dask gives it up for good if it is not there: even
    # if it is still restarting, or came back and has just died again.
    "distributed.deploy.lost-worker-timeout": "36500d",
}


@contextmanager
def cluster(address: str | None) -> Iterator[Executor | None]:
    """Give an executor on the Dask scheduler at `address`, or on a private cluster for `local`.

    Without an address there is no executor, and the work stays in this process.
    """
    if address is None:
        yield None
        return
    if not address.strip():
        raise InputError("the scheduler's address is empty; give one, or 'local'")
    try:
        import dask
        import distributed
    except ImportError:
        raise InputError(f"a scheduler needs Dask; {install_advice('cluster')}") from None
    with ExitStack() as stack:
        # Dask sets its workers' thread counts by way of this process's environment.
        stack.callback(_restore_environment, dict(os.environ))
        stack.enter_context(dask.config.set(_DASK_SETTINGS))
        local = address.strip().lower() == "local"
        scheduler = stack.enter_context(_local_cluster()) if local else address.strip()
        connect = partial(distributed.Client, scheduler, timeout=CONNECT_S, set_as_default=False)
        try:
            executor = DaskExecutor(connect)
        except _CONNECT_ERRORS as error:
            raise InputError(
                f"no Dask scheduler answers at {address!r} ({one_line(error)[:200]}); "
                "check the address, such as tcp://HOST:8786, or use 'local'"
            ) from None
        stack.callback(lambda: executor.client.close())
        stack.callback(executor.shutdown, wait=False, cancel_futures=True)
        yield executor


def _restore_environment(before: dict[str, str]) -> None:
    import dask

    for name in dask.config.get("distributed.nanny.pre-spawn-environ"):
        os.environ.pop(name, None)
        if name in before:
            os.environ[name] = before[name]


def worker_environments(
    gpus: int, cores: int, memory_bytes: int, visible: str | None
) -> list[dict[str, str]]:
    """Return the variables of each local worker: one worker for each GPU, or else for each core."""
    if not gpus:
        workers = max(1, min(cores, memory_bytes // WORKER_BYTES))
        return [{"NUMBA_NUM_THREADS": str(cores // workers)}] * workers
    names = visible.split(",")[:gpus] if visible else map(str, range(gpus))
    threads = str(max(1, cores // gpus))
    return [{"CUDA_VISIBLE_DEVICES": name.strip(), "NUMBA_NUM_THREADS": threads} for name in names]


@contextmanager
def _local_cluster() -> Iterator[Any]:
    from dask.system import CPU_COUNT
    from distributed import Nanny, Scheduler, Security, SpecCluster
    from distributed.system import MEMORY_LIMIT

    # Dask runs whatever reaches its ports, so throwaway certificates keep other local users out.
    try:
        security = Security.temporary()
    except ImportError:
        advice = install_advice("cluster")
        raise InputError(f"a local cluster needs cryptography; {advice}") from None
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    environments = worker_environments(find_gpus()[0], CPU_COUNT, MEMORY_LIMIT, visible)
    with TemporaryDirectory(prefix="sparse4d-", ignore_cleanup_errors=True) as scratch:
        shared = {
            "host": "127.0.0.1",
            "protocol": "tls",
            "security": security,
            "dashboard": False,
            "dashboard_address": "127.0.0.1:0",
            "local_directory": scratch,
        }
        worker = shared | {"nthreads": 1, "memory_limit": 0, "silence_logs": logging.CRITICAL}
        worker["preload"] = [__name__]
        with SpecCluster(
            scheduler={"cls": Scheduler, "options": shared | {"port": 0}},
            workers={
                number: {"cls": Nanny, "options": worker | {"env": environment}}
                for number, environment in enumerate(environments)
            },
            security=security,
            silence_logs=logging.CRITICAL,
        ) as local:
            yield local


def dask_setup(worker: Any) -> None:
    """Dask calls this in each local worker. Ctrl-C is for the command, which then ends them."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


class DaskExecutor(Executor):
    """Dask's own executor, with a limit on every wait and its failures put in plain words."""

    def __init__(self, connect: Callable[[], Any]) -> None:
        self.client = connect()
        self._connect = connect
        self._connecting = threading.Lock()
        self._pending: set[Future[Any]] = set()
        self._closed = threading.Event()
        threading.Thread(target=self._watch, name="cluster-watch", daemon=True).start()

    def submit(self, fn: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Future[Result]:
        if self._closed.is_set():
            raise RuntimeError("cannot schedule new futures after shutdown")
        dask = self._connected_client().get_executor(pure=False)
        # Bound here, so that Dask reads no argument as an option or a task of its own.
        remote = dask.submit(partial(_call, partial(fn, *args, **kwargs)))
        future: Future[Result] = Future()
        self._pending.add(future)
        future.add_done_callback(self._pending.discard)
        future.add_done_callback(partial(_abandon, remote))
        remote.add_done_callback(partial(_settle, future))
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for future in self._pending.copy():
            if cancel_futures:
                future.cancel()
            elif wait and not future.cancelled():
                future.exception()
        self._closed.set()

    def _connected_client(self) -> Any:
        """Replace a client that has lost its scheduler: after CONNECT_S it would never retry."""
        with self._connecting:
            stream = self.client.scheduler_comm
            # A client whose scheduler said goodbye still calls itself running.
            if self.client.status != "running" or stream is None or stream.closed():
                self._fail_pending(_DROPPED)
                with suppress(Exception):  # it may be half way through closing itself
                    self.client.close()
                try:
                    self.client = self._connect()
                except _CONNECT_ERRORS:
                    advice = "the Dask scheduler has gone; start it and run this again"
                    raise ConnectionError(advice) from None
            return self.client

    def _fail_pending(self, advice: str) -> None:
        for future in self._pending.copy():
            with suppress(InvalidStateError):
                future.set_exception(ConnectionError(advice))

    def _watch(self) -> None:
        """Dask waits for a worker for ever; give up after a while."""
        last_seen = time.monotonic()
        while not self._closed.wait(PATIENCE_S / 20):
            if not self._pending or self._has_workers():
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > PATIENCE_S:
                self._fail_pending(
                    f"the Dask cluster had no worker for {PATIENCE_S:g} s; start one"
                )

    def _has_workers(self) -> bool:
        try:
            return bool(self.client.nthreads(callback_timeout=CONNECT_S))
        except Exception:  # however the scheduler went, its workers went with it
            return False


def _call(task: Callable[[], Result]) -> Result:
    return task()


def _abandon(remote: Future[Any], future: Future[Any]) -> None:
    if future.cancelled():
        future.set_running_or_notify_cancel()  # wakes `wait` and `as_completed`
    with suppress(Exception):  # a scheduler that has gone has nothing left to cancel
        remote.cancel()


def _settle(future: Future[Any], remote: Future[Any]) -> None:
    from distributed import KilledWorker

    with suppress(InvalidStateError):  # it was cancelled, or given up on
        if remote.cancelled():
            future.set_exception(ConnectionError(_DROPPED))
        elif isinstance(remote.exception(), KilledWorker):
            died = "every Dask worker that took this task died; check their memory and logs"
            future.set_exception(ConnectionError(died))
        elif error := remote.exception():
            future.set_exception(error)
        else:
            future.set_result(remote.result())
