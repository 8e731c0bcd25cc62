"""HDF5 files and Zarr groups: dense arrays, and sparse matrices as anndata stores them."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from streamosel._errors import InputError, install
from streamosel._readers.chunks import absent_chunks, check_chunks
from streamosel._readers.matrices.limits import MAX_NESTING, check_backed
from streamosel._readers.matrices.slicing import CompressedOnDisk, bad_indices
from streamosel._readers.matrices.variables import Contents, Variable
from streamosel._readers.other_formats import JULIA, NETCDF, OCTAVE

_SPARSE_PARTS = ("data", "indices", "indptr")


@contextmanager
def open_hdf5(path: Path) -> Iterator[Contents]:
    with hdf5_file(path) as file:
        if "_NCProperties" in file.attrs:
            raise NETCDF.refusal(path, "import")
        if any("OCTAVE_NEW_FORMAT" in node.attrs for _, node in members(file)):
            raise OCTAVE.refusal(path, "import")
        yield _walk(path, file, "", path.stat().st_size)


@contextmanager
def open_julia(path: Path, transpose: bool) -> Iterator[Contents]:
    """Julia's files are HDF5 only so far that a dense array appears as its transpose."""
    if not transpose:
        raise JULIA.refusal(path, "import")
    with hdf5_file(path) as file:
        try:
            contents = _walk(path, file, "", path.stat().st_size)
        except (KeyError, OSError, TypeError, ValueError) as error:
            raise JULIA.refusal(path, "import") from error
        if not any(isinstance(v, Variable) and len(v.shape) > 1 for v in contents.values()):
            raise JULIA.refusal(path, "import")
        yield contents


@contextmanager
def open_zarr(path: Path) -> Iterator[Contents]:
    import zarr

    root = zarr.open(str(path), mode="r")
    if any(key.startswith("streamosel") for key in root.attrs):
        raise InputError(f"{path} is already a streamosel store, so it needs no importing.")
    size = sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
    yield _walk(path, root, "", size)


def hdf5_file(path: Path) -> Any:
    try:
        import h5py
    except ImportError:
        raise InputError(
            f"{path} is an HDF5 or MATLAB 7.3 file, which needs h5py: {install('matlab')}."
        ) from None
    return h5py.File(path, "r", locking=False)


def members(group: Any) -> Iterator[tuple[str, Any]]:
    """A group's own members, without HDF5's links to other places and files."""
    if hasattr(group, "members"):
        yield from group.members()
        return
    for name in group:
        if type(group.get(name, getlink=True)).__name__ == "HardLink":
            yield name, group[name]


def text_attribute(node: Any, name: str) -> str:
    value = node.attrs.get(name, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _walk(path: Path, node: Any, name: str, size: int) -> Contents:
    where = f"{path} ({name})" if name else str(path)
    if hasattr(node, "dtype"):
        return {name: _dense(where, node, size)}
    encoding = text_attribute(node, "encoding-type") or text_attribute(node, "h5sparse_format")
    if encoding[:3] in ("csr", "csc"):
        return {name: _sparse(where, node, encoding[:3] == "csr", size)}
    if all(part in node for part in _SPARSE_PARTS):
        return {name: "sparse arrays with no encoding-type attribute to tell CSR from CSC"}
    contents: Contents = {}
    if name.count("/") < MAX_NESTING and encoding != "dataframe":
        for child, member in members(node):
            contents |= _walk(path, member, f"{name}/{child}".lstrip("/"), size)
    return contents


def _dense(where: str, array: Any, size: int) -> Variable | str:
    if array.dtype.kind not in "fiubc" or not getattr(array, "shape", None):
        return "not an array of numbers"
    check_backed(where, array.shape, array.dtype.itemsize, size)

    def load() -> Any:
        check_chunks(where, array)
        return array

    return Variable(tuple(array.shape), load)


def _sparse(where: str, group: Any, by_rows: bool, size: int) -> Variable:
    declared = group.attrs["shape" if "shape" in group.attrs else "h5sparse_shape"]
    rows, columns = map(int, declared)
    data, indices, indptr = parts = [group[part] for part in _SPARSE_PARTS]
    for part in parts:
        check_backed(where, part.shape, part.dtype.itemsize, size)
    lines, width = (rows, columns) if by_rows else (columns, rows)

    def load() -> CompressedOnDisk:
        if indptr.shape != (lines + 1,) or {indices.dtype.kind, indptr.dtype.kind} - {"i", "u"}:
            raise bad_indices(where)
        if absent_chunks(data):
            raise InputError(f"{where} lacks some of its chunks. Copy it again.")
        for part in (indices, indptr):
            check_chunks(where, part)
        return CompressedOnDisk(where, data, indices, indptr, width, by_rows)

    return Variable((rows, columns), load, entries=data.shape[0])
