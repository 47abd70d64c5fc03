"""Starts the API, the worker and the drivers, restarts them, and stops them in order."""

import contextlib
import multiprocessing
import secrets
import shutil
import socket
import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path

import httpx

from sparse4d._errors import InputError, one_line
from sparse4d.service._config import Config, host_in_url
from sparse4d.service._keys import load_keys
from sparse4d.service._lifeline import Lifeline, exit_at_once
from sparse4d.service._logging import log, start_logging
from sparse4d.service._store.layout import Store
from sparse4d.service._store.records import ServiceRecord

# Drivers flush into the worker, and both need the API to confirm it.
GRACE_S = {"driver": 8.0, "worker": 12.0, "api": 14.0}
_READY_S = 600.0  # a cold cache on a slow machine
_LONGEST_PAUSE_S = 10.0


@dataclass(frozen=True)
class _Start:
    """All that a child is given."""

    role: str
    detector: str
    config: Config
    private_url: str
    log_file: Path | None
    listeners: tuple[socket.socket, ...]
    parent: Connection
    users: Connection | None
    held: tuple[Connection, ...]
    """Pipes that stay open while this child lives, for those that it depends on."""
    complaints: Connection


@dataclass
class _Child:
    start: _Start
    process: BaseProcess | None = None
    started_at: float = 0
    due_at: float = 0
    pause_s: float = 0


@dataclass(frozen=True)
class Service:
    url: str
    private_url: str
    """On loopback, without TLS and without a rate limit, for this machine's drivers."""


@contextlib.contextmanager
def supervised(
    config: Config, *, worker: bool = True, log_file: Path | None = None
) -> Iterator[Service]:
    """Run the service for the length of the block, which begins once it is ready."""
    load_keys(config)
    store = Store(config.data_dir)
    with contextlib.ExitStack() as stack:
        stack.enter_context(store.lock("service"))
        public = stack.enter_context(_listen(config.host, config.port))
        private = stack.enter_context(_listen("127.0.0.1", 0))
        ServiceRecord(run=secrets.token_hex(8)).write(store.service)
        shutil.rmtree(store.scratch, ignore_errors=True)
        store.create()
        scheme, port = "https" if config.tls else "http", public.getsockname()[1]
        service = Service(
            f"{scheme}://{host_in_url(config.host)}:{port}",
            f"http://127.0.0.1:{private.getsockname()[1]}",
        )
        family = _Family(config, service, (public, private), worker, log_file)
        stack.callback(family.stop)
        family.start(wait_for_worker=worker)
        yield service


def _listen(host: str, port: int) -> socket.socket:
    """The parent holds the sockets, so that requests wait, not fail, while the API restarts."""
    try:
        family, kind, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        # asyncio turns Nagle's delay off only if the socket names its protocol.
        listener = socket.socket(family, kind, socket.IPPROTO_TCP)
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(listener.close)
            if sys.platform != "win32":  # there it would let two servers share the port
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind(address)
            listener.listen(512)
            on_failure.pop_all()
    except OSError as error:
        raise InputError(
            f"cannot listen on {host}:{port} ({error.strerror}); choose another --host or --port"
        ) from None
    return listener


class _Family:
    def __init__(
        self,
        config: Config,
        service: Service,
        listeners: tuple[socket.socket, ...],
        worker: bool,
        log_file: Path | None,
    ) -> None:
        self._context, self._service = multiprocessing.get_context("spawn"), service
        parent, alive = self._context.Pipe(duplex=False)
        worker_users, uses_worker = self._context.Pipe(duplex=False)
        api_users, uses_api = self._context.Pipe(duplex=False)
        self._complaints, complain = self._context.Pipe(duplex=False)
        self._own_ends = (alive, uses_worker, uses_api)

        def child(role: str, users: Connection | None, *held: Connection, name: str = "") -> _Child:
            sockets = listeners if role == "api" else ()
            shared = (config, service.private_url, log_file, sockets, parent)
            return _Child(_Start(role, name, *shared, users, held, complain))

        self._children = [child("api", api_users)]
        self._children += [child("worker", worker_users, uses_api)] * worker
        for name in config.local_drivers:
            self._children.append(child("driver", None, uses_worker, uses_api, name=name))
        self._stopping = threading.Event()
        self._keeper = threading.Thread(target=self._keep_running, name="supervisor", daemon=True)

    def start(self, *, wait_for_worker: bool) -> None:
        for child in self._children:
            self._spawn(child)
        deadline = time.monotonic() + _READY_S
        with httpx.Client(base_url=self._service.private_url, trust_env=False, timeout=1) as http:
            while not _is_ready(http, wait_for_worker):
                if self._complaints.poll(0.05):
                    raise InputError(self._complaints.recv_bytes().decode())
                for child in self._children:
                    if child.process and child.process.exitcode and not self._complaints.poll():
                        raise InputError(f"the {child.start.role} did not start; see its log")
                self._restart_the_dead()
                if time.monotonic() > deadline:
                    raise InputError(f"the service was not ready in {_READY_S:g} s; see its log")
        self._keeper.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._keeper.is_alive():
            self._keeper.join()
        for end in self._own_ends:
            end.close()
        deadline = time.monotonic() + max(GRACE_S.values()) + 1
        for process in (child.process for child in self._children if child.process):
            process.join(max(deadline - time.monotonic(), 0))
            process.kill()
            process.join()

    def _spawn(self, child: _Child) -> None:
        # Not a daemon: the worker may start a local cluster.
        process = self._context.Process(target=_run_child, args=(child.start,))
        process.start()
        child.process, child.started_at = process, time.monotonic()
        log.info("started the %s, pid %d", _title(child.start), process.pid)

    def _keep_running(self) -> None:
        while not self._stopping.wait(0.05):
            while self._complaints.poll():
                self._complaints.recv_bytes()  # the child has logged it
            self._restart_the_dead()

    def _restart_the_dead(self) -> None:
        now = time.monotonic()
        for child in self._children:
            if child.process is not None and (code := child.process.exitcode) is not None:
                log.error("the %s ended with code %d", _title(child.start), code)
                child.process.close()
                # One that fails by itself, and at once, is likely to do so again.
                failing = code > 0 and now - child.started_at < _LONGEST_PAUSE_S
                child.pause_s = min(2 * child.pause_s + 0.1, _LONGEST_PAUSE_S) if failing else 0
                child.process, child.due_at = None, now + child.pause_s
            if child.process is None and now >= child.due_at:
                self._spawn(child)


def _is_ready(http: httpx.Client, with_worker: bool) -> bool:
    try:
        return http.get("/health").is_success or not with_worker
    except httpx.TransportError:
        return False


def _title(start: _Start) -> str:
    return f"{start.role} {start.detector}".strip()


def _run_child(start: _Start) -> None:
    lifeline = Lifeline(GRACE_S[start.role], start.parent, start.users)
    start_logging(_title(start), start.log_file)
    code = 1
    try:
        if start.role == "api":
            from sparse4d.service._api.server import run_api

            run_api(start.config, lifeline, *start.listeners)
        elif start.role == "worker":
            from sparse4d.service._worker.main import run_worker

            run_worker(start.config, lifeline)
        else:
            from sparse4d.service._driver import run_local_driver

            run_local_driver(start.config, start.detector, start.private_url, lifeline)
        code = 0
    except Exception as error:
        log.error(one_line(error), exc_info=not isinstance(error, InputError))
        with contextlib.suppress(OSError):
            start.complaints.send_bytes(one_line(error)[:2000].encode())
    finally:
        exit_at_once(code)
