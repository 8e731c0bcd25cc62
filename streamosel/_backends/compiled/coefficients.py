"""Ginelli's backward pass on the small R factors, and how its errors grow and fade."""

import math

import numpy as np

from streamosel._backends.compiled.gram_schmidt import normalise
from streamosel._backends.compiled.products import copy_into, largest
from streamosel._backends.compiled.simd import PER_REGISTER
from streamosel._backends.interface import (
    GREATEST_ERROR,
    LEAST_GROWTH,
    LEAST_HEIGHT,
    LEAST_SINE,
    MINOR_SHARE,
    NEARLY_PARALLEL,
    NEGLIGIBLE_ERROR,
    UPRIGHT,
)
from streamosel._compiler.jit import inner, kernel
from streamosel._compiler.row_sums import PANEL, add_rows
from streamosel._numerics.qr import GREATEST_SQUARE, LEAST_SQUARE

_LITTLE_CANCELLED = 1e-4  # a projection that leaves this much of a unit square need not be repeated


@inner(fastmath={"reassoc", "contract"})
def _take_off(W: np.ndarray, start: int, j: int) -> float:
    """Make the unit row j orthogonal to the rows from `start`, and return what was left of it."""
    left = 1.0
    for _ in range(2):
        for i in range(start, j):
            along = 0.0
            for x in range(W.shape[1]):
                along += W[i, x] * W[j, x]
            for x in range(W.shape[1]):
                W[j, x] -= along * W[i, x]
        square = 0.0
        for x in range(W.shape[1]):
            square += W[j, x] * W[j, x]
        if not square > _LITTLE_CANCELLED:
            left *= normalise(W[j])
            continue
        for x in range(W.shape[1]):
            W[j, x] *= 1 / math.sqrt(square)
        return left * math.sqrt(square)
    return left


@kernel
def separate(V: np.ndarray, first: np.ndarray, sines: np.ndarray) -> bool:
    changed, stop, W = False, len(V), V.copy()
    while stop:
        start, least = first[stop - 1], 1.0
        sines[start] = 1.0
        for j in range(start + 1, stop):
            sines[j] = _take_off(W, start, j)
            least = min(least, sines[j])
        if least < LEAST_SINE:
            copy_into(V[start:stop], W[start:stop])
            changed = True
        else:
            sines[start:stop].fill(1.0)
        stop = start
    return changed


def backward_steps(R: np.ndarray, first: np.ndarray, C: np.ndarray, growth: np.ndarray) -> None:
    groups = None if (first == np.arange(len(first))).all() else first  # None compiles faster
    # With the vectors side by side, one pass solves for them all.
    _backward(R, groups, C, growth, C[-1].T.copy(), np.empty((4, len(first))))


