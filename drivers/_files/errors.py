"""Turns whatever a parser meets into one line that names the file."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sparse4d._errors import InputError, one_line
from sparse4d._extras import install_advice


class FileError(InputError):
    """An InputError that names its file already."""


@contextmanager
def reading(path: Path, expected: str) -> Iterator[None]:
    try:
        yield
    except (FileError, MemoryError):
        raise
    except InputError as error:
        raise FileError(f"{path.name}: {error}") from None
    except PermissionError as error:
        raise FileError(f"{path.name}: {one_line(error)}; check who may read it") from None
    except Exception as error:  # other people's parsers raise anything on a damaged file
        raise FileError(
            f"{path.name}: expected {expected}, found {_glimpse(path)} that does not read as that "
            f"({one_line(error)[:200]}); check its type, or copy it again"
        ) from error


def _glimpse(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return f"a file of {path.stat().st_size:,} bytes, starting {file.read(8)!r},"
    except OSError:
        return "a file"


def require_file(path: Path) -> None:
    if not path.is_file():
        problem = "is not a file" if path.exists() else "does not exist"
        raise FileError(f"{path} {problem}; check the path")
    if not path.stat().st_size:
        raise FileError(f"{path.name}: expected data, found an empty file; copy it again")


def sibling(path: Path, name: str) -> Path:
    """Return a file that `path` refers to. A file may not send us out of its own folder."""
    target = path.parent / name
    # An absolute name is refused before it is looked up: on Windows it could name a host.
    if Path(name).anchor or not target.resolve().is_relative_to(path.parent.resolve()):
        raise InputError(
            f"it refers to {name[:200]!r}, and only relative names within its own folder are "
            "followed; open that file itself"
        )
    if not target.is_file():
        raise InputError(f"expected {name[:200]!r} beside it, found no such file; copy that too")
    return target


def from_formats_extra(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{error}; {install_advice('formats')}") from None
