"""The door: every matrix becomes clean CSR here, or is refused."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from streamosel._errors import InputError
from streamosel._store.matrices.csr_kernels import rebase_within_bounds

MAX_DIM = 10**9


def check_shape(shape: tuple[int, ...], dim: int | None, where: str) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"{where} has shape {shape}. A cocycle is a sequence of square matrices.")
    if shape[0] > MAX_DIM:
        raise InputError(
            f"{where} has {shape[0]} rows, and the limit is {MAX_DIM}. Check its size."
        )
    if dim is not None and shape[0] != dim:
        raise InputError(
            f"{where} is {shape[0]} x {shape[0]}, but the matrices before it are {dim} x {dim}. "
            "All must have one size."
        )


def check_real(dtype: np.dtype, where: str) -> None:
    if dtype.kind == "c":
        raise InputError(
            f"{where} is complex. Write it as the real matrix [[Re, -Im], [Im, Re]] instead."
        )
    if dtype.kind not in "fiub":
        raise InputError(f"{where} holds {dtype} values. Give a matrix of real numbers.")


def not_finite(where: str, value: float, row: int, column: int) -> InputError:
    return InputError(
        f"{where} holds {value} in row {row}, column {column} (counted from 0). "
        "Every entry must be finite: correct it at the source."
    )


def dense_matrix(matrix: Any, dim: int | None, where: str) -> np.ndarray:
    """A float64 copy, as generators may reuse their buffer. Masked entries become NaN."""
    try:
        array = np.asarray(matrix)
    except ValueError as error:
        raise InputError(f"{where} is not a matrix: {error}") from None
    if array.dtype == object and hasattr(matrix, "matvec"):
        raise InputError(
            f"{where} is an operator, which cannot be stored or mixed with stored matrices. "
            "Pass a sequence of operators straight to the solver."
        )
    check_real(array.dtype, where)
    check_shape(array.shape, dim, where)
    array = array.astype(np.float64, order="C")
    if isinstance(matrix, np.ma.MaskedArray):
        array[np.ma.getmaskarray(matrix)] = np.nan
    return array


def _indices_are_sound(matrix: Any) -> bool:
    """SciPy builds such matrices without looking, and crashes when converting them."""
    d = matrix.shape[0]
    if matrix.format == "coo":
        return all(
            len(axis) == len(matrix.data) and (not len(axis) or 0 <= axis.min() <= axis.max() < d)
            for axis in (matrix.row, matrix.col)
        )
    if matrix.format not in ("csr", "csc", "bsr"):
        return True
    height, width = matrix.blocksize if matrix.format == "bsr" else (1, 1)
    indptr, indices = matrix.indptr, matrix.indices
    if len(indptr) != d // height + 1 or indptr[0] or len(indices) != len(matrix.data):
        return False
    if indices.dtype != np.int32 and len(indices) and not 0 <= indices.min() <= indices.max() < d:
        return False
    return rebase_within_bounds(indptr.astype(np.int64), 0, np.array(indices, np.int32), d // width)


def sparse_matrix(matrix: Any, dim: int | None, where: str) -> sp.csr_array:
    """A float64 copy with sorted indices, and duplicates summed."""
    check_real(matrix.dtype, where)
    check_shape(matrix.shape, dim, where)
    if not _indices_are_sound(matrix):
        raise InputError(
            f"{where} has indices outside its {matrix.shape[0]} rows and columns, or pointers out "
            "of order. Indices count from 0: check how the matrix was built."
        )
    # Floats first: duplicates summed as small integers would overflow.
    floats = matrix if matrix.dtype == np.float64 else _as_floats(matrix)
    clean = sp.csr_array(floats, copy=True)
    clean.sum_duplicates()
    if not (finite := np.isfinite(clean.data)).all():
        entry = int(np.argmin(finite))
        row = int(np.searchsorted(clean.indptr, entry, "right")) - 1
        raise not_finite(where, clean.data[entry], row, clean.indices[entry])
    return clean


def _as_floats(matrix: Any) -> sp.coo_array:
    entries = matrix.tocoo()
    return sp.coo_array((entries.data.astype(np.float64), entries.coords), shape=matrix.shape)


def looks_row_stochastic(matrix: Any) -> bool:
    """Whether the rows could be probabilities, lost mass allowed, while the columns could not."""
    matrix = sp.csr_array(matrix)
    if not matrix.nnz or matrix.data.min() < 0 or matrix.data.max() > 1.01:
        return False
    rows, columns = matrix.sum(axis=1), matrix.sum(axis=0)
    rounding = 1e-3  # of a file with few digits
    if rows.max() > 1 + rounding:
        return False
    whole_rows, whole_columns = (np.mean(abs(sums - 1) < rounding) for sums in (rows, columns))
    return bool(columns.max() > 1 + 10 * rounding or whole_rows > whole_columns + 0.5)
