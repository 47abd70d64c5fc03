"""Writing files so that a crash leaves the old one or the new one, never half of either."""

import os
import secrets
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")


def draft_path(path: Path) -> Path:
    return path.with_name(f".{secrets.token_hex(4)}-{path.name}")


def write_whole(path: Path, content: bytes, *, durable: bool = True, mode: int = 0o666) -> None:
    """Replace `path`. If `durable`, the new file also survives a power cut."""
    draft = draft_path(path)
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
        publish(draft, path, durable=durable)
    finally:
        draft.unlink(missing_ok=True)


def publish(draft: Path, path: Path, *, durable: bool = True) -> None:
    """Give a finished file or folder its name."""
    if durable and draft.is_file():
        sync_file(draft)
    patiently(lambda: draft.replace(path))
    if durable:
        sync_folder(path.parent)


def sync_file(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def sync_folder(folder: Path) -> None:
    if sys.platform != "win32":  # Windows cannot open a folder, and journals renames itself
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def make_folder(folder: Path) -> None:
    """Create `folder` and its parents, durably."""
    if not folder.is_dir():
        make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        sync_folder(folder.parent)


def patiently(action: Callable[[], T]) -> T:
    """Retry for a moment: Windows refuses to replace a file while another process reads it."""
    for _ in range(100 if sys.platform == "win32" else 0):
        try:
            return action()
        except PermissionError:
            time.sleep(0.01)
    return action()
