"""Reads TOML as people type and save it, and says what to write where a line is wrong."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from sparse4d._errors import InputError, one_line
from sparse4d.drivers._files.text import plain_spaces

_MOST_BYTES = 2**20
_QUOTED = re.compile(r"""("(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')""")
_BACKSLASH = "in double quotes a backslash starts an escape; write Windows paths in 'single quotes'"
_DIGITS = r"[=\[{]\s*[+-]?\d+"
# The first that matches is given. They see the line with its quoted text emptied.
_ADVICE = (
    (r"[“”„‘’‚«»″`´]", "it has typographic quotes; write plain ones, ' or \""),  # noqa: RUF001
    (r"[−–—]", "it has a typographic dash; write a plain -"),
    (r"[＝：，＃]", "it has a full-width sign; write the plain one"),  # noqa: RUF001
    (r"^\s*(;|//|%|rem\b)|\s(;|//|%)", "a comment starts with #"),
    (r"^\s*\[[^\]]*$|^\s*\[[^\]]*\w\s+\w", "a table is written [name], with no space in the name"),
    (r"^\s*\[", "a table's name stands alone on its line, as in [optics]"),
    (r"^\s*[\w.-]+\s*:", "a key and its value are joined by ="),
    (r"^[^=]*$", "expected key = value; start a note with #"),
    (r"^\s*\w+\s+\w[^=]*=", "a key has no spaces; join its words with _"),
    (r"=\s*$", "the value is missing; give one, or remove the line"),
    (_DIGITS + r"([,. ']\d{3})+(?![\d.])", "write no marks between thousands, and 1.5 for 1,5"),
    (r"=\s*[+-]?\d+,\d", "a number takes a decimal point, as in 25.5; a pair is written [25, 5]"),
    (r"=\s*(\(|[+-]?[\d.]+\s*(,\s|[x×]\s*)\d+\s*$)", "a pair is written [row, column]"),
    (r"[=\[,]\s*[+-]?(\.\d|\d+\.(?!\d))", "write a digit on each side of the point, as in 0.5"),
    (_DIGITS + r"[\d.]*\s*[x×*]?\s*(10)?\^", "write a power of ten as in 1.5e6"),
    (r"=\s*0\d+\s*$", "write the number without leading zeros"),
    (r"=\s*(true|false|yes|no|on|off)\s*$", "write true or false, in lower case"),
    (r"=\s*(none|null|nil)\s*$", "remove the line to leave a value unset"),
    (r"[,;]\s*$", "nothing follows a value on its line; remove the last sign"),
    (r"=\s*[+-]?[\d.]+\s*[^\W\d][^\s.]*\s*$", "write the number alone; the key names its unit"),
    (r"=\s*[^\s\"'\[{]", "text goes in quotes, and a Windows path in 'single quotes'"),
    (r"^[^\"']*((\"\"|'')[^\"']*)*[\"'][^\"']*$", "a quote is not closed"),
)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
    except OSError as error:
        hidden = path.with_name(path.name + ".txt")  # Notepad adds it, and Explorer hides it
        remedy = f"it was saved as {hidden.name}" if hidden.is_file() else "check the path"
        raise InputError(f"cannot read {path} ({error.strerror}); {remedy}") from None
    if len(raw) > _MOST_BYTES:
        raise InputError(f"{path} is larger than 1 MiB; check that it is the configuration")
    if raw.startswith((b"{\\rtf", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"%PDF")):
        raise InputError(f"{path} is a word processor's document; save it as plain text")
    lines = [_tidy(line) for line in re.split(r"\r\n|\r|\n", _decoded(path, raw))]
    try:
        table = tomllib.loads("\n".join(lines))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {_explained(lines, error)}") from None
    for number, line in enumerate(lines, 1):
        if _hides_an_escape(line):
            raise InputError(f"{path}, line {number} ({line.strip()[:80]}): {_BACKSLASH}")
    return table


def _decoded(path: Path, raw: bytes) -> str:
    try:
        # Notepad and PowerShell write a BOM or UTF-16, which JSON's detection knows.
        return raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        pass
    # In a legacy encoding a comment or a no-break space does no harm, but a path would be a guess.
    code = re.sub(rb"""(?m)^((?:[^#'"\n]|'[^'\n]*'|"[^"\n]*")*+)#.*""", rb"\1", raw)
    code = re.sub(rb"""('[^'\n]*'|"[^"\n]*")|\xa0""", lambda found: found[1] or b" ", code)
    try:
        return code.decode()
    except UnicodeDecodeError as error:
        line = code[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: it is not UTF-8; save the file as that") from None


def _tidy(line: str) -> str:
    """Drop what comes along with text copied from a page: fences, and what cannot be seen."""
    if line.startswith("```"):
        return ""
    parts = _QUOTED.split(line)
    parts[::2] = [plain_spaces(part).replace("\x1a", "") for part in parts[::2]]
    return "".join(parts)


def _hides_an_escape(line: str) -> bool:
    """Whether a path such as "C:\\new" is valid TOML only because \\n is a line break."""
    parts = _QUOTED.split(line)
    for before, quoted in zip(parts[::2], parts[1::2], strict=False):
        if "#" in before:
            return False
        if quoted[0] == '"' and re.search(r"\\[btnfr]", quoted.replace("\\\\", "")):
            return True
    return False


def _explained(lines: list[str], error: Exception) -> str:
    fault = one_line(error)
    if next(filter(str.strip, lines), "").lstrip().startswith("{"):
        return "it looks like JSON; write lines of key = value"
    if not (place := re.search(r"\(at (?:line (\d+)|end)", fault)):
        return fault[:200]
    last = max(number for number, line in enumerate(lines, 1) if line.strip())
    number = int(place[1] or last)
    line, fault = lines[number - 1][:1000], fault[: place.start()].strip()
    bare = _QUOTED.sub(lambda quoted: quoted[0][0] * 2, line).partition("#")[0]
    if re.search("overwrite|twice|Duplicate|redefine", fault):
        advice = "it is given twice; keep one"
    elif re.search(r'"[^"]*\\', line):
        advice = _BACKSLASH
    elif place[1] is None and "Unclosed" in fault:
        advice = "a bracket on or above it is not closed"
    else:
        advice = next((say for seen, say in _ADVICE if re.search(seen, bare, re.I)), fault)
    return f"line {number} ({line.strip()[:80]}): {advice}"
