"""The recurrences that the dichotomy, Floquet and SVD methods need."""

import math

import numpy as np

from streamosel._backends.compiled.gram_schmidt import normalise
from streamosel._backends.compiled.products import (
    Ready,
    copy_into,
    largest,
    multiply,
    ready,
    step_count,
)
from streamosel._backends.interface import HEAVIEST_ROW
from streamosel._backends.stack import Stack
from streamosel._compiler.jit import kernel


def deflated_steps(
    A: Stack,
    backward: bool,
    scale: float,
    X: np.ndarray,
    Y: np.ndarray,
    source: np.ndarray,
    Q: np.ndarray,
    H: np.ndarray,
    out: np.ndarray,
) -> None:
    _deflated_steps(ready(A, *X.shape), backward, scale, X, Y, source, Q, H, out)


@kernel
def _deflated_steps(
    A: Ready,
    backward: bool,
    scale: float,
    X: np.ndarray,
    Y: np.ndarray,
    source: np.ndarray,
    Q: np.ndarray,
    H: np.ndarray,
    out: np.ndarray,
) -> None:
    count = step_count(A, len(X))
    y = Y.reshape(Y.size)
    for i in range(count):
        n = count - 1 - i if backward else i
        multiply(A, i, X, Y)
        X = out[n % len(out)]
        x = X.reshape(X.size)
        for entry in range(len(x)):
            x[entry] = scale * y[entry]
        if len(source):
            added = source[n].reshape(X.size)
            for entry in range(len(x)):
                x[entry] += added[entry]
        if Q.shape[2]:
            along = np.dot(Q[n].T, X)
            np.dot(Q[n], H[n] - along, Y)
            copy_into(H[n], along)
            for entry in range(len(x)):
                x[entry] += y[entry]


@kernel(allocates=False)
def solve_backward(R: np.ndarray, H: np.ndarray, c: np.ndarray) -> None:
    _, u, width = H.shape
    for n in range(len(R) - 1, -1, -1):
        for i in range(u - 1, -1, -1):
            for column in range(width):
                value = c[n + 1, i, column] - H[n, i, column]
                for later in range(i + 1, u):
                    value -= R[n, i, later] * c[n, later, column]
                c[n, i, column] = value / R[n, i, i]


@kernel(allocates=False)
def solve_backward_adjoint(R: np.ndarray, c: np.ndarray, H: np.ndarray) -> None:
    _, u, width = H.shape
    for n in range(len(R)):
        for i in range(u):
            for column in range(width):
                value = H[n, i, column] - c[n, i, column]
                for earlier in range(i):
                    value -= R[n, earlier, i] * H[n + 1, earlier, column]
                H[n + 1, i, column] = value / R[n, i, i]


@kernel
def least_growing(R: np.ndarray, S: np.ndarray, directions: np.ndarray) -> None:
    u = len(S)
    for n in range(len(R), -1, -1):
        if n < len(R):
            copy_into(S, np.dot(S, R[n]))
            for unit in range(u):  # rotate the rows of the identity into S
                row = np.zeros(u)
                row[unit] = 1.0
                for i in range(unit, u):
                    length = math.hypot(S[i, i], row[i])
                    cosine, sine = (S[i, i] / length, row[i] / length) if length else (1.0, 0.0)
                    for j in range(i, u):
                        S[i, j], row[j] = (
                            cosine * S[i, j] + sine * row[j],
                            cosine * row[j] - sine * S[i, j],
                        )
            for i in range(u):
                excess = max(largest(S[i]) / HEAVIEST_ROW, 1.0)
                for j in range(u):
                    S[i, j] /= excess
        c = directions[n]
        c[u - 1] = 1.0
        for i in range(u - 2, -1, -1):
            total = 0.0
            for j in range(i + 1, u):
                total += S[i, j] * c[j]
            c[i] = -total / S[i, i]


@kernel
def solve_rows_backward(R: np.ndarray, C: np.ndarray) -> None:
    _, k, m = C.shape
    for n in range(len(R) - 1, -1, -1):
        for j in range(k):
            c, top, total = C[n, j], 0.0, 0.0
            for i in range(m - 1, -1, -1):
                value = C[n + 1, j, i]
                for later in range(i + 1, m):
                    value -= R[n, i, later] * c[later]
                c[i] = value * (1 / R[n, i, i])
                top = max(top, abs(c[i]))
            for i in range(m):
                total += (c[i].real / top) ** 2 + (c[i].imag / top) ** 2
            for i in range(m):
                c[i] *= 1 / (top * math.sqrt(total))


@kernel
def accumulate(R: np.ndarray, rows: np.ndarray, logs: np.ndarray) -> None:
    m = len(rows)
    new = np.empty(m)
    for n in range(len(R)):
        for i in range(m):
            top = -math.inf
            for j in range(i, m):
                if R[n, i, j]:
                    top = max(top, logs[j] + math.log(abs(R[n, i, j])))
            new.fill(0.0)
            for j in range(i, m):
                if R[n, i, j] and logs[j] > -math.inf:
                    weight = math.exp(logs[j] + math.log(abs(R[n, i, j])) - top)
                    for x in range(j, m):
                        new[x] += math.copysign(weight, R[n, i, j]) * rows[j, x]
            length = normalise(new)
            copy_into(rows[i], new)
            logs[i] = top + math.log(length) if length else -math.inf
