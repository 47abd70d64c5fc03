"""The operator's page and the API's documentation, served with no outside request."""

import hashlib
import json
import re
from collections.abc import Awaitable, Callable
from importlib.resources import files
from pathlib import PurePath

from fastapi import FastAPI, Request, Response

from sparse4d._methods import METHODS

# Not left to `mimetypes`: a Windows registry may call scripts plain text, which browsers refuse.
_MEDIA_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_PAGE_POLICY = f"{_POLICY}; style-src 'self'; img-src 'self'"
# Swagger UI styles its elements inline, and draws its icons and image answers from memory.
_DOCS_POLICY = f"{_POLICY}; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:"
_INCLUDE = re.compile(rb"<!-- include (\S+) -->")
_SWAGGER_FILES = ("swagger-ui-bundle.js", "swagger-ui.css")


def mount(app: FastAPI) -> None:
    """Add `/`, `/docs` and their assets. Make the app with `docs_url=None, redoc_url=None`."""
    static, swagger = files(__name__) / "static", files("fastapi_offline") / "static"
    assets = {f"/page/{f.name}": f for f in static.iterdir() if not f.name.endswith(".html")}
    assets |= {f"/docs/{name}": swagger / name for name in _SWAGGER_FILES}
    assets |= {"/": static / "index.html", "/docs": static / "docs.html"}
    for path, file in assets.items():
        if (suffix := PurePath(file.name).suffix) in _MEDIA_TYPES:
            policy = _DOCS_POLICY if path == "/docs" else _PAGE_POLICY
            content = file.read_bytes()
            if path == "/":
                content = _INCLUDE.sub(
                    lambda part: (static / part[1].decode()).read_bytes(), content
                )
            app.add_route(path, _serving(content, suffix, policy), include_in_schema=False)
    menu = json.dumps({name: method.title for name, method in METHODS.items()})
    script = _serving(f"export const METHODS = {menu};\n".encode(), ".js", _PAGE_POLICY)
    app.add_route("/page/methods.js", script, include_in_schema=False)


def _serving(content: bytes, suffix: str, policy: str) -> Callable[[Request], Awaitable[Response]]:
    headers = {
        "ETag": f'"{hashlib.sha256(content).hexdigest()[:20]}"',
        "Cache-Control": "no-cache",  # so that an upgrade never mixes old modules with new ones
        "Content-Security-Policy": policy,
        "X-Content-Type-Options": "nosniff",
        "Referrer-Policy": "same-origin",
    }

    async def serve(request: Request) -> Response:
        if request.headers.get("If-None-Match") == headers["ETag"]:
            return Response(status_code=304, headers=headers)
        return Response(content, headers=headers, media_type=_MEDIA_TYPES[suffix])

    return serve
