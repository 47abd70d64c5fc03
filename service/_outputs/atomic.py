"""Files that appear whole or not at all."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sparse4d._errors import InputError
from sparse4d.service._store.files import draft_path, publish


@contextmanager
def published(path: Path, needed_bytes: int = 0, *, durable: bool = True) -> Iterator[Path]:
    """Yield a name to write under. On success it is renamed to `path`."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file")
    path.parent.mkdir(parents=True, exist_ok=True)
    if needed_bytes > (free := shutil.disk_usage(path.parent).free):
        raise InputError(
            f"{path.name} takes {needed_bytes:,} bytes, but the disk has {free:,} free; make room"
        )
    draft = draft_path(path)
    try:
        yield draft
        publish(draft, path, durable=durable)
    finally:
        draft.unlink(missing_ok=True)


def publish_bytes(path: Path, content: bytes) -> None:
    with published(path, durable=False) as draft:
        draft.write_bytes(content)
