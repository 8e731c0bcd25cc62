"""MATLAB files of versions 4 to 7, which SciPy reads a whole variable at a time."""

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from streamosel._readers.matrices.limits import (
    DENSE_BYTES,
    ENTRY_BYTES,
    MAX_NESTING,
    ROW_BYTES,
    check_backed,
    check_fits,
)
from streamosel._readers.matrices.slicing import sound
from streamosel._readers.matrices.variables import Contents, Variable

NUMBER_CLASSES = frozenset(
    ["double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))]
)

_LOOKED_INTO = ("sparse", "logical", "cell", "struct")  # only their contents tell what these are
_HEADER_BYTES, _TAG_BYTES, _COMPRESSED = 128, 8, 15
_DESCRIBING_BYTES = 4096  # at the start of a variable, which hold its class, shape and name
_LOADING = 3  # times its stored size, at the peak of loading a variable


def matlab_bytes(path: Path) -> tuple[int, int]:
    """The memory for looking through a file, and an ample figure for importing it."""
    with open(path, "rb") as stream:
        listed = list(_variables(stream))
    held = _LOADING * sum(size for _, _, kind, size in listed if kind in _LOOKED_INTO)
    return held, held + max((_ample(*variable[1:]) for variable in listed), default=0)


def _ample(shape: tuple[int, ...], kind: str, size: int) -> int:
    """Enough to write any matrix of a variable. MATLAB may store a value in a single byte."""
    rows = ROW_BYTES * max(shape, default=0)
    if kind in NUMBER_CLASSES:
        return rows + (8 + DENSE_BYTES) * math.prod(shape)
    if kind == "sparse":
        return rows + ENTRY_BYTES * size // 5
    return DENSE_BYTES * size // (1 if kind == "logical" else 4) if kind in _LOOKED_INTO else 0


def _variables(stream: IO[bytes]) -> Iterator[tuple[str, tuple[int, ...], str, int]]:
    """Each one's name, shape, class and unpacked size.

    SciPy is shown them one by one, since an object makes it give up on listing the whole file.
    """
    if not scipy.io.matlab.matfile_version(stream)[0]:
        size = stream.seek(0, io.SEEK_END)
        listed = scipy.io.whosmat(stream)
        yield from ((name, shape, kind, size // len(listed)) for name, shape, kind in listed)
        return
    stream.seek(0)
    header, objects = stream.read(_HEADER_BYTES), 0
    tag = struct.Struct("<II" if header.endswith(b"IM") else ">II")
    while start := stream.read(_TAG_BYTES):
        kind, size = tag.unpack(start)
        end = stream.tell() + size
        content = stream.read(min(size, 16 * _DESCRIBING_BYTES))
        if kind == _COMPRESSED:
            content = zlib.decompressobj().decompress(content, _DESCRIBING_BYTES)
        else:
            content = start + content
        try:
            name, shape, described = scipy.io.whosmat(io.BytesIO(header + content))[0]
        except TypeError:  # strings, tables, dates and other objects have no shape
            objects += 1
            name, shape, described = f"object {objects}", (), "object"
        yield name, shape, described, tag.unpack(content[:_TAG_BYTES])[1]
        stream.seek(end)


@contextmanager
def open_matlab(path: Path) -> Iterator[Contents]:
    contents: Contents = {}
    with open(path, "rb") as stream:

        def load(name: str) -> Any:
            return scipy.io.loadmat(stream, variable_names=[name])[name]

        listed = list(_variables(stream))
        held = _LOADING * sum(size for _, _, kind, size in listed if kind in _LOOKED_INTO)
        for name, shape, kind, _ in listed:
            where = f"{path} ({name})"
            if kind in (*NUMBER_CLASSES, "cell", "struct"):
                check_backed(where, shape, 8, path.stat().st_size)
                check_fits(where, 8 * math.prod(shape))
            if name.startswith("__"):
                continue
            if kind in NUMBER_CLASSES:
                size = held + 8 * math.prod(shape)
                contents[name] = Variable(
                    shape, partial(load, name), held_bytes=size, time_last=True
                )
            elif kind in _LOOKED_INTO:
                contents |= _described(where, name, load(name), 0, held)
            else:
                contents[name] = "text" if kind == "char" else f"a MATLAB {kind}"
        yield contents


def is_vector(shape: tuple[int, ...]) -> bool:
    return 0 < math.prod(shape) == max(shape)


def _described(where: str, name: str, value: Any, depth: int, held: int) -> Contents:
    if _is_numeric(value):
        variable = Variable(
            value.shape,
            partial(_checked, where, value),
            entries=_entries([value]),
            held_bytes=held,
            time_last=True,
        )
        return {name: variable}
    if not isinstance(value, np.ndarray) or depth > MAX_NESTING:
        return {name: "not an array"}
    if isinstance(value, scipy.io.matlab.MatlabOpaque):
        return {name: "a MATLAB object"}
    if value.dtype.names:
        contents: Contents = {}
        for field in value.dtype.names:
            # A field of a struct array, S(n).A, is a list like a cell array.
            inner = value[field].item() if value.size == 1 else value[field]
            contents |= _described(where, f"{name}.{field}", inner, depth + 1, held)
        return contents
    if value.dtype != object:
        return {name: "text"}
    if not is_vector(value.shape):
        return {name: f"a {' x '.join(map(str, value.shape))} cell array, not one row or column"}
    cells = list(value.flat)
    if not all(_is_numeric(cell) and cell.ndim == 2 for cell in cells):
        return {name: "a cell array of more than matrices"}

    def load() -> Callable[[int], Any]:
        return lambda n: _checked(where, cells[n])

    return {name: Variable((len(cells), *cells[0].shape), load, True, _entries(cells), held)}


def _is_numeric(value: Any) -> bool:
    return sp.issparse(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "fiubc")


def _checked(where: str, matrix: Any) -> Any:
    return sound(where, matrix) if sp.issparse(matrix) else matrix


def _entries(matrices: list[Any]) -> int | None:
    return sum(len(A.data) for A in matrices) if all(map(sp.issparse, matrices)) else None
