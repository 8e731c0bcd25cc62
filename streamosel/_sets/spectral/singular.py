"""Singular vectors of W = diag(q)^(-1/2) A_{T-1} ... A_0 diag(p)^(1/2), where q is the image of p.

Over many steps the singular values lie orders of magnitude apart. Subspace iteration then
converges at once, and only QR at every step keeps the small ones. Over few steps they crowd
against 1, which takes a Krylov method; over one step, multigrid on I - W^T W beats that.

`_methods/sweeps/singular.py` wants single vectors to rounding rather than their span.

Froyland, Santitissadeekorn and Monahan, Chaos 20, 043116.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from streamosel._engine.run import Run
from streamosel._engine.walks import carry
from streamosel._methods.dichotomy.bidiagonal import multigrid
from streamosel._methods.sweeps.singular import best_within
from streamosel._numerics.qr import orthonormal
from streamosel._sets.spectral.krylov import Eigenproblem
from streamosel._sets.transfer import Mass, carried_across

_WHOLE_SPACE = 48  # up to this dimension, one sweep of the identity is cheaper than iterating
_SQUARABLE = np.log(1e-3)  # a ratio of singular values whose square keeps enough digits
_MOST_SWEEPS, _MOST_PASSES, _PASSES_BEFORE_MULTIGRID = 200, 5000, 20


class Singular(NamedTuple):
    masses: np.ndarray  # (state, mode): the right singular vectors, times sqrt(p)
    logs: np.ndarray  # of the singular values, with some more that have not converged
    converged: np.ndarray


class _Subspace(NamedTuple):
    X: np.ndarray
    logs: np.ndarray
    converged: bool
    sweeps: int


def block_width(k: int, dim: int) -> int:
    width = k + 2 + k // 4
    return dim if dim <= max(_WHOLE_SPACE, 2 * width) else width


def singular_vectors(run: Run, p: np.ndarray, k: int, tol: float, may_hold: bool) -> Singular:
    """The leading k for the whole of `run`. With `may_hold`, one matrix may be held in memory."""
    run, width = run.holding(), block_width(k, run.dim)
    q, survival = run.fold(
        lambda mass, steps: mass.after(run, steps), Mass(p, 0.0), run.segments(1)
    )
    if not q.any():
        return Singular(np.zeros((run.dim, k)), np.full(width, -np.inf), np.array(True))
    W = _Weighted(run, np.sqrt(p), np.divide(1, np.sqrt(q), out=np.zeros_like(q), where=q > 0))
    X, logs, converged = W.subspace_iteration(k, width, tol)
    if not converged and _squarable(logs, k):
        problem = partial(Eigenproblem, partial(W.gram, np.exp(-logs[0])), k, tol)
        most = _PASSES_BEFORE_MULTIGRID if run.length == 1 else _MOST_PASSES
        V, values, converged = problem().solve(run, X.T, most)
        if run.length == 1 and not converged:
            crowded = 2 * logs[0] + np.log(values[k - 1]) - survival > np.log(0.9)
            # Matrices never pass through a cluster's client.
            usable = crowded and may_hold and not run.scheduler.executor.is_remote
            precondition = W.preconditioner(float(survival)) if usable else None
            most = _MOST_PASSES // 10 if usable else _MOST_PASSES
            V, values, converged = problem(precondition).solve(run, V, most)
        X, logs = V.T, logs[0] + np.log(values.clip(1e-300)) / 2
    # q was scaled to sum to 1.
    return Singular(W.right[:, None] * X[:, :k], logs - survival / 2, np.array(converged))


def _squarable(logs: np.ndarray, k: int) -> bool:
    return bool(logs[k - 1] > logs[0] + _SQUARABLE and logs[0] > -200)


@dataclass(frozen=True)
class _Weighted:
    """diag(left) A_{T-1} ... A_0 diag(right)."""

    run: Run
    right: np.ndarray
    left: np.ndarray

    def gram(self, scale: float, rows: np.ndarray) -> np.ndarray:
        """`rows` times scale^2 W^T W."""
        images = carried_across(self.run, (rows * (scale * self.right)).T)
        images = images * (scale * self.left**2)[:, None]
        return carried_across(self.run.adjoint(), images).T * self.right

    def subspace_iteration(
        self, k: int, width: int, tol: float
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """Stops early if the values turn out close enough together for a Krylov method."""
        run, d = self.run, self.run.dim

        def pulled_back(images: np.ndarray) -> np.ndarray:
            X = carry(run.adjoint(), orthonormal(self.left[:, None] * images))
            return orthonormal(self.right[:, None] * X)

        def improved(X: np.ndarray, sweeps: int) -> _Subspace:
            X, logs, images = best_within(run, X, self.right, self.left)
            miss, alive = 0.0, int(np.isfinite(logs[:k]).sum())
            if width < d:
                best, X = X[:, :alive], pulled_back(images)
                miss = float(np.linalg.norm(X[:, :alive] - best @ (best.T @ X[:, :alive])))
            return _Subspace(X, logs, miss < 1e-4 * tol, sweeps + 1)

        def start() -> _Subspace:
            if width == d:
                return improved(np.eye(d), 0)
            # What has been through W^T has nothing that the matrices annihilate.
            noise = run.random(1, d, width)
            noise[:, 0] = 1
            return improved(pulled_back(noise * (self.left > 0)[:, None]), 0)

        return run.iterate(
            start,
            lambda last: improved(last.X, last.sweeps),
            lambda last: last.converged or _squarable(last.logs, k) or last.sweeps >= _MOST_SWEEPS,
            "Singular vectors",
        )[:3]

    def preconditioner(self, survival: float) -> Callable[[np.ndarray], np.ndarray]:
        """An approximate inverse of I - W^T W, which is like a Laplacian."""
        (A,) = self.run.stream.matrices()
        W = sp.diags_array(self.left * np.exp(-survival / 2)) @ A @ sp.diags_array(self.right)
        # The shift keeps it definite, also where rounding has put column sums above 1.
        top = max(A.sum(axis=0).max(), 1) + 1e-8
        L = top * sp.eye_array(A.shape[0]) - W.T @ W
        smooth = np.where(self.right > 0, self.right, self.right.max())[:, None]
        cycle = multigrid(L, B=smooth, max_coarse=200, coarse_solver="splu")
        return lambda rows: np.array([cycle @ row for row in rows])
