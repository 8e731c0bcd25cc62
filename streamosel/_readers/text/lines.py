"""From a file's bytes, compressed or not, to its lines."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from streamosel._errors import InputError

_BATCH_CHARACTERS = 2**18
LONG_LINE = 2**20  # a square matrix with longer rows would fill tens of gigabytes
LONGEST_LINE = 2**26  # of matrices side by side
# Text that expands beyond both is refused; real tables shrink by a factor of 3 to a few hundred.
_FREE_EXPANSION, _MAX_EXPANSION = 2**26, 900

_COMPRESSED = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\x00": lzma.open}
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
# No-break and thin spaces; and the byte-order and end-of-file marks that joining files leaves.
_INVISIBLE = {0xA0: " ", 0x2009: " ", 0x202F: " ", 0x200B: None, 0xFEFF: None, 0x1A: None}
_OPENS_A_CELL = re.compile(r'(?:^|[,;\t| ])"(?:[^"]|"")*+$')
_CLOSES_A_CELL = re.compile(r'(?:[^"]|"")*+"(?:$|[,;\t| ])')
_MOST_CELL_LINES = 20


class LongLineError(InputError):
    pass


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """A file's bytes, decompressed."""
    try:
        with open(path, "rb") as raw:
            magic = raw.read(6)
            raw.seek(0)
            unpack: Any = next((f for m, f in _COMPRESSED.items() if magic.startswith(m)), None)
            with unpack(raw) if unpack else raw as stream:
                yield stream
    except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from error
        raise InputError(f"{path} is cut short or damaged ({error}). Copy it again.") from error


def encoding_of(head: bytes) -> str | None:
    """The encoding of a file that starts with these bytes, or None if it is not text."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if head[high::2].count(0) > len(head) / 4 and 0 not in head[low::2]:
            return encoding
    if _CONTROL.search(head.decode("latin-1")):
        return None
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        # Digits are the same in every code page, so a wrong guess can only misspell a name.
        return "cp1252"
    return "utf-8"


def is_compressed(path: Path) -> bool:
    with open(path, "rb") as raw:
        return raw.read(6).startswith(tuple(_COMPRESSED))


def stops_in_a_number(path: Path) -> bool:
    """Whether a file ends with no line end, which is the only trace that a cut would leave."""
    if is_compressed(path):
        return False  # these notice a cut themselves
    with open(path, "rb") as raw:
        raw.seek(max(0, path.stat().st_size - 4))
        last = raw.read().rstrip(b"\0")[-1:]
    return last.isdigit() or last in (b".", b",")


def line_batches(
    path: Path, first_line: int = 1, longest: int = LONG_LINE
) -> Iterator[tuple[int, list[str]]]:
    """Runs of lines, each with the number of its first."""
    with opened(path) as stream:
        encoding = encoding_of(stream.read(4096))
        if encoding is None:
            raise InputError(f"{path} is not a text file.")
        stream.seek(0)
        allowance = max(_FREE_EXPANSION, _MAX_EXPANSION * path.stat().st_size)
        line = 1
        with io.TextIOWrapper(stream, encoding, errors="backslashreplace") as reader:
            while text := reader.read(_BATCH_CHARACTERS):
                rest = reader.readline(longest)
                text += rest
                allowance -= len(text)
                if len(rest) == longest:
                    line += text.count("\n", 0, -1)
                    raise LongLineError(
                        f"{path}, line {line}, has over {longest:,} characters, which is too long "
                        "for a row. Check the file's line ends."
                    )
                if text.count('"') % 2:  # a quoted cell may go on
                    text += _rest_of_cell(reader)
                if allowance < 0:
                    raise InputError(
                        f"{path} expands to over {_MAX_EXPANSION} times its size. "
                        "If that is right, decompress it first."
                    )
                if not text.isascii() or "\x1a" in text:
                    text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
                batch = text.removesuffix("\n").split("\n")
                if '"' in text:
                    _join_cells(batch)
                if line + len(batch) > first_line:
                    yield max(line, first_line), batch[max(0, first_line - line) :]
                line += len(batch)


def _rest_of_cell(reader: io.TextIOWrapper) -> str:
    text = ""
    for _ in range(_MOST_CELL_LINES):
        text += reader.readline(LONG_LINE)
        if text.count('"') % 2 or not text.endswith("\n"):
            break
    return text if text.endswith("\n") else text + reader.readline(LONG_LINE)


def _join_cells(batch: list[str]) -> None:
    """Put a quoted cell that holds line ends on its first line, and leave the others blank."""
    for n in [n for n, text in enumerate(batch) if text.count('"') % 2]:
        while batch[n].count('"') % 2 and _OPENS_A_CELL.search(batch[n]):
            following = range(n + 1, min(n + 1 + _MOST_CELL_LINES, len(batch)))
            last = next((m for m in following if '"' in batch[m].replace('""', "")), None)
            if last is None or batch[n][0] in "#%" or not _CLOSES_A_CELL.match(batch[last]):
                break
            batch[n : last + 1] = [" ".join(batch[n : last + 1]), *[""] * (last - n)]


def numbered_lines(
    path: Path, first_line: int = 1, longest: int = LONG_LINE
) -> Iterator[tuple[int, str]]:
    for line, batch in line_batches(path, first_line, longest):
        yield from enumerate(batch, line)
