"""QR steps so heavy that each is worth spreading over threads."""

from functools import partial

import numpy as np

from streamosel._engine.stream import Crew
from streamosel._kernels.products import Ready, Stack, entry_size, multiply, multiply_rows, rows_of
from streamosel._kernels.qr import ONE_PASS, factor, gram, qr_steps, reopen, times
from streamosel._kernels.simd import gram_rows, triangle_rows

_HEAVY_FLOPS = 2e7  # below which waking the threads takes as long as their work


def is_heavy(d: int, m: int) -> bool:
    return d * m * m > _HEAVY_FLOPS and d > 8 * m


def spread_qr_steps(
    crew: Crew,
    A: Stack,
    X: np.ndarray,
    Y: np.ndarray,
    frames: np.ndarray,
    R: np.ndarray,
    step: int,
    guard: bool,
) -> None:
    """As `qr_steps`. The strips do not depend on the threads, so neither does the answer."""
    d, m = X.shape
    rows = -(-d // min(4 * round(d * m * m / _HEAVY_FLOPS), 64))
    strips = [slice(first, first + rows) for first in range(0, d, rows)]
    (inverse, again), ready, triangles = np.empty((2, m, m)), A.ready(m), triangle_rows(m)

    def one_pass(X: np.ndarray, Q: np.ndarray, R: np.ndarray, size: float) -> float:
        G = np.sum(crew.together(lambda strip: _gram(X[strip]), strips), axis=0)
        if (condition := factor(G, R, inverse, size)) < np.inf:
            crew.together(lambda strip: times(triangles, X[strip], inverse, Q[strip]), strips)
        return condition

    for i in range(len(R)):
        Q = frames[i % len(frames)]
        if len(A.indptr) and not A.transposed:
            crew.together(partial(_multiply_strip, ready, i, X, Y), strips)
        else:
            multiply(ready, i, X, Y)
        condition = one_pass(Y, Q, R[i], entry_size(ready, rows_of(ready, i, d)))
        if condition == np.inf:
            qr_steps(A.step(i, d), X, Y, Q[None], R[i : i + 1], step + i, False)
        elif condition > ONE_PASS:
            one_pass(Q, Q, again, 0.0)
            R[i] = again @ R[i]
        if guard:
            reopen(Q, step + i)
        X = Q


def _multiply_strip(A: Ready, i: int, X: np.ndarray, Y: np.ndarray, strip: slice) -> None:
    indptr = rows_of(A, i, len(X))[strip.start : strip.stop + 1]
    multiply_rows(A, indptr, X, Y[strip])


def _gram(strip: np.ndarray) -> np.ndarray:
    m = strip.shape[1]
    gram(gram_rows(m), strip, G := np.empty((m, m)))
    return G
