"""Arrays and files as HTTP answers."""

import asyncio
from pathlib import Path
from typing import Any

from fastapi.responses import FileResponse
from starlette.types import Receive, Scope, Send

MEDIA_TYPES = {
    "npy": "application/octet-stream",
    "npz": "application/zip",
    "png": "image/png",
    "tiff": "image/tiff",
    "csv": "text/csv",
    "json": "application/json",
    "h5": "application/x-hdf5",
}


def documented(*formats: str) -> dict[int | str, dict[str, Any]]:
    """Return the OpenAPI entry of an answer in one of these formats."""
    return {200: {"content": {MEDIA_TYPES[name]: {} for name in formats}}}


class ScratchFile(FileResponse):
    """Deleted once it is sent, or its reader has gone."""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await super().__call__(scope, receive, send)
        finally:
            await asyncio.to_thread(Path(self.path).unlink, missing_ok=True)
