"""Reaching a camera over the network."""

import socket
from typing import Annotated

from pydantic import Field

from sparse4d._errors import one_line
from sparse4d._model import Model
from sparse4d.drivers._interface import DetectorError

Host = Annotated[str, Field(pattern=r"^[A-Za-z0-9_][A-Za-z0-9._-]*$", max_length=253)]
Port = Annotated[int, Field(ge=1, le=65535)]
Setting = bool | int | float | str


class NetworkOptions(Model):
    host: Host = "127.0.0.1"
    """Its computer's name or IPv4 address, without a scheme or a port."""
    timeout_s: float = Field(5, gt=0, le=600)
    """How long it may take to answer."""


def connect(
    what: str, options: NetworkOptions, port: int, host: str | None = None
) -> socket.socket:
    host = host or options.host
    try:
        return socket.create_connection((host, port), options.timeout_s)
    except (OSError, UnicodeError) as error:
        raise DetectorError(
            f"cannot reach {what} at {host}:{port} ({one_line(error)}); "
            "check that it is running, and the host and port"
        ) from None
