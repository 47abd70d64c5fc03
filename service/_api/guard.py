"""Who may ask, how often, and how much. Nothing that fails here reaches a route."""

import asyncio
import ipaddress
import json
import re
import secrets
import socket
import time
from itertools import accumulate

from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sparse4d.service._api.backend import Backend
from sparse4d.service._api.problems import problem
from sparse4d.service._refusal import Refusal

MAX_BODY_BYTES = 2**20
MAX_NESTING = 32
_BODY_WAIT_S = 10.0
_BURST_S = 2.0
_MOST_CALLERS = 4096

_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9._-]+))(?::\d{1,5})?")
_ALL_BUT_BRACKETS = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[^"\[\]{}]++', re.DOTALL)
# These hold no data, and the page needs them before it can ask for the token.
_STATIC = re.compile(r"/|/page/[^/]+|/docs(/[^/]+)?|/openapi\.json")
_STOP_ROUTES = ("/cancel", "/await-stop", "/beam")  # they must always get through
_EXTRA_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}}


class Guard:
    def __init__(self, app: ASGIApp, backend: Backend, *, private: bool) -> None:
        """The `private` listener is for this machine's own drivers, and has no rate limit."""
        self._app, self._backend, self._private = app, backend, private
        config = backend.config
        names = ("localhost", socket.gethostname(), config.host, *config.allowed_hosts)
        self._names = {name.lower() for name in names}
        self._rate = config.limits.requests_per_second
        self._rested_at: dict[str, float] = {}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        answered = False

        async def counted(message: Message) -> None:
            nonlocal answered
            if message["type"] == "http.response.start":
                answered = True
                self._backend.answers[message["status"]] += 1
                headers = MutableHeaders(scope=message)
                headers.setdefault("X-Content-Type-Options", "nosniff")
                headers.setdefault("Cache-Control", "no-cache")
                headers["Cross-Origin-Resource-Policy"] = "same-origin"
            await send(message)

        try:
            self._admit(scope)
            if scope["method"] in ("POST", "PATCH"):
                receive = await _with_checked_body(scope, receive)
            scope["private"] = self._private
            await self._app(scope, receive, counted)
        except Refusal as refusal:
            answer = problem(refusal.status, str(refusal), (), _EXTRA_HEADERS.get(refusal.status))
            await answer(scope, receive, counted)
        except asyncio.CancelledError:
            if answered or not self._backend.closing:
                raise
            await problem(503, "the service is stopping; try again")(scope, receive, counted)

    def _admit(self, scope: Scope) -> None:
        headers, path = Headers(scope=scope), scope["path"]
        host = headers.get("host", "").lower()
        if not self._is_ours(host):
            raise Refusal(421, "this host name is not the service's; add it to allowed_hosts")
        if _STATIC.fullmatch(path):
            return
        origin = headers.get("origin", f"://{host}").lower().partition("://")[2]
        if origin != host or headers.get("sec-fetch-site") in ("cross-site", "same-site"):
            raise Refusal(403, "another web site may not use this service; open its own page")
        if path != "/health":
            self._check_token(headers.get("authorization", ""))
        if not self._private and not path.endswith(_STOP_ROUTES):
            self._check_rate(scope["client"][0] if scope.get("client") else "")

    def _is_ours(self, host: str) -> bool:
        """Another site can point its own name at this machine, but not a bare address."""
        if (match := _HOST.fullmatch(host)) is None:
            return False
        name = match[1] or match[2]
        try:
            ipaddress.ip_address(name)
        except ValueError:
            return name in self._names
        return True

    def _check_token(self, authorization: str) -> None:
        if (keys := self._backend.keys) is None:
            return
        scheme, _, token = authorization.partition(" ")
        is_right = secrets.compare_digest(token.strip().encode(), keys.token.encode())
        if scheme.lower() != "bearer" or not is_right:
            raise Refusal(401, "this service needs its token: send `Authorization: Bearer TOKEN`")

    def _check_rate(self, caller: str) -> None:
        """Each request adds to a debt of time, which may reach `_BURST_S`."""
        now = time.monotonic()
        rested_at = max(self._rested_at.get(caller, now), now)
        if rested_at - now > _BURST_S:
            raise Refusal(429, f"more than {self._rate:g} requests a second; slow down")
        if len(self._rested_at) >= _MOST_CALLERS:
            self._rested_at.clear()
        self._rested_at[caller] = rested_at + 1 / self._rate


async def _with_checked_body(scope: Scope, receive: Receive) -> Receive:
    headers = MutableHeaders(scope=scope)
    too_large = Refusal(413, f"the body exceeds {MAX_BODY_BYTES} bytes; frames go to the stream")
    if int(headers.get("content-length", "0")) > MAX_BODY_BYTES:
        raise too_large
    body, more = bytearray(), True
    try:
        async with asyncio.timeout(_BODY_WAIT_S):
            while more:
                message = await receive()
                if message["type"] != "http.request":
                    raise Refusal(400, "the request was cut short")
                body += message.get("body", b"")
                more = message.get("more_body", False)
                if len(body) > MAX_BODY_BYTES:
                    raise too_large
    except TimeoutError:
        raise Refusal(408, f"the body did not arrive in {_BODY_WAIT_S:g} s") from None
    if _nesting(bytes(body)) > MAX_NESTING:
        raise Refusal(422, f"the body is nested more than {MAX_NESTING} deep; no request is")
    # `curl -d` calls its JSON a form. Other sites' forms are stopped by their Origin.
    headers["content-type"] = "application/json"
    waiting: list[Message] = [{"type": "http.request", "body": bytes(body)}]

    async def replay() -> Message:
        return waiting.pop() if waiting else await receive()

    return replay


def _nesting(body: bytes) -> int:
    brackets = _ALL_BUT_BRACKETS.sub("", body.decode(json.detect_encoding(body), "replace"))
    return max(accumulate(1 if bracket in "[{" else -1 for bracket in brackets), default=0)