@inner(fastmath={"reassoc", "contract"}, forceinline=True)
def _solve_panel(R: np.ndarray, W: np.ndarray, left: int, right: int, work: np.ndarray) -> None:
    """Take these columns of the triangle W one step back, and add up their squares."""
    diagonal, row, squares = work[1], work[2], work[3]
    start, stop = np.uint64(left), np.uint64(right)  # unsigned, so that the loops vectorise
    for i in range(right - 1, -1, -1):
        for j in range(start, stop):
            row[j] = diagonal[j] * W[i, j]
        first = max(right - (right - i + PER_REGISTER - 1) // PER_REGISTER * PER_REGISTER, left)
        add_rows(row, -1.0, R[i], W, (i + 1, right), (first, right))
        reciprocal = 1 / diagonal[i]
        for j in range(start, stop):
            W[i, j] = value = row[j] * reciprocal
            squares[j] += value * value


@kernel(allocates=False, fastmath={"reassoc", "contract"})
def _backward(
    R: np.ndarray,
    first: np.ndarray | None,
    C: np.ndarray,
    growth: np.ndarray,
    W: np.ndarray,
    work: np.ndarray,
) -> None:
    k, sines, diagonal, row, shrink = len(W), work[0], work[1], work[2], work[3]
    for n in range(len(R) - 1, -1, -1):
        size = largest(R[n].reshape(R[n].size))
        for j in range(k):
            diagonal[j] = R[n, j, j] or size * LEAST_GROWTH  # the guard vector may be annihilated
            shrink[j] = 0.0
        for right in range(k, 0, -PANEL):
            _solve_panel(R[n], W, max(right - PANEL, 0), right, work)
        for j in range(k):
            if LEAST_SQUARE < shrink[j] < GREATEST_SQUARE:
                shrink[j] = 1 / math.sqrt(shrink[j])
            else:
                for i in range(k):
                    row[i] = W[i, j]
                shrink[j] = 1 / normalise(row)
            growth[n, 1, j] = diagonal[j] / size
            growth[n, 0, j] = growth[n, 1, j] * shrink[j]
        for i in range(k):
            for j in range(k):
                W[i, j] *= shrink[j]
        for j in range(k):
            for i in range(k):
                C[n, j, i] = W[i, j] if i <= j else 0.0
        if first is not None:
            for j in range(k if separate(C[n], first, sines) else 0):
                growth[n, 0, j] /= sines[j]
                for i in range(j + 1):
                    W[i, j] = C[n, j, i]


@inner(fastmath={"reassoc", "contract"}, forceinline=True)
def _squared_sine(C: np.ndarray, n: int, i: int, j: int) -> float:
    """Between rows i < j of C[n], also where it is far below rounding error."""
    cosine = total = 0.0
    for x in range(i + 1):
        cosine += C[n, i, x] * C[n, j, x]
    if abs(cosine) < NEARLY_PARALLEL:
        return 1 - cosine * cosine
    for x in range(j + 1):
        total += (C[n, j, x] - cosine * C[n, i, x]) ** 2
    return total


@kernel
def errors_from_future(
    C: np.ndarray,
    growth: np.ndarray,
    first: np.ndarray,
    noise: np.ndarray,
    widest: np.ndarray,
    E: np.ndarray,
    errors: np.ndarray,
) -> None:
    k = errors.shape[1]
    slower, added = np.empty(k), np.empty(k)
    for n in range(len(C) - 1, -1, -1):
        if n < len(growth):
            for i in range(k):
                slower[i] = 1 / max(growth[n, 0, i], LEAST_GROWTH) ** 2
                added[i] = noise[i] ** 2 * slower[i]
            for j in range(k):
                own = 1 / slower[j]
                for i in range(first[j]):
                    E[j, i] = min(E[j, i] * (own * slower[i]) + added[i], GREATEST_ERROR)
        for j in range(k):
            total = 0.0
            for i in range(first[j] - 1, -1, -1):
                multiple = min(E[j, i], 1.0)
                if multiple < NEGLIGIBLE_ERROR or multiple < MINOR_SHARE * total:
                    total += multiple * widest[j, i]
                else:
                    total += multiple * _squared_sine(C, n, i, j) + multiple**4 * widest[j, i]
            errors[n, j] = math.sqrt(total)


@kernel
def errors_from_past(
    C: np.ndarray,
    growth: np.ndarray,
    first: np.ndarray,
    noise: np.ndarray,
    E: np.ndarray,
    errors: np.ndarray,
) -> None:
    k, m = errors.shape[1], len(first)
    columns = np.empty(m)
    for n in range(len(C)):
        after = 0
        for i in range(m if n else 0):
            columns[i] = growth[n - 1, 1, i] ** 2
        for j in range(k):
            total = 0.0
            while after < m and first[after] <= j:
                after += 1
            if n:
                faster, added = 1 / max(growth[n - 1, 0, j], LEAST_GROWTH) ** 2, noise[j] ** 2
                for i in range(after, m):
                    E[j, i] = min((E[j, i] * columns[i] + added) * faster, GREATEST_ERROR)
            for i in range(after, m):
                total += E[j, i]
            height = C[n, after, after] ** 2 if after < m else 1.0
            if height < UPRIGHT:
                lean = _squared_sine(C, n, j, after) / max(height, LEAST_HEIGHT)
                total *= max(lean, 1.0)
            errors[n, j] = math.sqrt(total)
