"""Run pieces of work side by side, with results that do not depend on the number of cores."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from sparse4d.reconstruction._device.arrays import ArrayModule

Item = TypeVar("Item")
Result = TypeVar("Result")

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
THREADS = min(CORES, int(os.environ.get("NUMBA_NUM_THREADS") or 16))  # Dask workers share cores
REMOTE_TASKS = 256  # enough to keep a cluster busy
_WAITING_S = 0.2
_THREAD_NAME = "sparse4d-recovery"


_own = threading.local()


def _pool() -> Executor:
    """Each calling thread has its own, so that a live image never queues behind `per-pixel`."""
    if getattr(_own, "process_id", None) != os.getpid():  # a fork inherits no threads
        _own.process_id, _own.pool = os.getpid(), ThreadPoolExecutor(THREADS, _THREAD_NAME)
    pool: Executor = _own.pool
    return pool


def _in_passing(change: Callable[[], Result]) -> Result:
    """threadpoolctl heeds only the first thread that sets a limit, for as long as that lives."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(change).result()


class _Blas:
    """BLAS has one thread count for the process: the first user lowers it, the last restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._controller: Any = None
        self._limit: Any = None

    @contextmanager
    def single_threaded(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._controller = self._controller or ThreadpoolController()
                self._limit = _in_passing(
                    partial(self._controller.limit, limits=1, user_api="blas")
                )
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    _in_passing(self._limit.restore_original_limits)


# BLAS's own threads would fight ours for the cores, and spin between our many small products.
single_threaded_blas = _Blas().single_threaded


def stream(
    work: Callable[[Item], Result],
    items: Iterable[Item],
    xp: ArrayModule,
    executor: Executor | None = None,
    while_waiting: Callable[[], None] | None = None,
) -> Iterator[Result]:
    """Yield `work(item)` in order, holding only a few items and results at a time.

    Without an executor the work runs on this process's threads. A GPU needs none.
    """
    nested = threading.current_thread().name.startswith(_THREAD_NAME)
    if executor is None and (xp is not np or nested):
        yield from map(work, items)
        return
    ahead = REMOTE_TASKS if executor else 2 * THREADS
    executor = executor or _pool()
    pending: deque[Future[Result]] = deque()

    def next_result() -> Result:
        while while_waiting and not wait([pending[0]], _WAITING_S).done:
            while_waiting()
        return pending.popleft().result()

    with single_threaded_blas():
        try:
            for item in items:
                pending.append(executor.submit(work, item))
                if len(pending) > ahead:
                    yield next_result()
            while pending:
                yield next_result()
        finally:
            for future in pending:
                future.cancel()


def each(work: Callable[[Item], Result], items: Iterable[Item], xp: ArrayModule) -> list[Result]:
    return list(stream(work, items, xp))
