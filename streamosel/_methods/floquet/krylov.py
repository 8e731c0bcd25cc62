"""A block Krylov-Schur iteration, for multipliers whose moduli are too crowded for plain sweeps.

It only proposes a basis, which sweeps then judge. A block, unlike one vector, finds every copy of a
repeated multiplier. Far faster modes are swept along with it, and so removed at every step.
"""

from typing import NamedTuple

import numpy as np

from streamosel._engine.run import Run
from streamosel._methods.floquet.period import TINY, lap, schur_vectors
from streamosel._numerics.qr import orthonormal
from streamosel._numerics.scaled_products import shifted

_BASIS_BYTES = 64 * 2**20  # a small share of the default memory
# A restart keeps half the blocks, so fewer leave no room to grow. With more, the work of
# orthogonalising outweighs the laps that are saved.
_FEWEST_BLOCKS, _MOST_BLOCKS = 5, 20
_TOLERANCE = 1e-14  # a tenth of `CLOSED`, so that the sweeps that judge the basis accept it
# It gives up after so many restarts in all, or so many that have not halved the residual.
_MOST_RESTARTS, _PATIENCE = 400, 30
_GREATEST_POWER = 300  # of two, so that the squares of a block's entries cannot overflow
# The first pass may leave only rounding error, or nothing, and what replaces that needs two more.
_ORTHOGONALISATIONS = 3


class _Relation(NamedTuple):
    """M V[:, :p] = V S, where S has p columns, and V a block more."""

    V: np.ndarray
    S: np.ndarray
    misses: np.ndarray  # one for each restart


def basis_width(width: int, dim: int) -> int:
    """The most vectors that it holds."""
    affordable = _BASIS_BYTES // (np.dtype(float).itemsize * dim * width)
    return min(width * min(max(affordable, _FEWEST_BLOCKS), _MOST_BLOCKS), dim - width)


def krylov_basis(run: Run, X: np.ndarray, locked: int, k: int, power: int) -> np.ndarray:
    """X, improved after its `locked` columns. Multiplier k is about 2^power."""
    L, b = X[:, :locked], X.shape[1] - locked
    most = basis_width(X.shape[1], run.dim)

    def image(block: np.ndarray) -> np.ndarray:
        Q, P, _ = lap(run, np.hstack([L, block]))
        powers = (P.powers[locked:, None] - power).clip(max=_GREATEST_POWER)
        return Q[:, locked:] @ shifted(P.rows[locked:, locked:], powers)

    def restart(old: _Relation) -> _Relation:
        V, S = np.empty((run.dim, most), order="F"), np.zeros((most, most))
        n, p = old.S.shape
        V[:, :n], S[:n, :p] = old.V, old.S
        while n + b <= most:
            new = W = image(V[:, p:n])
            for _ in range(_ORTHOGONALISATIONS):
                new = orthonormal(new - V[:, :n] @ (V[:, :n].T @ new) - L @ (L.T @ new))
            V[:, n : n + b] = new
            S[: n + b, p:n] = V[:, : n + b].T @ W
            p, n = n, n + b
        Z, ends = schur_vectors(S[:p, :p], keep := max(b, p // 2 - 1))
        Z, wanted = Z[:, : ends[ends >= keep][0]], ends[ends >= k - locked][0]
        S = np.vstack([Z.T @ S[:p, :p] @ Z, S[p:n, :p] @ Z])
        size = np.linalg.norm(S[:, :wanted], axis=0).clip(TINY)
        miss = (np.linalg.norm(S[-b:, :wanted], axis=0) / size).max()
        return _Relation(np.hstack([V[:, :p] @ Z, V[:, p:n]]), S, np.append(old.misses, miss))

    def finished(relation: _Relation) -> bool:
        misses = relation.misses
        stalled = misses[-_PATIENCE:].min() > misses[:-_PATIENCE].min(initial=np.inf) / 2
        return misses[-1] < _TOLERANCE or stalled or len(misses) >= _MOST_RESTARTS

    first = _Relation(X[:, locked:], np.empty((b, 0)), np.empty(0))
    found = run.iterate(lambda: restart(first), restart, finished, "Crowded multipliers")
    return orthonormal(np.hstack([L, found.V[:, :b]]))
