"""NI's client gives its calls no deadline, so a server that stalls would hold up a stop."""

from typing import Any

import grpc

_OPTIONS = (("grpc.enable_http_proxy", 0), ("grpc.max_reconnect_backoff_ms", 1000))


class _Deadline(grpc.UnaryUnaryClientInterceptor):  # type: ignore[misc]
    def __init__(self, timeout_s: float) -> None:
        self._timeout_s = timeout_s

    def intercept_unary_unary(self, continuation: Any, details: Any, request: Any) -> Any:
        return continuation(details._replace(timeout=self._timeout_s), request)


def channel_with_deadline(host: str, port: int, timeout_s: float) -> Any:
    channel = grpc.insecure_channel(f"{host}:{port}", _OPTIONS)
    return grpc.intercept_channel(channel, _Deadline(timeout_s))
