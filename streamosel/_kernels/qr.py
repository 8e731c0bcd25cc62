"""Tall thin QR with a positive diagonal: Cholesky where that is safe, else Gram-Schmidt."""

import math

import numpy as np

from streamosel._kernels.buffers import recycled
from streamosel._kernels.jit import kernel
from streamosel._kernels.products import (
    TILE,
    Stack,
    applied,
    entry_size,
    largest,
    multiply,
    multiply_magnitudes,
    multiply_tile,
    step_count,
    step_of,
)
from streamosel._kernels.simd import PER_REGISTER, WIDEST, add_gram, subtract_rows, times_triangle

EPS = 2.0**-52
# Bounds on the squared condition number of the block, once its columns have unit length.
ONE_PASS, _TWO_PASSES = 1e2, 1e12
# A column whose remainder is within this many rounding errors of nothing has been annihilated.
_ROUNDINGS = 64


@kernel
def _add_gram(Y: np.ndarray, first: int, last: int, G: np.ndarray) -> None:
    m = Y.shape[1]
    if m <= WIDEST:
        add_gram(m, (Y, G), (first, last))
        return
    strip = Y[first:last]
    part = np.dot(strip.T, strip)
    for i in range(m):
        for j in range(m):
            G[i, j] += part[i, j]


@kernel
def gram(Y: np.ndarray, G: np.ndarray) -> None:
    """The upper triangle of G = Y^T Y. Sums over tiles round less than one long sum."""
    G.fill(0.0)
    for first in range(0, len(Y), TILE):
        _add_gram(Y, first, min(first + TILE, len(Y)), G)


@kernel
def _product_and_gram(A: Stack, i: int, X: np.ndarray, Y: np.ndarray, G: np.ndarray) -> float:
    """`multiply`, `gram` and `entry_size`: if possible a tile at a time, while it is cached."""
    d = len(X)
    if A.transposed or not len(A.indptr):
        multiply(A, i, X, Y)
        gram(Y, G)
        return entry_size(A, i, d)
    A, size = step_of(A, i, d), 0.0
    G.fill(0.0)
    for first in range(0, d, TILE):
        last = min(first + TILE, d)
        multiply_tile(A, first, last, X, Y)
        _add_gram(Y, first, last, G)
        size = max(size, largest(A.data[A.indptr[first] : A.indptr[last]]))
    return size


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
    inverse.fill(0.0)  # transposed until the end, so that it too is made of whole rows
    worst = 0.0
    for j in range(m):
        if not 1e-280 < G[j, j] < 1e280:
            return math.inf
        for column in range(m):
            R[j, column] = G[j, column]
        subtract_rows(R[j], R[:, j], R, (0, j), (j - j % PER_REGISTER, m))
        if not R[j, j] > max(G[j, j] / _TWO_PASSES, least * least):
            return math.inf
        inverse[j, j] = 1.0
        subtract_rows(inverse[j], R[:, j], inverse, (0, j), (0, min(j + -j % PER_REGISTER, m)))
        worst = max(worst, _finish_row(R[j], inverse[j], j, G))
    for j in range(m):
        for i in range(j):
            inverse[i, j], inverse[j, i] = inverse[j, i], 0.0
    return worst if worst <= _TWO_PASSES else math.inf


@kernel
def times(Y: np.ndarray, U: np.ndarray, Q: np.ndarray) -> None:
    """Q = Y U, for an upper triangular U. Q may be Y."""
    d, m = Y.shape
    if m <= WIDEST:
        times_triangle(m, (Y, U, Q), (0, d))
        return
    for first in range(0, d, TILE):
        copy_into(Q[first : first + TILE], np.dot(Y[first : first + TILE], U))


@kernel
def _cholesky_qr(
    Y: np.ndarray, Q: np.ndarray, R: np.ndarray, size: float, work: np.ndarray
) -> bool:
    """Factor Y = Q R from its Gram matrix in work[0], unless that is not safe."""
    G, inverse, again = work[0], work[1], work[2]
    for repeat in range(2):
        if repeat:
            gram(Q, G)
        condition = factor(G, again if repeat else R, inverse, 0.0 if repeat else size)
        if condition == math.inf:
            return False
        times(Q if repeat else Y, inverse, Q)
        if repeat:
            np.dot(again, R, G)
            copy_into(R, G)
        if condition <= ONE_PASS:
            break
    return True


