"""Matrix Market files, read through the same door as other text."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from streamosel._errors import InputError
from streamosel._readers.matrices.tables.triplets import TEXT_BYTES_PER_ENTRY, check_indices
from streamosel._readers.matrices.variables import Contents, Variable
from streamosel._readers.text import Table, known_table
from streamosel._readers.text.comments import is_comment
from streamosel._readers.text.lines import numbered_lines

BANNER = "%%matrixmarket"
# The sign with which the stored triangle is mirrored.
_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")


@dataclass(frozen=True)
class _Header:
    sparse: bool
    pattern: bool
    mirror: int
    rows: int
    columns: int
    entries: int
    size_line: int


@contextmanager
def open_matrix_market(path: Path, decimal: str | None) -> Iterator[Contents]:
    header = _header(path)
    read = _coordinates if header.sparse else _array
    yield {
        "": Variable(
            (header.rows, header.columns),
            lambda: read(path, header, decimal),
            entries=header.entries if header.sparse else None,
            held_bytes=TEXT_BYTES_PER_ENTRY * header.entries,
        )
    }


def _header(path: Path) -> _Header:
    lines = ((line, text) for line, text in numbered_lines(path) if text.strip())
    _, banner = next(lines)
    words = banner.lower().split()[1:]
    if "complex" in words:
        raise InputError(f"{path} is complex. Write it as the real matrix [[Re, -Im], [Im, Re]].")
    allowed = (("matrix",), ("coordinate", "array"), _FIELDS, _MIRRORS)
    if len(words) != 4 or any(w not in known for w, known in zip(words, allowed, strict=True)):
        raise InputError(
            f"{path} begins {banner.strip()[:70]!r}. Expected a line such as "
            "'%%MatrixMarket matrix coordinate real general'."
        )
    sparse, mirror = words[1] == "coordinate", _MIRRORS[words[3]]
    line, text = next(((n, text) for n, text in lines if not is_comment(text)), (0, ""))
    sizes = [int(word) if word.isdecimal() and len(word) < 30 else -1 for word in text.split()]
    if len(sizes) != 2 + sparse or min(sizes) < 0 or (mirror and sizes[0] != sizes[1]):
        expected = "rows, columns and entries" if sparse else "rows and columns"
        found = f"line {line} is {text.strip()[:40]!r}" if line else "the file is cut short"
        raise InputError(f"{path} should give its {expected} after the banner, but {found}.")
    rows, columns = sizes[:2]
    entries = sizes[2] if sparse else rows * (rows + mirror) // 2 if mirror else rows * columns
    # Each entry takes two characters at least, and text compresses by 1000 at most.
    if entries > 500 * path.stat().st_size:
        raise InputError(
            f"{path} claims {entries:,} entries but has only {path.stat().st_size:,} bytes. "
            "It is cut short, or its size line is wrong."
        )
    return _Header(sparse, words[2] == "pattern", mirror, rows, columns, entries, line)


def _body(path: Path, header: _Header, width: int, decimal: str | None) -> tuple[Table, np.ndarray]:
    table = known_table(path, header.size_line + 1, width, decimal)
    values = table.numbers()
    if len(values) != header.entries:
        cause = "It is cut short" if len(values) < header.entries else "Correct its size line"
        raise InputError(
            f"{path} declares {header.entries} entries but has {len(values)}. {cause}."
        )
    return table, values


def _coordinates(path: Path, header: _Header, decimal: str | None) -> Any:
    table, values = _body(path, header, 2 if header.pattern else 3, decimal)
    check_indices(table, values[:, 0], 1, header.rows)
    check_indices(table, values[:, 1], 1, header.columns)
    i, j = (values[:, :2].astype(np.int64) - 1).T
    data = np.ones(len(values)) if header.pattern else values[:, 2]
    if header.mirror:
        if (i < j).any() and (i > j).any():
            raise InputError(
                f"{path} is declared symmetric, so it should list one triangle, but it has entries "
                "in both. If it lists every entry, change its first line to end in 'general'."
            )
        off = i != j
        i, j = np.concatenate([i, j[off]]), np.concatenate([j, i[off]])
        data = np.concatenate([data, header.mirror * data[off]])
    return sp.coo_array((data, (i, j)), shape=(header.rows, header.columns))


def _array(path: Path, header: _Header, decimal: str | None) -> np.ndarray:
    values = _body(path, header, 1, decimal)[1][:, 0]
    if not header.mirror:
        return values.reshape(header.columns, header.rows).T
    matrix = np.zeros((header.rows, header.rows))
    j, i = np.triu_indices(header.rows, int(header.mirror < 0))
    matrix[j, i] = header.mirror * values
    matrix[i, j] = values
    return matrix
