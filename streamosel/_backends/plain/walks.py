"""Carrying a thin block across steps: kept orthonormal, each vector by itself, or deflated."""

from dataclasses import dataclass

import numpy as np

from streamosel._backends.interface import TRACE, TRACE_EVERY, Map, Walk
from streamosel._backends.plain.coefficients import separate
from streamosel._backends.plain.products import matrices
from streamosel._backends.stack import Operand, Stack
from streamosel._numerics.buffers import recycled
from streamosel._numerics.qr import cholesky_qr, gram_schmidt, normalise


def start_walk(Q: np.ndarray, steps: range, guard: bool = False, lazy: bool = False) -> Walk:
    return _Walk(np.ascontiguousarray(Q), steps.start, guard)


@dataclass
class _Walk:
    Q: np.ndarray
    step: int
    guard: bool

    def advance(
        self,
        operand: Operand,
        R: np.ndarray,
        every: bool = False,
        together: Map = map,
        threads: int = 1,
    ) -> tuple[np.ndarray, None]:
        d, m = self.Q.shape
        frames = recycled(len(R) if every else 1, d, m)
        A = operand(self.Q, frames[0])
        with np.errstate(all="ignore"):  # the caller reports an R that is not finite
            for i, (matrix, size) in enumerate(matrices(A, d)):
                Y = frames[0] if matrix is None else matrix @ self.Q
                if not (factors := cholesky_qr(Y, size)):
                    bound = size if matrix is None else abs(matrix) @ abs(self.Q)
                    factors = gram_schmidt(Y, bound, self.step)
                self.Q, R[i] = factors
                if self.guard and (self.step + 1) % TRACE_EVERY == 0:
                    irregular = (np.arange(d) ** 2 * 7919 + self.step) % 1009 / 1009
                    self.Q[:, -1] += TRACE * (1 + irregular)
                frames[i if every else 0] = self.Q
                self.step += 1
        return frames, None


@np.errstate(all="ignore")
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
    for i, (matrix, _) in enumerate(matrices(A, len(X))):
        vectors = V[i % len(V)]
        vectors[:] = (Y if matrix is None else matrix @ X).T
        for j, v in enumerate(vectors):
            length = normalise(v)
            if len(U) and off[i, j]:
                faster = U[i, :, : off[i, j]]
                for _ in range(2):  # the second projection removes the rounding of the first
                    v -= faster @ (v @ faster)
                length *= normalise(v)
            growth[i, j] = np.log(length)
        separate(vectors, first, np.empty(len(vectors)))
        X[:] = vectors.T


@np.errstate(all="ignore")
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
    for i, (matrix, _) in enumerate(matrices(A, len(X))):
        n = len(Q) - 1 - i if backward else i
        X = scale * (Y if matrix is None else matrix @ X)
        if len(source):
            X += source[n]
        along = Q[n].T @ X
        X += Q[n] @ (H[n] - along)
        H[n], out[n % len(out)] = along, X
