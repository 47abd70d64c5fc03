"""The API's process."""

import asyncio
import contextlib
import ctypes
import platform
import socket
import ssl
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import uvicorn

from sparse4d._errors import InputError, one_line
from sparse4d._scan import Scan
from sparse4d._scan_list import scan_list
from sparse4d.service._api.app import make_app
from sparse4d.service._api.backend import Backend
from sparse4d.service._api.guard import Guard
from sparse4d.service._config import Config, Tls
from sparse4d.service._lifeline import Lifeline
from sparse4d.service._outputs.png import colour_map

_MOST_CONNECTIONS = 240 if sys.platform == "win32" else 1000  # there a loop takes 512 sockets
_URGENT_THREADS = 32
_M_ARENA_MAX = -8
_TRIM_EVERY_S = 2.0


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # the lifeline has them: drivers need the API while they flush


def run_api(
    config: Config, lifeline: Lifeline, public: socket.socket, private: socket.socket
) -> None:
    sys.setswitchinterval(0.001)  # a thread that draws a picture must not hold up a status
    _share_one_heap()
    backend = Backend(config)
    app = make_app(backend)
    servers = {
        public: _server(Guard(app, backend, private=False), config.tls),
        private: _server(Guard(app, backend, private=True), None),
    }
    threading.Thread(target=_warm_up, args=(backend,), daemon=True).start()
    threading.Thread(target=_return_free_memory, daemon=True).start()
    # Windows' default loop cannot serve a socket that an earlier process has served.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.run(_serve(servers, backend, lifeline))


def _share_one_heap() -> None:
    """glibc gives each thread a heap that keeps its high-water mark, so memory would creep up."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def _return_free_memory() -> None:
    """A burst of requests leaves holes in the heap, which glibc keeps unless it is asked."""
    if platform.libc_ver()[0] == "glibc":
        trim = ctypes.CDLL(None).malloc_trim
        while True:
            time.sleep(_TRIM_EVERY_S)
            trim(0)


def _server(app: Guard, tls: Tls | None) -> _Server:
    settings = uvicorn.Config(
        app,
        lifespan="off",
        ws="none",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        limit_concurrency=_MOST_CONNECTIONS,
        timeout_keep_alive=75,  # longer than clients keep theirs, so that they close first
        timeout_graceful_shutdown=1,
        ssl_certfile=str(tls.certificate) if tls else None,
        ssl_keyfile=str(tls.key) if tls else None,
    )
    try:
        settings.load()
    except (OSError, ssl.SSLError) as error:
        raise InputError(
            f"the TLS certificate or key cannot be used ({one_line(error)}); give two PEM files"
        ) from None
    return _Server(settings)


def _warm_up(backend: Backend) -> None:
    try:
        scan_list(Scan(shape=(16, 16)))
        colour_map("phase")
    finally:
        backend.warm = True


async def _serve(
    servers: dict[socket.socket, _Server], backend: Backend, lifeline: Lifeline
) -> None:
    # `asyncio.to_thread` is kept for what must not queue behind downloads, such as a cancel.
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_URGENT_THREADS))
    backend.column.resume()
    serving = asyncio.gather(*(server.serve([listener]) for listener, server in servers.items()))
    while not (lifeline.may_exit.is_set() or serving.done()):
        await asyncio.sleep(0.05)
    backend.closing = True  # an open event stream would hold up the exit
    for server in servers.values():
        server.should_exit = True
    await asyncio.gather(serving, backend.column.close())
