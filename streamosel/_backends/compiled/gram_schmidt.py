"""The slow and safe QR, for blocks that are nearly dependent, or out of the range of squares."""

import math

import numpy as np

from streamosel._backends.compiled.products import largest
from streamosel._compiler.jit import inner, kernel
from streamosel._numerics.qr import ENOUGH_LEFT, EPS, MOST_PROJECTIONS, ROUNDINGS, UNDERFLOW


@inner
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
    for _ in range(MOST_PROJECTIONS if j else 0):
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
        if left > ENOUGH_LEFT:
            return length
    return 0.0 if j else length


@kernel
def gram_schmidt(
    Y: np.ndarray, Q: np.ndarray, R: np.ndarray, bound: np.ndarray, size: float, step: int
) -> None:
    """Factor Y = Q R. A column lost in rounding gets R_jj = 0 and a fresh direction in Q.

    `bound` is |A| @ |X|, which bounds the rounding in Y. If it is empty, `size` stands for it.
    """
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
                error += bound[row, i] * abs(columns[j, row])
            noise += abs(r[i]) * error
        if not remainder <= ROUNDINGS * EPS * noise + UNDERFLOW or remainder == math.inf:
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
