"""HTTP with retries that are safe to make."""

import os
import ssl
import time
import uuid
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import httpx
from pydantic import BaseModel

from sparse4d._errors import InputError, one_line
from sparse4d._hosts import is_loopback
from sparse4d.client._errors import ServiceError, UnreachableError

DEFAULT_URL = "http://127.0.0.1:8000"
_FIRST_CONTACT_S = 2.0  # a mistyped address should not take as long as a restart may
_PASSING_STATUSES = (429, 502, 503, 504)

Answer = TypeVar("Answer", bound=BaseModel)


class Connection:
    """The way to one service. Threads may share it."""

    def __init__(
        self,
        url: str | None = None,
        token: str | None = None,
        keys: str | Path | None = None,
        *,
        ca_file: str | Path | None = None,
        retry_s: float = 30,
        timeout_s: float = 30,
    ) -> None:
        """Nothing is sent yet. What is left out comes from the environment.

        Args:
            url: The service's address (`SPARSE4D_URL`, or else port 8000 of this machine).
            token: Its bearer token (`SPARSE4D_TOKEN`).
            keys: The `client.key_secret` file, for sending frames (`SPARSE4D_CLIENT_KEY`).
            ca_file: The certificate to trust for `https` (`SPARSE4D_CA_FILE`).
            retry_s: How long to keep trying while the service is away.
            timeout_s: How long one attempt may stay silent.
        """
        address = _address(url or os.environ.get("SPARSE4D_URL") or DEFAULT_URL)
        token = (token or os.environ.get("SPARSE4D_TOKEN", "")).strip()
        if not (token.isascii() and token.isprintable()):
            raise InputError("the token holds characters that no token has; copy it again")
        self.url, self.host = str(address).rstrip("/"), address.host
        self.keys = keys or os.environ.get("SPARSE4D_CLIENT_KEY")
        self._retry_s, self._has_answered = retry_s, False
        self._http = httpx.Client(
            base_url=address,
            headers={"Authorization": f"Bearer {token}"} if token else {},
            timeout=httpx.Timeout(timeout_s, connect=min(timeout_s, 5)),
            verify=_trust(address, ca_file or os.environ.get("SPARSE4D_CA_FILE")),
            trust_env=not is_loopback(address.host),  # a proxy cannot reach this machine's ports
        )

    def request(
        self,
        method: str,
        path: str,
        *,
        retry_s: float | None = None,
        stream: bool = False,
        **options: Any,
    ) -> httpx.Response:
        """Send any request, such as `request("GET", "/v1/detectors")`, and return its answer.

        Every attempt at a POST carries the same `Idempotency-Key`, so it takes effect once.
        `options` go to httpx. The caller closes the answer if it asked for a `stream`.
        """
        request = self._http.build_request(method, path, **options)
        if request.method == "POST":
            request.headers.setdefault("Idempotency-Key", uuid.uuid4().hex)
        if retry_s is None:
            retry_s = self._retry_s if self._has_answered else min(self._retry_s, _FIRST_CONTACT_S)
        deadline, pause_s = time.monotonic() + retry_s, 0.05
        while True:
            try:
                response = self._attempt(request, stream)
            except httpx.TransportError as fault:
                error: ServiceError = self._unreachable(request, fault)
            else:
                if not response.is_error:
                    return response
                error = _refusal(response)
                if response.status_code not in _PASSING_STATUSES:
                    raise error
                pause_s = _asked_pause_s(response) or pause_s
            if time.monotonic() + pause_s > deadline:
                raise error
            time.sleep(pause_s)
            pause_s = min(2 * pause_s, 1)

    def close(self) -> None:
        self._http.close()

    def _attempt(self, request: httpx.Request, stream: bool) -> httpx.Response:
        response = self._http.send(request, stream=stream)
        self._has_answered = True
        if response.is_error:
            response.read()
        return response

    def _unreachable(self, request: httpx.Request, fault: Exception) -> UnreachableError:
        message = (
            f"no answer from {self.url} ({one_line(fault)}); "
            "check the address, and that `sparse4d serve` is running"
        )
        if request.method == "POST" and self._has_answered:
            message += ". The request may have arrived: list the acquisitions before repeating it"
        return UnreachableError(message)


def expose(client: Connection, path: str, body: Any, key: str | None = None) -> httpx.Response:
    """Post a request that moves the beam. If Ctrl-C interrupts the wait, call it off."""
    key = key or uuid.uuid4().hex
    try:
        return client.request("POST", path, json=body, headers={"Idempotency-Key": key})
    except BaseException as error:
        if not isinstance(error, ServiceError | httpx.HTTPError):
            call_off(client, key)
        raise


def call_off(client: Connection, key: str) -> None:
    try:
        client.request("POST", "/v1/acquisitions/cancel", headers={"Idempotency-Key": key})
    except ServiceError as error:  # must not replace the exception that is on its way
        warnings.warn(f"The scan could not be called off, and may start: {error}", stacklevel=4)


def parse(kind: type[Answer], text: str | bytes) -> Answer:
    """Read an answer, passing over the fields that a newer service has added."""
    return kind.model_validate_json(text, extra="ignore")


def as_json(value: Any) -> Any:
    """Return models, arrays and containers of them as plain data, with only the fields given."""
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json", exclude_unset=True)
    if isinstance(value, Mapping):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def given(**values: Any) -> dict[str, Any]:
    return {name: as_json(value) for name, value in values.items() if value is not None}


def _address(url: str) -> httpx.URL:
    try:
        address = httpx.URL(url if "://" in url else f"http://{url}")
    except httpx.InvalidURL:
        address = httpx.URL()
    if address.scheme not in ("http", "https") or not address.host or address.userinfo:
        raise InputError(f"the service's address is not usable; give one like {DEFAULT_URL}")
    return address


def _trust(address: httpx.URL, ca_file: str | Path | None) -> ssl.SSLContext:
    if address.scheme == "http":  # loading the system's certificates takes a while
        return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as fault:
        raise InputError(f"cannot read {ca_file} ({fault}); give a PEM certificate") from None


def _asked_pause_s(response: httpx.Response) -> int:
    seconds = response.headers.get("Retry-After", "")
    return int(seconds) if seconds.isdecimal() else 0


def _refusal(response: httpx.Response) -> ServiceError:
    try:
        problem = response.json()
        fields = {fault["field"]: fault["message"] for fault in problem.get("errors") or ()}
        message = str(problem["detail"])
    except (ValueError, KeyError, TypeError, AttributeError):
        fields = {}
        message = (
            f"{response.url} answered {response.status_code} {response.reason_phrase}; "
            "check that this is a sparse4d service"
        )
    return ServiceError(message, response.status_code, fields)
