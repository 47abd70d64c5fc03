"""Text files in whatever encoding they were saved."""

import codecs
import re
from pathlib import Path

from sparse4d._errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NO_WIDTH = re.compile("[\xad\u200b-\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]")
_OTHER_SPACES = re.compile("[\xa0\u2000-\u200a\u202f\u205f\u3000]")
_MAX_SETTINGS_BYTES = 2**22


def decode(content: bytes) -> str:
    """What we read is ASCII, so a legacy code page can only garble titles and notes."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    start = content[:200]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if encoding == "utf-8" and abs(even - odd) > len(start) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return plain_spaces(content.decode(encoding))
    except UnicodeDecodeError:
        return plain_spaces(
            content.decode("cp1252" if encoding == "utf-8" else encoding, "replace")
        )


def plain_spaces(text: str) -> str:
    """Make every kind of space a plain one, and drop the marks that have no width."""
    return text if text.isascii() else _OTHER_SPACES.sub(" ", _NO_WIDTH.sub("", text))


def without_notes(text: str) -> str:
    """Empty the lines that are comments, or the fences of text copied from a page."""
    return re.sub(r"(?m)^[ \t]*(?:#|//|```)[^\r\n]*", "", text)


class VendorSettings:
    """A vendor's lines of name, separator and value. Letter case and spacing do not matter."""

    def __init__(self, path: Path | None, separator: str) -> None:
        self._path, self._values = path, dict[str, str]()
        if path is None:
            return
        if path.stat().st_size > _MAX_SETTINGS_BYTES:
            raise InputError(f"{path.name} is too large to be a list of settings; check that file")
        for line in decode(path.read_bytes()).splitlines():
            name, found, value = line.partition(separator)
            if found:
                self._values[_tidy(name)] = _tidy(value)
        if not self._values:
            raise InputError(
                f"expected lines of name{separator}value in {path.name}, found none; copy it again"
            )

    def text(self, name: str) -> str:
        """Return the value in lower case, or nothing."""
        return self._values.get(_tidy(name), "")

    def number(self, name: str) -> float:
        """Return 0 for a value that is absent or, as -1, marked unknown."""
        value = self.text(name) or "0"
        # 1,464 could be a decimal or a thousand.
        if self._path and not re.fullmatch(
            r"[+-]?\d+(\.\d*|,\d{1,2}|,\d{4,})?(e[+-]?\d{1,2})?", value
        ):
            raise InputError(
                f"expected a plain number for {name} in {self._path.name}, found {value[:40]!r}; "
                "correct that line"
            )
        return max(float(value.replace(",", ".")), 0)


def _tidy(text: str) -> str:
    return " ".join(text.split()).strip('"').lower()
