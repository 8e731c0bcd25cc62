"""From a file, as editors save it, to nested dictionaries."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from streamosel._errors import InputError
from streamosel._readers.text.lines import encoding_of

_LARGEST = 16 << 20
_DEEPEST = 20  # a pipeline needs 4
# Strings and comments, whose dots and brackets mean nothing.
_TEXT = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+(?:"{3,5})?|\'\'\'.*?(?:\'{3,5}|\Z)'
    r'|"(?:[^"\\\n]|\\.)*+"?|\'[^\'\n]*+\'?|#[^\n]*',
    re.DOTALL,
)
_UNDECODED = "\N{REPLACEMENT CHARACTER}"
_HINTS = {
    "[\u2018\u2019\u201c\u201d\u201e]": 'Use straight quotes, ".',
    "[\u00a0\u200b\u202f\u2212\ufeff]": "Retype it: it holds a special space or minus sign.",
    r"\\": "Put text with backslashes in single quotes.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*-?\d+,\d": "Write decimals with a point, and lists in brackets.",
    r"""=\s*[^\s"'\[{]*[A-Za-z/*:]""": "Put text in quotes.",
}


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            content = file.read(_LARGEST + 1)
    except OSError as error:
        raise InputError(
            f"Cannot read it: {error.strerror}. Give a pipeline's TOML file."
        ) from None
    encoding = encoding_of(content[:4096]) if len(content) <= _LARGEST else None
    if encoding is None:
        raise InputError("This is not a text file. Give a pipeline's TOML file.")
    # A code page can only be guessed, which is harmless in a comment but not in a path.
    text = content.decode("utf-8" if encoding == "cp1252" else encoding, errors="replace")
    lines = re.split(r"\r*\n|\r", text.lstrip("\ufeff"))
    try:
        document = _parsed("\n".join(lines))
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"This is not valid TOML: {error}.{_quoted(error, lines)}") from None
    for part in repr(document).split("'") if _UNDECODED in text else ():
        if _UNDECODED in part:
            raise InputError(f"The text {part[:200]!r} is not in UTF-8. Save the file as UTF-8.")
    return document


def _parsed(text: str) -> dict[str, Any]:
    """tomllib needs time and memory that are quadratic in a key's depth, and recurses on lists."""
    bare = _TEXT.sub(lambda found: "\n" * found[0].count("\n"), text)
    depth = dots = 0
    for mark in re.finditer(r"[][{}.,=\n]", bare):
        depth = max(depth + (mark[0] in "[{") - (mark[0] in "]}"), 0)
        dots = dots + 1 if mark[0] == "." else 0
        if max(depth, dots) > _DEEPEST:
            raise _too_deep(f"Line {bare.count(chr(10), 0, mark.start()) + 1}")
    return tomllib.loads(text)


def _too_deep(what: str) -> InputError:
    return InputError(
        f"{what} nests keys or brackets more than {_DEEPEST} deep. "
        "A pipeline's keys are like solve.vectors.k; see docs/pipelines.md."
    )


def _quoted(error: Exception, lines: list[str]) -> str:
    if not (number := re.search(r"at line (\d+)", str(error))):
        return ""
    line = lines[int(number[1]) - 1].strip()
    hints = (hint for pattern, hint in _HINTS.items() if re.search(pattern, line))
    hint = "Give each key and table once." if "Cannot" in str(error) else next(hints, "")
    return f" The line is `{line[:200]}`. {hint}".rstrip()


def parse_change(text: str) -> tuple[str, Any]:
    """KEY=VALUE, where a value that is not TOML is taken as text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals and value):
        raise InputError(f"--set needs KEY=VALUE, as in --set source.length=100, not {text!r}.")
    try:
        (parsed,) = _parsed(f"value = {value}").values()
    except ValueError:
        return key, value
    return key, parsed


def apply_changes(document: dict[str, Any], changes: Mapping[str, Any]) -> None:
    """Set dotted keys. A number picks from a list of tables, counting from 1."""
    for dotted, value in changes.items():
        *tables, key = str(dotted).split(".")
        if len(tables) > _DEEPEST:
            raise _too_deep(f"The key {str(dotted)[:40]}...")
        place: Any = document
        for name in tables:
            if isinstance(place, list) and name.isdecimal() and 1 <= int(name) <= len(place):
                place = place[int(name) - 1]
            else:
                place = place.setdefault(name, {}) if isinstance(place, dict) else None
        if not isinstance(place, dict):
            raise InputError(
                f"Cannot set {dotted}: {'.'.join(tables)} is not a table. "
                "Write it as in source.length, solve.vectors.k or plots.1.mode."
            )
        place[key] = value
