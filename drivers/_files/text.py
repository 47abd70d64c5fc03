"""Text files in whatever encoding they were saved."""

import codecs
from pathlib import Path

from sparse4d._errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MAX_SETTINGS_BYTES = 2**22


def decode(content: bytes) -> str:
    """What we read is ASCII, so a legacy code page can only garble titles and notes."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    start = content[:200]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if encoding == "utf-8" and abs(even - odd) > len(start) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    return content.decode(encoding, "replace").replace("\ufeff", "")


def read_settings(path: Path, separator: str) -> dict[str, str]:
    """Read a vendor's lines of name, separator and value."""
    if path.stat().st_size > _MAX_SETTINGS_BYTES:
        raise InputError(f"{path.name} is too large to be a list of settings; check that file")
    pairs = (line.partition(separator) for line in decode(path.read_bytes()).splitlines())
    return {name.strip(): value.strip() for name, found, value in pairs if found}
