"""Matrices times thin blocks."""

from typing import NamedTuple

import numpy as np

from streamosel._backends.compiled.simd import dense_rows
from streamosel._backends.compiled.sparse_rows import Entries, sparse_rows
from streamosel._backends.interface import Map
from streamosel._backends.stack import Stack
from streamosel._compiler.assembly import call
from streamosel._compiler.jit import inner, kernel

_CACHED_BYTES = 2 << 20
TILE = 256  # rows whose entries and products fit the fastest cache
_ROWS_AHEAD = 48  # about as long as main memory takes to answer
_SAMPLED_COLUMNS = 64  # for each thread, which then gets its share of the entries within a tenth
_NOTHING = np.empty(0, np.uint8)


class Ready(NamedTuple):
    """A stack as kernels take it, for one width of block. Only its loops know its types."""

    sparse_loop: int
    dense_loop: int  # for the matrices that have every entry; 0 if none can
    indptr: np.ndarray
    indices: np.ndarray  # as bytes
    codes: np.ndarray  # as bytes; none if `values` are the entries themselves
    values: np.ndarray
    size: float  # a bound on the entries, unless `values` are those
    transposed: bool


def ready(A: Stack, d: int, m: int, absolute: bool = False) -> Ready:
    """For blocks of d rows and m columns. If `absolute`, each entry stands for its magnitude."""
    if A.is_applied:
        return Ready(0, 0, A.indptr, _NOTHING, _NOTHING, A.data, A.size, A.transposed)
    if A.is_dense:
        loop, values = dense_rows(m, A.transposed), abs(A.data) if absolute else A.data
        return Ready(0, loop, A.indptr, _NOTHING, _NOTHING, values, 0.0, A.transposed)
    code = None if A.data.dtype == np.float64 else A.data.dtype
    parts: tuple[np.ndarray, np.ndarray, float] = _NOTHING, A.data, 0.0
    if code is not None:
        values = np.array([A.scale]) if A.table is None else A.table
        parts = A.data.view(np.uint8), values, A.size
    entries = Entries(A.indices.dtype, code, A.table is not None, absolute)
    may_be_full = A.indptr[-1] - A.indptr[0] >= d * min(len(A.indptr) - 1, d)
    dense = dense_rows(m, A.transposed) if may_be_full and code is None and not absolute else 0
    loops = sparse_rows(m, A.transposed, entries), dense
    return Ready(*loops, A.indptr, A.indices.view(np.uint8), *parts, A.transposed)


def multiply_band(
    A: Stack, X: np.ndarray, Y: np.ndarray, together: Map = map, threads: int = 1
) -> float:
    band, rows = ready(A, len(Y if A.transposed else X), X.shape[1]), len(A.indptr) - 1
    cuts = _even_cuts(A, len(Y), threads)

    def work(thread: int) -> None:
        multiply_rows(band, 0, rows, cuts[thread], cuts[thread + 1], X, Y)

    list(together(work, range(threads)) if threads > 1 else map(work, [0]))
    return entry_size(band, 0, rows)


def _even_cuts(A: Stack, length: int, count: int) -> list[int]:
    """Of the product's rows, into parts that take about as long. A band may reach only a few."""
    columns = A.indices[A.indptr[0] : A.indptr[-1]]
    if count == 1 or not A.transposed or not len(columns):
        return [length * i // count for i in range(count + 1)]
    sample = np.sort(columns[:: len(columns) // (_SAMPLED_COLUMNS * count) | 1])
    return [0, *(int(sample[len(sample) * i // count]) for i in range(1, count)), length]


def multiply_through(A: Stack, X: np.ndarray, Y: np.ndarray) -> None:
    steps, before, after = ready(A, *X.shape), X, Y
    for i in range(step_count(steps, len(X))):
        multiply(steps, i, before, after)
        before, after = after, before
    if before is not X:
        X[:] = before


def multiply_each(A: Stack, backward: bool, X: np.ndarray, Y: np.ndarray) -> None:
    _multiply_each(ready(A, *X.shape[1:]), backward, X, Y)


@inner
def multiply_tile(
    A: Ready, top: int, rows: int, first: int, last: int, X: np.ndarray, Y: np.ndarray
) -> None:
    """As `multiply_rows`, in one go."""
    start, columns = A.indptr[top], len(Y) if A.transposed else len(X)
    if A.dense_loop and A.indptr[top + rows] - start == rows * columns:
        call(A.dense_loop, (A.values[start:], X, Y), (first, last, rows, columns))
        return
    ahead = _ROWS_AHEAD if columns * X.shape[1] * 8 > _CACHED_BYTES else rows
    arrays = A.indptr[top:], A.indices, A.codes, A.values, X, Y
    call(A.sparse_loop, arrays, (first, last, ahead, rows))


@kernel(allocates=False)
def multiply_rows(
    A: Ready, top: int, rows: int, first: int, last: int, X: np.ndarray, Y: np.ndarray
) -> None:
    """Rows `first` to `last` of Y = B @ X, or of Y += B.T @ X.

    B has so many `rows` of the stack, from the `top` one.
    """
    height = len(Y) if A.transposed else TILE  # a transpose goes through all of B for each tile
    for start in range(first, last, height):
        multiply_tile(A, top, rows, start, min(start + height, last), X, Y)


@inner
def step_count(A: Ready, d: int) -> int:
    return (len(A.indptr) - 1) // d if len(A.indptr) else 1


@inner
def first_row(A: Ready, i: int, d: int) -> int:
    return len(A.indptr) - 1 - (i + 1) * d if A.transposed else i * d


@kernel(allocates=False)
def multiply(A: Ready, i: int, X: np.ndarray, Y: np.ndarray) -> None:
    """Y = (step i of A) @ X."""
    if len(A.indptr):
        if A.transposed:
            Y.fill(0.0)
        multiply_rows(A, first_row(A, i, len(X)), len(X), 0, len(X), X, Y)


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


@kernel(allocates=False)
def _multiply_each(A: Ready, backward: bool, X: np.ndarray, Y: np.ndarray) -> None:
    for i in range(len(X)):
        n = len(X) - 1 - i if backward else i
        multiply(A, i, X[n], Y[n])


@inner
def copy_into(target: np.ndarray, source: np.ndarray) -> None:
    """target[:] = source for contiguous blocks, which as a slice is slow to compile and to run."""
    to, origin = target.reshape(target.size), source.reshape(source.size)
    for i in range(len(to)):
        to[i] = origin[i]