@kernel
def copy_into(target: np.ndarray, source: np.ndarray) -> None:
    """target[:] = source for contiguous blocks, which as a slice is slow to compile and to run."""
    to, origin = target.reshape(target.size), source.reshape(source.size)
    for i in range(len(to)):
        to[i] = origin[i]


@kernel
def normalise(v: np.ndarray) -> float:
    """Scale v to unit length, without overflow, and return the length that it had."""
    top = largest(v)
    if top == 0:
        return 0.0
    total = 0.0
    for i in range(len(v)):
        v[i] /= top
        total += v[i] * v[i]
    length = math.sqrt(total)
    for i in range(len(v)):
        v[i] /= length
    return top * length


@kernel
def _deflate(columns: np.ndarray, j: int, r: np.ndarray) -> float:
    """Make row j of `columns` a unit vector orthogonal to those before; r gets the coefficients."""
    v = columns[j]
    length = normalise(v)
    # Each repeat gains 16 digits, so tiny remainders of badly scaled matrices come out right.
    for _ in range(24 if j else 0):
        if length == 0:
            break
        along = np.dot(columns[:j], v)
        shadow = np.dot(along, columns[:j])
        for i in range(j):
            r[i] += length * along[i]
        for i in range(len(v)):
            v[i] -= shadow[i]
        left = normalise(v)
        length *= left
        if left > 0.7:
            return length
    return 0.0 if j else length


@kernel
def _gram_schmidt(
    Y: np.ndarray, Q: np.ndarray, R: np.ndarray, bound: np.ndarray, size: float, step: int
) -> None:
    """Factor Y = Q R. A column lost in rounding gets R_jj = 0 and a fresh direction in Q."""
    d, m = Y.shape
    columns = np.empty((m, d))
    for row in range(d):
        for j in range(m):
            columns[j, row] = Y[row, j]
    R.fill(0.0)
    for j in range(m):
        r = np.zeros(m)
        remainder = _deflate(columns, j, r)
        for i in range(j):
            R[i, j] = r[i]
        # The remainder is column j less a combination of earlier ones, and has their errors too.
        r[j], noise = 1.0, 0.0
        for i in range(j, -1, -1):
            if i < j:
                for later in range(i + 1, j):
                    r[i] -= R[i, later] * r[later]
                r[i] = r[i] / R[i, i] if R[i, i] else 0.0
            error = 0.0 if len(bound) else size
            for row in range(d if len(bound) else 0):
                error += bound[i, row] * abs(columns[j, row])
            noise += abs(r[i]) * error
        if not remainder <= _ROUNDINGS * EPS * noise or remainder == math.inf:
            R[j, j] = remainder
            continue
        # Repeatable, so that a second pass over the same step finds the same basis.
        state = np.uint64(step * 7919 + j + 1)
        for row in range(d):
            state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            mixed = (state ^ (state >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
            columns[j, row] = (mixed >> np.uint64(11)) * 2.0**-53 - 0.5
        _deflate(columns, j, r)
    for row in range(d):
        for j in range(m):
            Q[row, j] = columns[j, row]


@kernel
def reopen(Q: np.ndarray, step: int) -> None:
    """Now and then, give the last column a trace of every mode, just above underflow.

    A mode that falls out of the range of float64 could otherwise never come back.
    """
    if step % 32 == 31:
        for row in range(len(Q)):
            Q[row, -1] += 1e-250 * (1 + (row * row * 7919 + step) % 1009 / 1009)


@kernel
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
    d, m = X.shape
    work = np.empty((3, m, m))
    for i in range(step_count(A, d)):
        Q = frames[i % len(frames)]
        size = _product_and_gram(A, i, X, Y, work[0])
        if not _cholesky_qr(Y, Q, R[i], size, work):
            bound = multiply_magnitudes(A, i, X) if len(A.indptr) else np.empty((0, d))
            _gram_schmidt(Y, Q, R[i], bound, size, step + i)
        if guard:
            reopen(Q, step + i)
        X = Q


def orthonormal(block: np.ndarray) -> np.ndarray:
    """The Q of a block's QR factors; dependent columns are replaced."""
    Y = np.require(block, np.float64, ["C", "W"])
    m = Y.shape[1]
    Q = recycled(1, *Y.shape)
    qr_steps(applied(0.0, False), Y, Y, Q, np.empty((1, m, m)), 0, False)
    return Q[0]
