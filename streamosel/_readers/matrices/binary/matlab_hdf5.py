"""MATLAB 7.3 files, which are HDF5 with every array's axes reversed. They are read in slices."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from streamosel._errors import InputError
from streamosel._readers.matrices.binary.hdf5_and_zarr import hdf5_file, members, text_attribute
from streamosel._readers.matrices.binary.matlab import NUMBER_CLASSES, is_vector
from streamosel._readers.matrices.limits import MAX_NESTING, check_backed
from streamosel._readers.matrices.slicing import CompressedOnDisk, Reversed
from streamosel._readers.matrices.variables import Contents, Variable


@contextmanager
def open_matlab_hdf5(path: Path) -> Iterator[Contents]:
    with hdf5_file(path) as file:
        yield _fields(path, file, "")


def _fields(path: Path, group: Any, prefix: str) -> Contents:
    contents: Contents = {}
    for field, node in members(group):
        name, kind = prefix + field, text_attribute(node, "MATLAB_class")
        if field.startswith("#"):
            continue
        if node.attrs.get("MATLAB_empty"):
            contents[name] = "empty"
        elif hasattr(node, "dtype") and node.dtype == object:
            contents[name] = _list(path, name, node)
        elif kind == "struct" and name.count(".") < MAX_NESTING:
            contents |= _fields(path, node, f"{name}.")
        else:
            contents[name] = _array(path, name, node)
    return contents


def _array(path: Path, name: str, node: Any) -> Variable | str:
    where, size = f"{path} ({name})", path.stat().st_size
    kind = text_attribute(node, "MATLAB_class")
    if kind not in (*NUMBER_CLASSES, "logical"):
        return "text" if kind == "char" else f"a MATLAB {kind or 'object'}"
    if node.attrs.get("MATLAB_empty"):
        return "empty"
    if "MATLAB_sparse" not in node.attrs:
        check_backed(where, node.shape, node.dtype.itemsize, size)
        return Variable(node.shape[::-1], lambda: Reversed(node), time_last=True)
    # An all-zero matrix has only its column pointers.
    data, indices, indptr = node.get("data", np.empty(0)), node.get("ir", np.empty(0)), node["jc"]
    for part in (data, indices, indptr):
        check_backed(where, part.shape, 8, size)
    rows = int(node.attrs["MATLAB_sparse"])
    matrix = CompressedOnDisk(where, data, indices, indptr, rows, by_rows=False)
    return Variable((rows, len(indptr) - 1), lambda: matrix, entries=len(data), time_last=True)


def _list(path: Path, name: str, node: Any) -> Variable | str:
    """A cell array, or a field of a struct array: references to its elements."""
    check_backed(f"{path} ({name})", node.shape, 8, path.stat().st_size)
    if not is_vector(node.shape):
        shape = " x ".join(map(str, node.shape[::-1]))
        return f"a {shape} cell array, not one row or column"
    references = node[...].ravel()

    def element(n: int) -> Variable | str:
        return _array(path, f"{name}{{{n + 1}}}", node.file[references[n]])

    def matrix(n: int) -> Any:
        cell = element(n)
        if isinstance(cell, str) or len(cell.shape) != 2:
            raise InputError(f"{path}: {name}{{{n + 1}}} is {cell}, not a matrix.")
        loaded = cell.load()
        return loaded[:, :] if cell.entries is None else loaded.lines(0, cell.shape[1])

    first = element(0)
    if isinstance(first, str) or len(first.shape) != 2:
        return "a cell array of more than matrices"
    # Counting every cell's entries would mean opening them all; the file's size bounds them.
    entries = None if first.entries is None else path.stat().st_size
    return Variable((len(references), *first.shape), lambda: matrix, True, entries)
