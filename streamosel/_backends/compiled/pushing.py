"""Pushing vectors along without orthogonalising them against each other."""

import math

import numpy as np

from streamosel._backends.compiled.coefficients import separate
from streamosel._backends.compiled.gram_schmidt import normalise
from streamosel._backends.compiled.products import Ready, multiply, ready, step_count
from streamosel._backends.stack import Stack
from streamosel._compiler.jit import kernel


def push_steps(
    A: Stack,
    X: np.ndarray,
    Y: np.ndarray,
    V: np.ndarray,
    growth: np.ndarray,
    U: np.ndarray,
    off: np.ndarray,
    first: np.ndarray,
) -> None:
    _push_steps(ready(A, *X.shape), X, Y, V, growth, U, off, first)


@kernel
def _push_steps(
    A: Ready,
    X: np.ndarray,
    Y: np.ndarray,
    V: np.ndarray,
    growth: np.ndarray,
    U: np.ndarray,
    off: np.ndarray,
    first: np.ndarray,
) -> None:
    d, k = X.shape
    sines = np.empty(k)
    for i in range(step_count(A, d)):
        multiply(A, i, X, Y)
        W = V[i % len(V)]
        for j in range(k):
            for row in range(d):
                W[j, row] = Y[row, j]
            length = normalise(W[j])
            if len(U) and off[i, j]:
                for _ in range(2):
                    along = np.dot(W[j], U[i])
                    for faster in range(off[i, j], len(along)):
                        along[faster] = 0.0
                    shadow = np.dot(U[i], along)
                    for row in range(d):
                        W[j, row] -= shadow[row]
                length *= normalise(W[j])
            growth[i, j] = math.log(length) if length else -math.inf
        separate(W, first, sines)
        for row in range(d):
            for j in range(k):
                X[row, j] = W[j, row]
