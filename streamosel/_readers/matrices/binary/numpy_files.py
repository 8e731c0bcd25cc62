"""NumPy's .npy and .npz, and the .npz of scipy.sparse.save_npz. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse as sp
from numpy.lib import format as npy

from streamosel._errors import InputError
from streamosel._readers.matrices.limits import check_backed
from streamosel._readers.matrices.slicing import BATCH_BYTES, Reversed, sound
from streamosel._readers.matrices.variables import Contents, Variable


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype
    offset: int

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


@dataclass
class _RowMajor:
    """An array that is read in order where it is sliced along its first axis."""

    stream: IO[bytes]
    header: _Header
    whole: Callable[[], np.ndarray]

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        if any(part != slice(None) for part in key[1:]):
            return np.array(self.whole()[key])
        length, *rest = _stored_shape(self.header)
        start, stop, _ = key[0].indices(length)
        stride = self.header.nbytes // length
        self._go_to(self.header.offset + start * stride)
        content = self.stream.read((stop - start) * stride)
        return np.frombuffer(content, self.header.dtype).reshape(stop - start, *rest)

    def _go_to(self, offset: int) -> None:
        if not isinstance(self.stream, zipfile.ZipExtFile):
            self.stream.seek(offset)
            return
        # From Python 3.12, seeking forward in an uncompressed member turns its checksum off.
        if offset < self.stream.tell():
            self.stream.seek(0)
        while self.stream.read(min(offset - self.stream.tell(), BATCH_BYTES)):
            pass


@contextmanager
def open_npy(path: Path) -> Iterator[Contents]:
    with open(path, "rb") as stream:
        header = _header(str(path), stream, path.stat().st_size)

        # Mapped afresh for each slice, so that pages already read do not stay resident.
        def mapped() -> np.ndarray:
            return np.memmap(path, header.dtype, "r", header.offset, _stored_shape(header))

        yield {"": _variable(header, lambda: _RowMajor(stream, header, mapped))}


@contextmanager
def open_npz(path: Path) -> Iterator[Contents]:
    with zipfile.ZipFile(path) as archive, ExitStack() as in_use:
        headers = {}
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                where = f"{path} ({member.filename})"
                with archive.open(member) as stream:
                    header = _header(where, stream, member.file_size)
                check_backed(where, header.shape, header.dtype.itemsize, path.stat().st_size)
                headers[member.filename.removesuffix(".npy")] = header

        def load(name: str) -> _RowMajor:
            in_use.close()
            stream, header = in_use.enter_context(archive.open(f"{name}.npy")), headers[name]
            array: _RowMajor = _RowMajor(stream, header, cache(lambda: array[slice(None),]))
            return array

        if {"format", "shape", "data"} <= headers.keys():
            yield {"": _sparse_variable(path, headers)}
        elif {"data", "indices", "indptr"} <= headers.keys():
            yield {"": "CSR or CSC arrays with no format; save them with scipy.sparse.save_npz"}
        else:
            yield {name: _variable(h, partial(load, name), True) for name, h in headers.items()}


def _header(where: str, stream: IO[bytes], size: int) -> _Header:
    version = npy.read_magic(stream)
    read = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    header = _Header(*read(stream), stream.tell())
    if not header.dtype.hasobject and header.offset + header.nbytes > size:
        raise InputError(
            f"{where} is cut short: its shape {header.shape} claims {header.nbytes:,} bytes, and "
            f"it has {size - header.offset:,}. Copy or save it again."
        )
    return header


def _stored_shape(header: _Header) -> tuple[int, ...]:
    return header.shape[::-1] if header.fortran_order else header.shape


def _variable(header: _Header, load: Callable[[], Any], zipped: bool = False) -> Variable | str:
    if header.dtype.hasobject:
        return "pickled objects, which are unsafe to load; use scipy.sparse.save_npz"
    if header.dtype.kind not in "fiubc":
        return f"an array of {header.dtype}"
    # An archive cannot be read out of order, so unless time is its slowest axis it is read whole.
    stored = _stored_shape(header)
    in_order = not zipped or (len(stored) == 3 and stored[1] == stored[2])
    return Variable(
        header.shape,
        (lambda: Reversed(load())) if header.fortran_order else load,
        held_bytes=0 if in_order else header.nbytes,
    )


def _sparse_variable(path: Path, headers: dict[str, _Header]) -> Variable:
    with np.load(path) as arrays:
        shape = tuple(int(length) for length in arrays["shape"])
    return Variable(
        shape,
        lambda: sound(str(path), sp.load_npz(path)),
        entries=math.prod(headers["data"].shape),
        held_bytes=sum(header.nbytes for header in headers.values()),
    )
