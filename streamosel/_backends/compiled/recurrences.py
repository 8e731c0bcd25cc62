"""The dichotomy solve's recurrences. Arrays are in order of time, even if A steps `backward`."""

import math

import numpy as np

from streamosel._backends.compiled.products import Ready, largest, multiply, step_count
from streamosel._backends.compiled.qr import copy_into
from streamosel._compiler.jit import kernel


@kernel(allocates=False)
def multiply_each(A: Ready, backward: bool, X: np.ndarray, Y: np.ndarray) -> None:
    """Y[n] = A_n @ X[n], or the transpose's product."""
    for i in range(len(X)):
        n = len(X) - 1 - i if backward else i
        multiply(A, i, X[n], Y[n])


@kernel
def deflated_steps(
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
    """X <- scale * A X + source[n], with its coefficients along Q[n] swapped for H[n].

    `source` may be empty. Each X goes to out[n], or to its only entry.
    """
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
    """Fill c from its last entry, so that c[n + 1] = R[n] c[n] + H[n]."""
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
    """The transpose of `solve_backward`: H[n + 1] = R[n]^-T (H[n] - c[n]), from H[0]."""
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
    """For each step, the c ending in 1 whose future under R has the least sum of squares.

    That sum is |S c|^2. The triangular S comes in for the last step and leaves for the first.
    """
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
            for i in range(u):  # a row this heavy is a constraint, whatever its weight
                excess = max(largest(S[i]) / 1e100, 1.0)
                for j in range(u):
                    S[i, j] /= excess
        c = directions[n]
        c[u - 1] = 1.0
        for i in range(u - 2, -1, -1):
            total = 0.0
            for j in range(i + 1, u):
                total += S[i, j] * c[j]
            c[i] = -total / S[i, i]
