"""The connection to DE-Server, which the camera and the scan generator share."""

import math
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from sparse4d._errors import one_line
from sparse4d.drivers._direct_electron.client import Client
from sparse4d.drivers._direct_electron.options import DirectElectronOptions
from sparse4d.drivers._interface import DetectorError
from sparse4d.drivers._network import Setting, connect
from sparse4d.drivers._series import POLL_S

RESEND_S = 1.0
_SWITCHES = {"true": "on", "enable": "on", "false": "off", "disable": "off"}


class Server:
    """Connects on first use. Only `stop_acquisition` may be called from another thread."""

    def __init__(self, options: DirectElectronOptions) -> None:
        self.timeout_s = options.timeout_s
        self.started = False
        """Whether an acquisition was started over the present connection."""
        self._options = options
        self._client: Client | None = None

    def close(self) -> None:
        if self._client is not None:
            self._client.disconnect()
        self._client, self.started = None, False

    @contextmanager
    def client(self) -> Iterator[Client]:
        """Lend deapi's client, and turn whatever it raises into a DetectorError."""
        options = self._options
        try:
            if self._client is None:
                # deapi connects without a time limit, so first see that someone is there.
                connect("DE-Server", options, options.port).close()
                self._client = Client(options.timeout_s)
                self._client.connect(options.host, options.port)
            yield self._client
        except DetectorError:
            raise
        except Exception as error:  # on a reply that it does not expect, deapi raises anything
            self.close()
            raise DetectorError(
                f"lost the connection to DE-Server at {options.host}:{options.port} "
                f"({one_line(error)}); check the server and the network"
            ) from error

    def find(self, name: str) -> Setting | None:
        """Return a property, or None if this server does not have it."""
        with self.client() as client:
            value = client[name]
            return value if client.accepted and isinstance(value, Setting) else None

    def number(self, name: str) -> float:
        try:
            return float(str(self.find(name)))
        except ValueError:
            raise DetectorError(f"DE-Server does not give {name!r}; check its version") from None

    def set(self, name: str, value: Setting) -> None:
        with self.client() as client:
            if not client.set_property(name, value):
                raise DetectorError(f"DE-Server refused {name!r} = {value}; see its log")

    def suggest(self, name: str, value: float) -> None:
        """Set a number that the server may lack, refuse or adjust."""
        if (found := self.find(name)) is not None and not _same(found, value):
            with self.client() as client:
                client.set_property(name, value)

    def ensure(self, name: str, value: Setting, *, optional: bool = False) -> None:
        """Set a property and read it back, since the server adjusts values without saying so."""
        found = self.find(name)
        if (found is None and optional) or _same(found, value):
            return
        self.set(name, value)
        if not _same(kept := self.find(name), value):
            raise DetectorError(f"DE-Server was given {name!r} = {value}, but kept {kept}")

    @property
    def is_simulator(self) -> bool:
        return self.find("Simulator Source") is not None

    @property
    def is_acquiring(self) -> bool:
        return self.find("Acquisition Status") == "Acquiring"

    def start_acquisition(self) -> None:
        with self.client() as client:
            client.start_acquisition(1, request_movie_buffer=True)
            if not client.accepted:
                raise DetectorError("DE-Server refused to start the acquisition; see its log")
        self.started = True

    def stop_acquisition(self, settled: threading.Event | None = None) -> None:
        """Send deapi's stop datagram. Its own method waits for the answer without a limit.

        It is sent again until `settled` is set, and without that only once: a copy that still
        waits at a slow server would end the next acquisition.
        """
        address, message = (self._options.host, self._options.port), b"PyClientStopAcq"
        deadline_s, sent = time.monotonic() + self.timeout_s, False
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
            while (left_s := deadline_s - time.monotonic()) > 0:
                if settled and settled.is_set():
                    return
                udp.settimeout(min(RESEND_S, left_s))
                try:
                    if settled or not sent:
                        sent = bool(udp.sendto(message, address))
                    if b"Stopped" in udp.recv(64):
                        return
                except TimeoutError:
                    continue
                except OSError:
                    pass
                time.sleep(POLL_S)  # it failed at once
        raise DetectorError(
            f"DE-Server does not confirm a stop within {self.timeout_s:g} s; raise `timeout_s` if "
            f"it is that slow, or else open UDP port {address[1]} in the firewall"
        )


def _same(found: Setting | None, wanted: Setting) -> bool:
    texts = [_SWITCHES.get(text := str(value).lower(), text) for value in (found, wanted)]
    try:
        return math.isclose(float(texts[0]), float(texts[1]), rel_tol=1e-6)
    except ValueError:
        return texts[0] == texts[1]
