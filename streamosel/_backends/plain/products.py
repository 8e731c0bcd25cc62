"""Matrices times thin blocks: by BLAS if a matrix is dense, and otherwise by SciPy."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from streamosel._backends.interface import Map
from streamosel._backends.stack import Stack

_DENSE_SHARE = 0.25  # of the entries, from which filling in the zeros for BLAS pays


def matrices(A: Stack, d: int) -> Iterator[tuple[Any, float]]:
    """Each step's matrix, or None if it has been applied, with the size of its entries."""
    if A.is_applied:
        yield None, A.size
        return
    tops = range(0, len(A.indptr) - 1, d)
    for top in reversed(tops) if A.transposed else tops:
        matrix, size = _rows(A, A.indptr[top : top + d + 1], d)
        yield matrix.T if A.transposed else matrix, size


def _rows(A: Stack, indptr: np.ndarray, d: int) -> tuple[Any, float]:
    """Some rows of a stack as an array, dense or sparse, and the size of their entries."""
    entries, shape = slice(indptr[0], indptr[-1]), (len(indptr) - 1, d)
    columns, values = A.indices[entries], A.data[entries]
    if A.table is not None:
        values = A.table[values]
    elif values.dtype != np.float64:
        values = np.multiply(values, A.scale, dtype=np.float64)
    size = max(values.max(initial=0), -values.min(initial=0))
    if len(values) == shape[0] * d:
        return values.reshape(shape), size
    matrix = sp.csr_array((values, columns.astype(np.int32), indptr - indptr[0]), shape)
    return matrix.toarray() if len(values) >= _DENSE_SHARE * shape[0] * d else matrix, size


@np.errstate(all="ignore")
def multiply_band(
    A: Stack, X: np.ndarray, Y: np.ndarray, together: Map = map, threads: int = 1
) -> float:
    band, size = _rows(A, A.indptr, len(Y if A.transposed else X))
    if A.transposed:
        Y += band.T @ X
    else:
        Y[:] = band @ X
    return size


@np.errstate(all="ignore")
def longest_column(Y: np.ndarray) -> float:
    top = abs(Y).max()
    return top * np.linalg.norm(Y / top, axis=0).max() if top else 0.0


@np.errstate(all="ignore")
def multiply_through(A: Stack, X: np.ndarray, Y: np.ndarray) -> None:
    for matrix, _ in matrices(A, len(X)):
        X[:] = matrix @ X


@np.errstate(all="ignore")
def multiply_each(A: Stack, backward: bool, X: np.ndarray, Y: np.ndarray) -> None:
    for i, (matrix, _) in enumerate(matrices(A, X.shape[1])):
        n = len(X) - 1 - i if backward else i
        if matrix is not None:
            Y[n] = matrix @ X[n]
