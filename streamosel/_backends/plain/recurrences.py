"""The recurrences on triangular factors that the dichotomy, Floquet and SVD methods need."""

import math

import numpy as np
from scipy.linalg.blas import dtrsm, ztrsm

from streamosel._backends.interface import HEAVIEST_ROW


@np.errstate(all="ignore")
def solve_backward(R: np.ndarray, H: np.ndarray, c: np.ndarray) -> None:
    if u := H.shape[1]:
        for n in reversed(range(len(R))):
            c[n] = dtrsm(1.0, R[n, :u, :u], c[n + 1] - H[n])


@np.errstate(all="ignore")
def solve_backward_adjoint(R: np.ndarray, c: np.ndarray, H: np.ndarray) -> None:
    if u := H.shape[1]:
        for n in range(len(R)):
            H[n + 1] = dtrsm(1.0, R[n, :u, :u], H[n] - c[n], trans_a=1)


@np.errstate(all="ignore")
def least_growing(R: np.ndarray, S: np.ndarray, directions: np.ndarray) -> None:
    for n in reversed(range(len(R) + 1)):
        if n < len(R):
            S[:] = S @ R[n]
            for row in np.eye(len(S)):
                _rotate_into(S, row)
            S /= np.maximum(abs(S).max(axis=1, keepdims=True) / HEAVIEST_ROW, 1)
        directions[n, -1] = 1
        if len(S) > 1:
            directions[n, :-1] = dtrsm(-1.0, S[:-1, :-1], S[:-1, -1:])[:, 0]


def _rotate_into(S: np.ndarray, row: np.ndarray) -> None:
    """Add a row to a triangle by Givens rotations, which keep light rows beside heavy ones."""
    for i in range(len(S)):
        if row[i]:
            length = math.hypot(S[i, i], row[i])
            cosine, sine = S[i, i] / length, row[i] / length
            upper, lower = S[i, i:], row[i:]
            upper[:], lower[:] = cosine * upper + sine * lower, cosine * lower - sine * upper


@np.errstate(all="ignore")
def solve_rows_backward(R: np.ndarray, C: np.ndarray) -> None:
    for n in reversed(range(len(R))):
        earlier = ztrsm(1.0, R[n], C[n + 1].T).T
        C[n] = earlier / np.hypot.reduce(abs(earlier), axis=1, keepdims=True)


@np.errstate(all="ignore")
def accumulate(R: np.ndarray, rows: np.ndarray, logs: np.ndarray) -> None:
    for factor in R:
        # Each new row is a sum of old ones, and is scaled by its largest term.
        terms = np.log(abs(factor)) + logs
        top = terms.max(axis=1, keepdims=True)
        weights = np.where(terms > -np.inf, np.copysign(np.exp(terms - top), factor), 0)
        sums = weights @ rows
        lengths = np.hypot.reduce(sums, axis=1, keepdims=True, initial=0)
        rows[:] = np.where(lengths > 0, sums / lengths, 0)
        logs[:] = (top + np.log(lengths))[:, 0]
