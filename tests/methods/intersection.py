"""A new method, which docs/architecture.md walks through. No other file knows of it."""

import numpy as np

from streamosel._methods.method import Found, Method
from streamosel._methods.sweeps.adjoint import adjoint_basis


class Intersection(Method):
    """Vector j lies in the span of j columns of Q, and is orthogonal to j - 1 adjoint ones."""

    name = "intersection"
    outputs = {"overlap": "float64"}  # noqa: RUF012

    def solve(self, problem):
        k = problem.k
        U = adjoint_basis(problem.run, k, problem.steps)

        def find(steps):
            Q = problem.sweep.Q(steps, k)
            M = U(steps).mT @ Q
            C = np.tile(np.eye(k), (len(steps), 1, 1))
            for j in range(1, k):
                C[:, j, :j] = -np.linalg.solve(M[:, :j, :j], M[:, :j, j : j + 1])[..., 0]
            C /= np.linalg.norm(C, axis=2, keepdims=True)
            return Found(C @ Q.mT, (abs(np.einsum("nji,nji->nj", M, C)),))

        return find
