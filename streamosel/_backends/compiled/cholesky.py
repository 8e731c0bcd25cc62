"""The R of a thin block from its Gram matrix, with the inverse and the condition number."""

import math

import numpy as np

from streamosel._backends.compiled.simd import PER_REGISTER
from streamosel._compiler.jit import inner
from streamosel._compiler.row_sums import add_rows
from streamosel._numerics.qr import GREATEST_SQUARE, LEAST_SQUARE, TWO_PASSES


@inner(fastmath={"reassoc", "contract"})
def _finish_row(row: np.ndarray, inverse: np.ndarray, j: int, G: np.ndarray) -> float:
    """Scale row j of R and column j of its inverse, and return that column's condition."""
    reciprocal, condition = 1 / math.sqrt(row[j]), 0.0
    for i in range(len(row)):
        row[i] = row[i] * reciprocal if i >= j else 0.0
        inverse[i] *= reciprocal
    for i in range(j + 1):
        condition += G[i, i] * inverse[i] ** 2
    return condition


@inner
def factor(G: np.ndarray, R: np.ndarray, inverse: np.ndarray, k: int) -> tuple[float, float]:
    """G = R^T R. Returns the squared condition numbers of all the columns, and of the first k.

    They are infinite if this way to R is not safe.
    """
    m = len(G)
    worst = leading = 0.0
    for j in range(m):  # the inverse is transposed until the end, so that it too comes in rows
        if not LEAST_SQUARE < G[j, j] < GREATEST_SQUARE:
            return math.inf, math.inf
        for column in range(m):
            R[j, column], inverse[j, column] = G[j, column], 0.0
        add_rows(R[j], -1.0, R[:, j], R, (0, j), (j - j % PER_REGISTER, m))
        if not R[j, j] > G[j, j] / TWO_PASSES:
            return math.inf, math.inf
        inverse[j, j] = 1.0
        add_rows(inverse[j], -1.0, R[:, j], inverse, (0, j), (0, min(j + -j % PER_REGISTER, m)))
        worst = max(worst, _finish_row(R[j], inverse[j], j, G))
        leading = worst if j < k else leading
    for j in range(m):
        for i in range(j):
            inverse[i, j], inverse[j, i] = inverse[j, i], 0.0
    return worst if worst <= TWO_PASSES else math.inf, leading
