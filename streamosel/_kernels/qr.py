"""Tall thin QR with a positive diagonal: Cholesky where that is safe, else Gram-Schmidt."""

import math

import numpy as np

from streamosel._kernels.assembly import call
from streamosel._kernels.buffers import recycled
from streamosel._kernels.gram_schmidt import EPS as EPS
from streamosel._kernels.gram_schmidt import gram_schmidt
from streamosel._kernels.jit import kernel
from streamosel._kernels.products import (
    TILE,
    Ready,
    Stack,
    applied,
    entry_size,
    multiply,
    multiply_tile,
    rows_of,
)
from streamosel._kernels.simd import PER_REGISTER, add_rows, gram_rows, triangle_rows

# Bounds on the squared condition number of the block, once its columns have unit length.
ONE_PASS, _TWO_PASSES = 1e2, 1e12


@kernel
def gram(loop: int, Y: np.ndarray, G: np.ndarray) -> None:
    """The upper triangle of G = Y^T Y. Sums over tiles round less than one long sum."""
    G.fill(0.0)
    for first in range(0, len(Y), TILE):
        call(loop, (Y, G), (first, min(first + TILE, len(Y))))


@kernel
def times(loop: int, Y: np.ndarray, U: np.ndarray, Q: np.ndarray) -> None:
    """Q = Y U, for an upper triangular U. Q may be Y."""
    for first in range(0, len(Y), TILE):
        call(loop, (Y, U, Q), (first, min(first + TILE, len(Y))))


@kernel(fastmath={"reassoc", "contract"})
def _finish_row(row: np.ndarray, inverse: np.ndarray, j: int, G: np.ndarray) -> float:
    """Scale row j of R and column j of its inverse, and return that column's condition."""
    reciprocal, condition = 1 / math.sqrt(row[j]), 0.0
    for i in range(len(row)):
        row[i] = row[i] * reciprocal if i >= j else 0.0
        inverse[i] *= reciprocal
    for i in range(j + 1):
        condition += G[i, i] * inverse[i] ** 2
    return condition


@kernel
def factor(G: np.ndarray, R: np.ndarray, inverse: np.ndarray, size: float) -> float:
    """G = R^T R. Returns the squared condition number, or infinity if that is not safe.

    It is not where a remainder is so far below the matrix's `size` that it may be rounding error.
    """
    m, least = len(G), 1e-9 * size
    worst = 0.0
    for j in range(m):  # the inverse is transposed until the end, so that it too comes in rows
        if not 1e-280 < G[j, j] < 1e280:
            return math.inf
        for column in range(m):
            R[j, column], inverse[j, column] = G[j, column], 0.0
        add_rows(R[j], -1.0, R[:, j], R, (0, j), (j - j % PER_REGISTER, m))
        if not R[j, j] > max(G[j, j] / _TWO_PASSES, least * least):
            return math.inf
        inverse[j, j] = 1.0
        add_rows(inverse[j], -1.0, R[:, j], inverse, (0, j), (0, min(j + -j % PER_REGISTER, m)))
        worst = max(worst, _finish_row(R[j], inverse[j], j, G))
    for j in range(m):
        for i in range(j):
            inverse[i, j], inverse[j, i] = inverse[j, i], 0.0
    return worst if worst <= _TWO_PASSES else math.inf


@kernel
def copy_into(target: np.ndarray, source: np.ndarray) -> None:
    """target[:] = source for contiguous blocks, which as a slice is slow to compile and to run."""
    to, origin = target.reshape(target.size), source.reshape(source.size)
    for i in range(len(to)):
        to[i] = origin[i]


@kernel
def reopen(Q: np.ndarray, step: int) -> None:
    """Now and then, give the last column a trace of every mode, just above underflow.

    A mode that falls out of the range of float64 could otherwise never come back.
    """
    if step % 32 == 31:
        for row in range(len(Q)):
            Q[row, -1] += 1e-250 * (1 + (row * row * 7919 + step) % 1009 / 1009)


@kernel
def _cholesky_steps(
    A: Ready, loops: tuple, X: np.ndarray, room: tuple, start: int, step: int, guard: bool
) -> int:
    """`qr_steps` from step `start`, until one is not safe. Returns that, with its product in Y."""
    (grams, triangles), (Y, frames, R, work), d = loops, room, len(X)
    G, inverse, again = work[0], work[1], work[2]
    for i in range(start, len(R)):
        rows, size, Q = rows_of(A, i, d), A.size, frames[i % len(frames)]
        if A.transposed and len(rows):
            Y.fill(0.0)
            multiply_tile(A, rows, 0, d, X, Y)
        G.fill(0.0)
        for first in range(0, d, TILE):  # all that uses a tile, while it is cached
            last = min(first + TILE, d)
            if len(rows) and not A.transposed:
                multiply_tile(A, rows, first, last, X, Y)
            call(grams, (Y, G), (first, last))
            size = max(size, entry_size(A, rows[first : last + 1]))
        for repeat in range(2):
            condition = factor(G, again if repeat else R[i], inverse, 0.0 if repeat else size)
            if condition == math.inf:
                return i
            times(triangles, Q if repeat else Y, inverse, Q)
            if repeat:
                times(triangles, again, R[i], again)
                copy_into(R[i], again)
            if repeat or condition <= ONE_PASS:
                break
            gram(grams, Q, G)
        if guard:
            reopen(Q, step + i)
        X = Q
    return len(R)


@kernel
def _careful_steps(
    A: Ready,
    magnitudes: Ready,
    loops: tuple,
    X: np.ndarray,
    room: tuple,
    i: int,
    step: int,
    guard: bool,
) -> None:
    """From a step that was not safe. It is compiled only for those who meet one."""
    Y, frames, R, _ = room
    while i < len(R):
        Q, bound = frames[i % len(frames)], np.empty((len(Y) if len(A.indptr) else 0, Y.shape[1]))
        if len(bound):
            multiply(magnitudes, i, np.abs(frames[(i - 1) % len(frames)] if i else X), bound)
        gram_schmidt(Y, Q, R[i], bound, A.size, step + i)
        if guard:
            reopen(Q, step + i)
        i = _cholesky_steps(A, loops, Q, room, i + 1, step, guard)


def qr_steps(
    A: Stack,
    X: np.ndarray,
    Y: np.ndarray,
    frames: np.ndarray,
    R: np.ndarray,
    step: int,
    guard: bool,
) -> None:
    """A_i Q_i = Q_{i+1} R[i] from Q_0 = X. Q_{i+1} goes to `frames[i]`, or to its only entry."""
    m = X.shape[1]
    ready, loops = A.ready(m), (gram_rows(m), triangle_rows(m))
    room = Y, frames, R, np.empty((3, m, m))
    if (done := _cholesky_steps(ready, loops, X, room, 0, step, guard)) < len(R):
        _careful_steps(ready, A.ready(m, absolute=True), loops, X, room, done, step, guard)


def orthonormal(block: np.ndarray) -> np.ndarray:
    """The Q of a block's QR factors; dependent columns are replaced."""
    Y = np.require(block, np.float64, ["C", "W"])
    m = Y.shape[1]
    Q = recycled(1, *Y.shape)
    qr_steps(applied(0.0, False), Y, Y, Q, np.empty((1, m, m)), 0, False)
    return Q[0]
