"""Sparse matrices times thin blocks."""

from typing import NamedTuple

import numpy as np

from streamosel._backends.compiled.sparse_rows import Entries, sparse_rows
from streamosel._compiler.assembly import call
from streamosel._compiler.jit import kernel, part

_CACHED_BYTES = 2 << 20
TILE = 256  # rows whose entries and products fit the fastest cache
_ROWS_AHEAD = 48  # about as long as main memory takes to answer
_NOTHING = np.empty(0, np.uint8)


class Ready(NamedTuple):
    """A stack as kernels take it, for one width of block. Only its loop knows its types."""

    loop: int
    indptr: np.ndarray
    indices: np.ndarray  # as bytes
    codes: np.ndarray  # as bytes; none if `values` are the entries themselves
    values: np.ndarray
    size: float  # a bound on the entries, unless `values` are those
    transposed: bool


class Stack(NamedTuple):
    """Consecutive d x d matrices, stacked as one CSR matrix, for a kernel to step through.

    When `transposed`, step i applies the transpose of the i-th matrix from the end.
    A stack with no rows stands for one step whose product is in place already (see `applied`).
    """

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray  # the entries if float64; or else multiples of `scale`, or places in `table`
    transposed: bool
    scale: float = 1.0
    table: np.ndarray | None = None  # with an item for every place that the type can hold

    @property
    def size(self) -> float:
        """A bound on the entries, and so the scale of the rounding errors in products."""
        if self.table is not None:
            return largest(self.table)
        if self.data.dtype.kind == "u":
            return self.scale * np.iinfo(self.data.dtype).max
        return self.scale * float(max(self.data.max(initial=0), -self.data.min(initial=0)))

    def split(self, rows: int) -> tuple["Stack", "Stack"]:
        """The steps that take the first so many rows, and the later ones."""
        cut = len(self.indptr) - 1 - rows if self.transposed else rows
        low, high = (self._replace(indptr=p) for p in (self.indptr[: cut + 1], self.indptr[cut:]))
        return (high, low) if self.transposed else (low, high)

    def ready(self, m: int, absolute: bool = False) -> Ready:
        """For blocks of m columns. If `absolute`, each entry stands for its magnitude."""
        if not len(self.indptr):
            return Ready(0, self.indptr, _NOTHING, _NOTHING, self.data, self.size, self.transposed)
        code = None if self.data.dtype == np.float64 else self.data.dtype
        parts: tuple[np.ndarray, np.ndarray, float] = _NOTHING, self.data, 0.0
        if code is not None:
            values = np.array([self.scale]) if self.table is None else self.table
            parts = self.data.view(np.uint8), values, self.size
        entries = Entries(self.indices.dtype, code, self.table is not None, absolute)
        loop = sparse_rows(m, self.transposed, entries)
        return Ready(loop, self.indptr, self.indices.view(np.uint8), *parts, self.transposed)


def applied(size: float, transposed: bool) -> Stack:
    """The stand-in for a matrix that has been applied outside the kernel; `size` is its scale."""
    return Stack(np.empty(0, np.int64), np.empty(0, np.int32), np.array([size]), transposed)


def dense_stack(matrices: np.ndarray) -> Stack:
    count, d, _ = matrices.shape
    indices = np.tile(np.arange(d, dtype=np.int32), count * d)
    return Stack(np.arange(count * d + 1, dtype=np.int64) * d, indices, matrices.flatten(), False)


@part
def multiply_tile(
    A: Ready, top: int, rows: int, first: int, last: int, X: np.ndarray, Y: np.ndarray
) -> None:
    """As `multiply_rows`, for a few of its rows."""
    ahead = _ROWS_AHEAD if (Y.size if A.transposed else X.size) * 8 > _CACHED_BYTES else rows
    call(A.loop, (A.indptr[top:], A.indices, A.codes, A.values, X, Y), (first, last, ahead, rows))


@kernel(allocates=False)
def multiply_rows(A: Ready, top: int, rows: int, X: np.ndarray, Y: np.ndarray) -> None:
    """Y = B @ X, or Y += B.T @ X, where B has so many `rows` of the stack, from the `top` one."""
    for first in range(0, rows, TILE):
        multiply_tile(A, top, rows, first, min(first + TILE, rows), X, Y)


@part
def step_count(A: Ready, d: int) -> int:
    return (len(A.indptr) - 1) // d if len(A.indptr) else 1


@part
def first_row(A: Ready, i: int, d: int) -> int:
    return len(A.indptr) - 1 - (i + 1) * d if A.transposed else i * d


@kernel(allocates=False)
def multiply(A: Ready, i: int, X: np.ndarray, Y: np.ndarray) -> None:
    """Y = (step i of A) @ X."""
    if len(A.indptr):
        if A.transposed:
            Y.fill(0.0)
        multiply_rows(A, first_row(A, i, len(X)), len(X), X, Y)


@kernel(allocates=False)
def largest(values: np.ndarray) -> float:
    """The greatest magnitude in a flat array, or NaN if there is one."""
    # As integers, floats keep their order and the loop vectorises.
    top = np.int64(0)
    for i in range(len(values)):
        bits = np.float64(values[i]).view(np.int64) & 0x7FFFFFFFFFFFFFFF
        top = bits if bits > top else top
    return np.int64(top).view(np.float64)  # type: ignore[return-value]


@kernel
def longest_column(Y: np.ndarray) -> float:
    """The greatest length of a column, without overflow."""
    top, squares = largest(Y.reshape(Y.size)), np.zeros(Y.shape[1])
    if top < 1e-300:
        return top
    shrink = 1 / top
    for row in range(len(Y)):
        for j in range(len(squares)):
            squares[j] += (Y[row, j] * shrink) ** 2
    return top * np.sqrt(squares.max())


@kernel(allocates=False)
def entry_size(A: Ready, first: int, last: int) -> float:
    """A bound on the entries in these rows: the scale of the rounding errors in their products."""
    return A.size if len(A.codes) else largest(A.values[A.indptr[first] : A.indptr[last]])
