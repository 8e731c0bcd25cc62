"""The minimum-norm solution of w_{n+1} = exp(-shift) A_n w_n + r at one step.

If the shift has a dichotomy, that is its Green's function: the stable part of r runs forward from
the step, and minus its unstable part runs backward (Hüls; section 3 of Froyland et al.).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from streamosel._engine.checkpoints.tables import Long
from streamosel._engine.run import Run
from streamosel._errors import ConvergenceError, one_of, real_number, whole_number
from streamosel._methods.dichotomy.bidiagonal import bidiagonal, by_multigrid
from streamosel._methods.dichotomy.lsqr import lsqr
from streamosel._methods.dichotomy.preconditioned import by_sweeps

_LARGEST_RESIDUAL = 1e-7
HORIZON_NATS = 60.0  # beyond which matrices cannot affect a solve in float64


class Solver(NamedTuple):
    preconditioner: str
    tol: float
    max_iterations: int

    @classmethod
    def of(cls, preconditioner: Any, tol: Any, max_iterations: Any) -> "Solver":
        name = "sweep" if preconditioner is None else preconditioner
        one_of("preconditioner", name, ("sweep", "none", "amg"))
        if max_iterations is None:
            max_iterations = 50_000 if name == "none" else 3000
        tol = real_number("tol", 1e-13 if tol is None else tol, positive=True)
        return cls(name, tol, whole_number("max_iterations", max_iterations))


class Response(NamedTuple):
    w: Long
    iterations: int
    residual: float

    def at(self, step: int) -> np.ndarray:
        segment = next(s for s in reversed(self.w.segments) if s.start <= step)
        return self.w[segment, step - segment.start].copy()


def solve_segments(run: Run, step: int, width: int) -> list[range]:
    """The row with the source is a segment of its own."""
    return run.segments(2 * width, [step - 1, step])


def respond(
    run: Run,
    step: int,
    X: np.ndarray,
    shift: float,
    Q: np.ndarray,
    solver: Solver,
    suggest: Callable[[float], str] | None,
) -> Response:
    """Solve with the columns of X arriving at `step`. Q spans the modes above the shift at 0.

    A failure is an error that quotes `suggest(shift)`; without that, a finite answer is kept.
    """
    run, a, (kind, tol, most) = run.holding(), math.exp(-shift), solver
    segments = solve_segments(run, step, X.shape[1] + Q.shape[1])
    B = bidiagonal(run, segments, a)
    r = Long.of(segments, lambda s: X[None] if s.stop == step else np.zeros((len(s), *X.shape)))
    if kind == "sweep":
        w, iterations, converged = by_sweeps(run, a, r, Q, tol, most)
    elif kind == "amg":
        w, iterations, converged = by_multigrid(run, a, r, tol, most)
    else:
        found = lsqr(run, B, r, tol, most)
        w, iterations, converged = found.x, found.iterations, bool(found.solved.all())
    size = np.linalg.norm(X, axis=0)
    residual = float(np.max(run.keep(B @ w - r)[1] / np.where(size > 0, size, 1)))
    failed = not (converged and residual <= max(_LARGEST_RESIDUAL, 100 * tol))
    if failed and not suggest and residual < 1e-3:
        run.warn("A dichotomy solve did not converge. Read vector_error, or use ginelli.")
    elif failed:
        remedy = suggest(shift) if suggest else "Use ginelli."
        raise ConvergenceError(
            f"The dichotomy solve at the shift {shift / run.dt:.6g} did not converge in "
            f"{iterations} iterations (residual {residual:.1e}). The shift may be too close to "
            f"the spectrum. {remedy} Or allow more iterations."
        )
    return Response(w, iterations, residual)


def reach(gap: float, nats: float, most: int) -> int:
    """The steps over which a gap per step adds up to so many nats."""
    return math.ceil(nats / gap) if gap * most > nats else most
