"""SIMPLON, the detector's REST interface."""

import math
from typing import Any

import httpx
from pydantic import BaseModel, ValidationError

from sparse4d._errors import one_line
from sparse4d.drivers._dectris.options import DectrisOptions
from sparse4d.drivers._interface import DetectorError
from sparse4d.drivers._network import Setting

CONFIG = "detector/config/"
SLOW_S = 60.0  # arming, or a change of mode or threshold, reprograms the chips


class Parameter(BaseModel):
    value: Setting
    min: float | None = None
    max: float | None = None
    allowed_values: tuple[Setting, ...] = ()

    def admits(self, value: float) -> bool:
        return (self.min or -math.inf) <= value <= (self.max or math.inf)


class Simplon:
    """Paths are given as `detector/config/count_time`, without the API's version."""

    def __init__(self, options: DectrisOptions) -> None:
        self._options = options
        # A proxy that the environment names must not see the detector's private network.
        self._http = httpx.Client(
            base_url=f"http://{options.host}:{options.port}",
            trust_env=False,
            verify=False,  # plain HTTP: this only saves loading the certificates
            limits=httpx.Limits(max_keepalive_connections=0),
        )

    def find(self, path: str) -> Parameter | None:
        """Return a parameter, or None if this detector does not have it."""
        response = self._request("GET", path)
        try:
            return Parameter.model_validate_json(response.content) if response.is_success else None
        except ValidationError:
            return None

    def value(self, path: str) -> Setting | None:
        return None if (found := self.find(path)) is None else found.value

    def get(self, path: str) -> Parameter:
        if (found := self.find(path)) is None:
            raise DetectorError(
                f"the detector does not give {path}; check that it is initialised, "
                "and the port and `api_version`"
            )
        return found

    def number(self, path: str) -> float:
        value = self.get(path).value
        if isinstance(value, str) or not math.isfinite(value):
            raise DetectorError(f"the detector gives {str(value)[:40]!r} for {path}, not a number")
        return value

    def put(self, path: str, value: Setting) -> None:
        self._accepted(self._request("PUT", path, {"value": value}, SLOW_S), f"{path} = {value}")

    def ensure(self, path: str, value: Setting, *, optional: bool = False) -> None:
        """Write a value unless it is there already, since writes are slow, and read it back."""
        found = self.find(path) if optional else self.get(path)
        if found is None or _same(found.value, value):
            return
        self.put(path, value)
        if not _same(kept := self.get(path).value, value):
            raise DetectorError(f"the detector was given {path} = {value}, but kept {kept}")

    def command(self, name: str, timeout_s: float | None = None) -> int | None:
        """Run a command, and return the series' number if the detector tells it."""
        response = self._request("PUT", f"detector/command/{name}", None, timeout_s)
        self._accepted(response, name)
        try:
            return int(response.json()["sequence id"])
        except (ValueError, TypeError, KeyError, OverflowError):
            return None

    def _request(
        self, method: str, path: str, body: Any = None, timeout_s: float | None = None
    ) -> httpx.Response:
        module, rest = path.split("/", 1)
        url = f"/{module}/api/{self._options.api_version}/{rest}"
        limit = httpx.Timeout(
            max(timeout_s or 0, self._options.timeout_s), connect=self._options.timeout_s
        )
        try:
            return self._http.request(method, url, json=body, timeout=limit)
        except (httpx.HTTPError, UnicodeError) as error:
            raise DetectorError(
                f"cannot reach the detector at {self._options.host}:{self._options.port} for "
                f"{path} ({one_line(error)}); check that it is running, and the host and port"
            ) from None

    @staticmethod
    def _accepted(response: httpx.Response, what: str) -> None:
        if not response.is_success:
            reason = " ".join(response.text[:200].split())
            raise DetectorError(f"the detector refused {what} ({response.status_code} {reason})")


def _same(found: Setting, wanted: Setting) -> bool:
    if isinstance(found, float) and not isinstance(wanted, str):
        return math.isclose(found, wanted, rel_tol=1e-4)
    return found == wanted
