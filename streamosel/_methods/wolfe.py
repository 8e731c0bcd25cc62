"""Oseledets vectors by Wolfe and Samelson's method.

Vector j lies in the span of the first j columns S of Q, and is orthogonal to the first j - 1
adjoint vectors U. Its coefficients are therefore the null vector of U^T S.

Wolfe and Samelson, Tellus A 59, 355; algorithm 4.6 of Froyland et al.
"""

import numpy as np

from streamosel._backends.interface import LEAST_SINE
from streamosel._methods.method import Finder, Found, Problem, StartedMethod
from streamosel._methods.sweeps.adjoint import adjoint_basis
from streamosel._methods.sweeps.start import SHORT, is_short


class Wolfe(StartedMethod):
    name = "wolfe"

    def solve(self, problem: Problem) -> Finder:
        run, k, groups = problem.run, problem.k, problem.repeated_groups[: problem.k]
        future = run.length - int(problem.steps[0]) if self.window else run.length
        converge = is_short(future, run.dim) if self.window else future <= SHORT
        U = adjoint_basis(run, k, problem.steps, future if converge else None, self.random_start)

        def find(steps: np.ndarray) -> Found:
            S = problem.sweep.Q(steps, k)
            overlaps = U(steps).mT @ S
            C = _null_vectors(overlaps, np.arange(k))
            for start in np.unique(groups[groups != np.arange(k)]):
                group = groups == start
                sines = np.linalg.qr(C[:, group].mT).R.diagonal(0, 1, 2)
                close = abs(sines).min(axis=1) < LEAST_SINE
                C[np.ix_(close, group)] = _null_vectors(overlaps[close], groups)[:, group]
            return Found(C @ S.mT)

        return find


def _null_vectors(overlaps: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Row j is orthogonal to the U of faster groups, and to the earlier rows of its own group."""
    C = np.zeros_like(overlaps)
    C[:, 0, 0] = 1
    for j in range(1, len(groups)):
        conditions = np.concatenate([overlaps[:, : groups[j]], C[:, groups[j] : j]], axis=1)
        null = np.linalg.svd(conditions[:, :, : j + 1]).Vh[:, -1]
        # The diagonal of R is positive, so this sign is carried from step to step.
        C[:, j, : j + 1] = null * np.copysign(1, null[:, -1:])
    return C
