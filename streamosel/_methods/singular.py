"""Leading right singular vectors of a product of matrices, without forming it.

Each iteration sweeps a block forward, takes the best vectors within it from the R factors alone,
and sweeps their images back with the adjoint. As in LOBPCG, the block holds the current vectors,
their improvements and their predecessors, which is what makes crowded singular values converge.
QR at every step keeps widely separated ones apart.
"""

import numpy as np

from streamosel._engine.run import Run
from streamosel._engine.walks import qr_across
from streamosel._engine.workspace import Record
from streamosel._kernels.graded import accumulate, graded_svd
from streamosel._kernels.qr import orthonormal

_TOLERANCE, _ACCEPTABLE = 1e-11, 1e-7
_MOST_ITERATIONS = 600
_SPARE = 3


def search_width(k: int, dim: int) -> int:
    """The most vectors that the iteration sweeps at once."""
    return dim if dim <= 32 else min(3 * (k + _SPARE), dim)


def product_stage(run: Run, segment: range, state: Record) -> Record:
    """Carry Q, and the product of the R factors as rows with the logarithms of their scales."""
    Q, R = qr_across(run, state[0], segment)
    rows, logs = state[1].copy(), state[2].copy()
    accumulate(R, rows, logs)
    return Q, rows, logs


def _best_within(run: Run, name: str, block: np.ndarray, count: int) -> Record:
    """Right vectors, logarithms of singular values and left vectors, within the block's span."""
    m = block.shape[1]
    start = (block, np.eye(m), np.zeros(m))
    Q, rows, logs = run.chain(name, product_stage, lambda _: start, run.segments(m))
    U, values, V = graded_svd(rows, logs)
    return block @ V[:, :count], values[:count], Q @ U[:, :count]


def carry(run: Run, segment: range, state: Record) -> Record:
    return qr_across(run, state[0], segment)[:1]


def pull_back(run: Run, name: str, block: np.ndarray) -> np.ndarray:
    """Q at step 0 of an adjoint sweep from the run's end."""
    adjoint = run.adjoint()
    return adjoint.chain(name, carry, lambda _: (block,), adjoint.segments(block.shape[1]))[0]


def right_singular_vectors(run: Run, k: int, width: int, effort: int | None = None) -> np.ndarray:
    """`width` of them for the run's whole product, of which the first k have converged.

    With `effort`, stop quietly after that many iterations.
    """
    d, count = run.dim, width + _SPARE - 1
    if search_width(width - 1, d) == d:
        return _best_within(run, "whole", np.eye(d), width)[0]
    run = run.holding()

    def improve(i: int) -> bool:
        if i:
            X, better, before, misses = run.load(f"singular/{i - 1}", 0)
            block = orthonormal(np.hstack([X, _outside(better, X), _outside(before, X)][: i + 1]))
            del better, before
        else:
            X = block = pull_back(run, "singular/0/start", orthonormal(run.random(1, d, count)))
            misses = np.empty(0)
        before = X
        X, logs, images = _best_within(run, f"singular/{i}/forward", block, count)
        better = pull_back(run, f"singular/{i}/back", images)
        turns = better[:, :k] - X[:, :k] * np.einsum("ij,ij->j", better[:, :k], X[:, :k])
        misses = np.append(misses, np.linalg.norm(turns, axis=0)[logs[:k] > -np.inf].max(initial=0))
        run.save(f"singular/{i}", 0, X, better, before, misses)
        patience = 5 if misses[-1] < _ACCEPTABLE else 80
        stalled = i > patience and misses[-patience:].min() > misses[:-patience].min()
        return misses[-1] < _TOLERANCE or stalled or i + 1 >= (effort or _MOST_ITERATIONS)

    X, _, _, misses = run.load(
        f"singular/{run.iterate('singular', improve, 'Singular vectors')}", 0
    )
    if not effort and misses[-1] > _ACCEPTABLE:
        run.warn(
            "Some singular vectors did not converge: their values are crowded, which a longer "
            "window helps, or lost in rounding, which a smaller k avoids."
        )
    return np.ascontiguousarray(X[:, :width])


def _outside(block: np.ndarray, X: np.ndarray) -> np.ndarray:
    return block - X @ (X.T @ block)
