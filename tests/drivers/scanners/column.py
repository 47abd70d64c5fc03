"""temscript's own server and null microscope, on loopback."""

import time
from contextlib import contextmanager

from temscript import NullMicroscope
from temscript.server import MicroscopeHandler, MicroscopeServer

from tests.drivers.vendors.bench import HOST, serving


class Column(NullMicroscope):
    def __init__(self):
        super().__init__(voltage=300.0)
        self.set_column_valves_open(True)
        self.orders = []
        """Whether each one that came from the network was to blank."""
        self.deaf = self.silent = False
        self.on_order = lambda blanked: None

    @property
    def blanked(self):
        return self._beam_blanked

    def by_hand(self, *, blanked):
        self._beam_blanked = blanked

    def get_version(self):
        while self.silent:
            time.sleep(0.01)
        return super().get_version()

    def set_beam_blanked(self, mode):
        self.orders.append(mode)
        self.on_order(mode)
        if not self.deaf:
            super().set_beam_blanked(mode)


class _Quiet(MicroscopeHandler):
    def log_message(self, *_):
        pass


@contextmanager
def temscript_server(factory=Column, **options):
    """Its `table` is the configuration's `[microscope]`."""
    server = MicroscopeServer((HOST, 0), factory)
    server.RequestHandlerClass, server.handle_error = _Quiet, lambda *_: None
    with serving(server) as port:
        column = server.microscope
        column.table = {"driver": "temscript", "host": HOST, "port": port} | options
        try:
            yield column
        finally:
            column.silent = False
