"""Leading right singular vectors of a product of matrices, without forming it.

Each iteration sweeps a few vectors forward, takes the best in their span from the R factors alone,
and sweeps their images back with the adjoint. As in LOBPCG, they are the current vectors,
their improvements and their predecessors, which is what makes crowded singular values converge.
QR at every step keeps widely separated ones apart.
"""

from typing import NamedTuple

import numpy as np

from streamosel._backends.interface import Backend
from streamosel._engine.run import Run
from streamosel._engine.walks import carry, qr_across
from streamosel._numerics.graded_svd import graded_svd
from streamosel._numerics.qr import orthonormal

# The iteration aims at a sine a little above rounding error, and warns above half the digits.
_TOLERANCE, _ACCEPTABLE = 1e-11, 1e-7
_MOST_ITERATIONS = 600  # only a backstop, since each costs two sweeps
# The iterations without progress after which it stops. Crowded values converge by fits and starts,
# but once the answer is acceptable a pause is more likely to be the floor of rounding error.
_PATIENCE, _PATIENCE_ONCE_ACCEPTABLE = 80, 5
_SPARE = 3  # vectors beyond k, which widen the gap that sets the rate of convergence
_BLOCKS = 3  # the current vectors, their improvements and their predecessors
SMALL_DIM = 32  # up to here, one sweep of all the states costs less than iterating


class Triplets(NamedTuple):
    right: np.ndarray
    logs: np.ndarray  # of the singular values
    left: np.ndarray


class _Product(NamedTuple):
    """Q, and the product of the R factors as rows with the logarithms of their scales."""

    Q: np.ndarray
    rows: np.ndarray
    logs: np.ndarray

    def then(self, backend: Backend, Q: np.ndarray, R: np.ndarray) -> "_Product":
        rows, logs = self.rows.copy(), self.logs.copy()
        backend.accumulate(R, rows, logs)
        return _Product(Q, rows, logs)

    def weighted(self, backend: Backend, weights: np.ndarray | None) -> "_Product":
        if weights is None:
            return self
        Q = orthonormal(scaled := weights[:, None] * self.Q)
        return self.then(backend, Q, np.triu(Q.T @ scaled)[None])


class _Search(NamedTuple):
    X: np.ndarray
    better: np.ndarray
    before: np.ndarray
    misses: np.ndarray  # one for each iteration


def search_width(k: int, dim: int) -> int:
    """The most vectors that the iteration sweeps at once."""
    return dim if dim <= SMALL_DIM else min(_BLOCKS * (k + _SPARE), dim)


def best_within(
    run: Run, X: np.ndarray, right: np.ndarray | None = None, left: np.ndarray | None = None
) -> Triplets:
    """Those of diag(left) A_{T-1} ... A_0 diag(right), on the span of the orthonormal X."""
    m = X.shape[1]
    start = _Product(X, np.eye(m), np.zeros(m)).weighted(run.backend, right)
    end = run.fold(
        lambda p, steps: p.then(run.backend, *qr_across(run, p.Q, steps)), start, run.segments(m)
    )
    Q, rows, logs = end.weighted(run.backend, left)
    U, values, V = graded_svd(rows, logs)
    return Triplets(X @ V, values, Q @ U)


def right_singular_vectors(run: Run, k: int, width: int, effort: int | None = None) -> np.ndarray:
    """`width` of them for the run's whole product, of which the first k have converged.

    With `effort`, stop quietly after that many iterations.
    """
    d, count = run.dim, width + _SPARE - 1
    if search_width(width - 1, d) == d:
        return np.ascontiguousarray(best_within(run, np.eye(d)).right[:, :width])
    run = run.holding()

    def search(span: np.ndarray, before: np.ndarray, misses: np.ndarray) -> _Search:
        X, logs, images = (part[..., :count].copy() for part in best_within(run, span))
        better = carry(run.adjoint(), images)
        turns = better[:, :k] - X[:, :k] * np.einsum("ij,ij->j", better[:, :k], X[:, :k])
        miss = np.linalg.norm(turns, axis=0)[logs[:k] > -np.inf].max(initial=0)
        return _Search(X, better, before, np.append(misses, miss))

    def start() -> _Search:
        X = carry(run.adjoint(), orthonormal(run.random(1, d, count)))
        return search(X, X, np.empty(0))

    def improve(s: _Search) -> _Search:
        others = (Y - s.X @ (s.X.T @ Y) for Y in (s.better, s.before)[: len(s.misses)])
        return search(orthonormal(np.hstack([s.X, *others])), s.X, s.misses)

    def finished(s: _Search) -> bool:
        n = len(s.misses)
        patience = _PATIENCE_ONCE_ACCEPTABLE if s.misses[-1] < _ACCEPTABLE else _PATIENCE
        stalled = n > patience + 1 and s.misses[-patience:].min() > s.misses[:-patience].min()
        return s.misses[-1] < _TOLERANCE or stalled or n >= (effort or _MOST_ITERATIONS)

    found = run.iterate(start, improve, finished, "Singular vectors")
    if not effort and found.misses[-1] > _ACCEPTABLE:
        run.warn(
            "Some singular vectors did not converge: their values are crowded, which a longer "
            "window helps, or lost in rounding, which a smaller k avoids."
        )
    return np.ascontiguousarray(found.X[:, :width])
