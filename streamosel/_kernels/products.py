"""Sparse matrices times thin blocks."""

from typing import NamedTuple

import numpy as np

from streamosel._kernels.jit import kernel
from streamosel._kernels.simd import PER_REGISTER, WIDEST, gather, scatter

_CACHED_BYTES = 2 << 20
TILE = 256  # rows whose entries and products fit the fastest cache
_ROWS_AHEAD = 48  # about as long as main memory takes to answer


class Stack(NamedTuple):
    """Consecutive d x d matrices, stacked as one CSR matrix, for a kernel to step through.

    When `transposed`, step i applies the transpose of the i-th matrix from the end.
    A stack with no rows stands for one step whose product is in place already (see `applied`).
    """

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray
    transposed: bool


def applied(size: float, transposed: bool) -> Stack:
    """The stand-in for a matrix that has been applied outside the kernel; `size` is its scale."""
    return Stack(np.empty(0, np.int64), np.empty(0, np.int32), np.array([size]), transposed)


def dense_stack(matrices: np.ndarray) -> Stack:
    count, d, _ = matrices.shape
    indices = np.tile(np.arange(d, dtype=np.int32), count * d)
    return Stack(np.arange(count * d + 1, dtype=np.int64) * d, indices, matrices.flatten(), False)


@kernel
def multiply_tile(A: Stack, first: int, last: int, X: np.ndarray, Y: np.ndarray) -> None:
    """As `multiply_rows`, for a few of the rows."""
    rows, m = len(A.indptr) - 1, X.shape[1]
    uncached = (Y if A.transposed else X).size * 8 > _CACHED_BYTES
    arrays, column = (A.indptr, A.indices, A.data, X, Y), 0
    while column < m:
        width = m - column if m - column <= WIDEST else PER_REGISTER
        where = (first, last, m, column, _ROWS_AHEAD if uncached else rows, rows)
        if A.transposed:
            scatter(width, arrays, where)
        else:
            gather(width, arrays, where)
        column += width


@kernel
def multiply_rows(A: Stack, X: np.ndarray, Y: np.ndarray) -> None:
    """Y = A @ X, or Y += A.T @ X, taking all of A's rows as one matrix."""
    rows = len(A.indptr) - 1
    for first in range(0, rows, TILE):
        multiply_tile(A, first, min(first + TILE, rows), X, Y)


@kernel
def step_count(A: Stack, d: int) -> int:
    return (len(A.indptr) - 1) // d if len(A.indptr) else 1


@kernel
def rows_of(A: Stack, i: int, d: int) -> np.ndarray:
    first = len(A.indptr) - 1 - (i + 1) * d if A.transposed else i * d
    return A.indptr[first : first + d + 1]


@kernel
def step_of(A: Stack, i: int, d: int) -> Stack:
    """Step i alone."""
    return Stack(rows_of(A, i, d), A.indices, A.data, A.transposed) if len(A.indptr) else A


@kernel
def multiply(A: Stack, i: int, X: np.ndarray, Y: np.ndarray) -> None:
    """Y = (step i of A) @ X."""
    if len(A.indptr):
        if A.transposed:
            Y.fill(0.0)
        multiply_rows(step_of(A, i, len(X)), X, Y)


@kernel
def largest(values: np.ndarray) -> float:
    """The greatest magnitude, or NaN if there is one."""
    # As integers, floats keep their order and the loop vectorises.
    bits = values.reshape(values.size).view(np.int64)
    top = 0
    for i in range(len(bits)):
        top = max(top, bits[i] & 0x7FFFFFFFFFFFFFFF)
    return np.int64(top).view(np.float64)  # type: ignore[return-value]


@kernel
def longest_column(Y: np.ndarray) -> float:
    """The greatest length of a column, without overflow."""
    top, squares = largest(Y), np.zeros(Y.shape[1])
    if top < 1e-300:
        return top
    shrink = 1 / top
    for row in range(len(Y)):
        for j in range(len(squares)):
            squares[j] += (Y[row, j] * shrink) ** 2
    return top * np.sqrt(squares.max())


@kernel
def entry_size(A: Stack, i: int, d: int) -> float:
    """The greatest entry of step i: the scale of the rounding errors in its products."""
    if not len(A.indptr):
        return A.data[0]
    rows = rows_of(A, i, d)
    return largest(A.data[rows[0] : rows[d]])


@kernel
def multiply_magnitudes(A: Stack, i: int, X: np.ndarray) -> np.ndarray:
    """(|A_i| @ |X|).T, which bounds the rounding error in each entry of the product."""
    d, m = X.shape
    bound = np.zeros((m, d))
    rows = rows_of(A, i, d)
    for row in range(d):
        for entry in range(rows[row], rows[row + 1]):
            column = np.int64(A.indices[entry])
            source, target = (row, column) if A.transposed else (column, row)
            for j in range(m):
                bound[j, target] += abs(A.data[entry] * X[source, j])
    return bound
