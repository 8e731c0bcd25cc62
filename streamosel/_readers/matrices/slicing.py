"""From a variable to its matrices, a few at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from streamosel._errors import InputError

BATCH_BYTES = 2**22


@dataclass(frozen=True)
class Reversed:
    """The transpose of an array on disk, as column-major formats store it."""

    stored: Any

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        return _plain_numbers(self.stored[key[::-1]]).T


def matrices_of(loaded: Any, arrangement: str, dim: int, start: int, stop: int) -> Iterator[Any]:
    """Matrices `start` to `stop` of what a variable's `load` gave."""
    if arrangement == "list":
        yield from map(loaded, range(start, stop))
    elif arrangement == "single":
        yield _block(loaded, arrangement, dim, 0)
    elif sp.issparse(loaded) or isinstance(loaded, CompressedOnDisk):
        if isinstance(loaded, CompressedOnDisk) and loaded.by_rows != (arrangement == "tall"):
            loaded = loaded.lines(0, loaded.indptr.shape[0] - 1)
        if sp.issparse(loaded):
            loaded = loaded.asformat("csr" if arrangement == "tall" else "csc")
        yield from (_block(loaded, arrangement, dim, n) for n in range(start, stop))
    else:
        batch = max(1, BATCH_BYTES // (8 * dim * dim))
        for first in range(start, stop, batch):
            yield from _dense_stack(loaded, arrangement, dim, first, min(first + batch, stop))


def _block(loaded: Any, arrangement: str, dim: int, n: int) -> Any:
    span = slice(n * dim, (n + 1) * dim)
    if isinstance(loaded, CompressedOnDisk):
        return loaded.lines(span.start, span.stop)
    if arrangement == "single":
        return loaded if sp.issparse(loaded) else np.asarray(loaded[:, :])
    return loaded[span] if arrangement == "tall" else loaded[:, span]


def _dense_stack(array: Any, arrangement: str, dim: int, start: int, stop: int) -> np.ndarray:
    if arrangement == "time-first":
        return array[start:stop, :, :]
    if arrangement == "time-last":
        return np.moveaxis(array[:, :, start:stop], 2, 0)
    if arrangement == "tall":
        return array[start * dim : stop * dim, :].reshape(-1, dim, dim)
    return array[:, start * dim : stop * dim].reshape(dim, -1, dim).swapaxes(0, 1)


@dataclass(frozen=True)
class CompressedOnDisk:
    """A CSR or CSC matrix whose three arrays are read only in slices."""

    where: str
    data: Any
    indices: Any
    indptr: Any
    width: int
    by_rows: bool

    def lines(self, start: int, stop: int) -> Any:
        """Those rows of a CSR matrix, or columns of a CSC one."""
        indptr = np.asarray(self.indptr[start : stop + 1]).astype(np.int64)
        entries = slice(int(indptr[0]), int(indptr[-1]))
        if (start == 0 and entries.start) or not 0 <= entries.start <= entries.stop:
            raise bad_indices(self.where)
        indices = np.asarray(self.indices[entries]).astype(np.int64)
        arrays = _plain_numbers(self.data[entries]), indices, indptr - entries.start
        matrix = sound(self.where, sp.csr_array(arrays, shape=(stop - start, self.width)))
        return matrix if self.by_rows else matrix.T


def _plain_numbers(values: Any) -> np.ndarray:
    """Values in a type that SciPy takes. HDF5 may be big-endian, with complex ones as pairs."""
    values = np.asarray(values)
    if values.dtype.names == ("real", "imag"):
        return values["real"] + 1j * values["imag"]
    return values.astype(np.complex128 if values.dtype.kind == "c" else np.float64, copy=False)


def sound(where: str, matrix: Any) -> Any:
    """Check a sparse matrix's indices: SciPy loads bad ones, and crashes on slicing them."""
    if matrix.format in ("csr", "csc", "bsr"):
        try:
            matrix.check_format(full_check=True)
        except ValueError:
            raise bad_indices(where) from None
        if (np.diff(matrix.indptr) < 0).any():  # which SciPy checks only if there are entries
            raise bad_indices(where)
    return matrix


def bad_indices(where: str) -> InputError:
    return InputError(
        f"{where} has indices outside its rows and columns, or pointers out of order. "
        "Indices count from 0: check how the matrix was built."
    )
