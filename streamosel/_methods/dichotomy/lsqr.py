"""LSQR: the x of least norm that solves B x = b, for each column of b.

The columns share every pass over the matrices, and have scalars of their own.

Paige and Saunders, ACM Trans. Math. Softw. 8, 43.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamosel._engine.checkpoints.tables import Long
from streamosel._engine.run import Run


class Operator(NamedTuple):
    apply: Callable[[Long], Long]
    apply_transpose: Callable[[Long], Long]

    @property
    def T(self) -> "Operator":
        return Operator(self.apply_transpose, self.apply)

    def __matmul__(self, x: Long) -> Long:
        return self.apply(x)


class State(NamedTuple):
    u: Long
    v: Long
    w: Long
    x: Long
    alpha: np.ndarray
    rho_bar: np.ndarray
    phi_bar: np.ndarray  # the norm of the residual
    size: np.ndarray  # and that of b
    solved: np.ndarray
    iterations: int


def lsqr(run: Run, B: Operator, b: Long, tol: float, most: int) -> State:
    def normalised(x: Long) -> tuple[Long, np.ndarray]:
        x, norm = run.keep(x)
        return _over(1, norm) * x, norm

    def start() -> State:
        u, beta = normalised(b)
        v, alpha = normalised(B.T @ u)
        return State(u, v, v, 0 * v, alpha, alpha, beta, beta, beta == 0, 0)

    def step(s: State) -> State:
        u, beta = normalised(B @ s.v - s.alpha * s.u)
        v, alpha = normalised(B.T @ u - beta * s.v)

        rho = np.hypot(s.rho_bar, beta)
        cosine, sine = _over(s.rho_bar, rho), _over(beta, rho)
        theta, rho_bar = sine * alpha, -cosine * alpha
        phi, phi_bar = cosine * s.phi_bar * ~s.solved, sine * s.phi_bar

        x, _ = run.keep(s.x + _over(phi, rho) * s.w)
        w, _ = run.keep(v - _over(theta, rho) * s.w)
        solved = s.solved | (phi_bar <= tol * s.size)
        return State(u, v, w, x, alpha, rho_bar, phi_bar, s.size, solved, s.iterations + 1)

    def finished(s: State) -> object:
        return (
            s.solved.all() or s.iterations >= most or not np.isfinite(s.phi_bar + s.rho_bar).all()
        )

    with np.errstate(over="ignore", invalid="ignore"):
        return run.iterate(start, step, finished, "LSQR")


def _over(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    """A column that is solved exactly has zero norms, and must then stay put."""
    return np.divide(top, bottom, out=np.zeros_like(bottom), where=bottom != 0)
