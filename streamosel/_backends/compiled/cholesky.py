"""The R of a thin block from its Gram matrix, with the inverse and the condition number."""

import math

import numpy as np

from streamosel._backends.compiled.simd import PER_REGISTER
from streamosel._compiler.jit import inner
from streamosel._compiler.row_sums import PANEL, add_rows
from streamosel._numerics.qr import EPS, GREATEST_SQUARE, LEAST_SQUARE, TWO_PASSES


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


@inner(fastmath={"reassoc", "contract"})
def _factor_near_identity(G: np.ndarray, R: np.ndarray, inverse: np.ndarray) -> bool:
    """Say if G = I + E with E^2 below rounding, as in most second passes. R is then linear in E."""
    m, square = len(G), 0.0
    for i in range(m):
        square += (G[i, i] - 1) ** 2
        for j in range(i + 1, m):
            square += 2 * G[i, j] ** 2
        if not square < EPS / 4:
            return False
    for i in range(m):
        for j in range(m):
            R[i, j] = G[i, j] if j > i else 0.0
            inverse[i, j] = -R[i, j]
        R[i, i], inverse[i, i] = 1 + (G[i, i] - 1) / 2, 1 - (G[i, i] - 1) / 2
    return True


@inner
def factor(G: np.ndarray, R: np.ndarray, inverse: np.ndarray, k: int) -> tuple[float, float]:
    """G = R^T R. Returns the squared condition numbers of all the columns, and of the first k.

    They are infinite if this way to R is not safe.
    """
    if _factor_near_identity(G, R, inverse):
        return 1.0, 1.0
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
        for left in range(0, j, PANEL):  # a panel of the triangle has zeros above it
            right = min(left + PANEL, j + -j % PER_REGISTER, m)
            add_rows(inverse[j], -1.0, R[:, j], inverse, (left, j), (left, right))
        worst = max(worst, _finish_row(R[j], inverse[j], j, G))
        leading = worst if j < k else leading
    for j in range(m):
        for i in range(j):
            inverse[i, j], inverse[j, i] = inverse[j, i], 0.0
    return worst if worst <= TWO_PASSES else math.inf, leading
