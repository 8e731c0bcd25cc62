"""The sweep preconditioner for B w = r.

Let Q_n span the modes above the shift, and write w_n = p_n + Q_n c_n with p_n orthogonal to Q_n.
p is stable forward in time and c is stable backward, so two sweeps from p_0 = 0 and c_N = 0 give a
bounded solution G r. Every other solution differs from it by a homogeneous one, K y, which the
same sweeps give from y = (p_0, c_N).

G B is the identity less K times the ends of w. LSQR on G B w = G r therefore does its real work on
min |G r - K y|, and that is what we solve: the same minimum-norm answer, with one long vector per
iteration in place of four, and every iterate satisfies B w = r. Since K y contains y, no singular
value of K is below 1.

At each step, a long vector holds its p and then its c.
"""

from typing import NamedTuple

import numpy as np

from streamosel._engine.checkpoints.tables import Long
from streamosel._engine.run import Run
from streamosel._engine.walks import deflated, qr_across
from streamosel._methods.dichotomy.bidiagonal import held_steps
from streamosel._methods.dichotomy.lsqr import Operator, lsqr

_ENDS = range(1)  # the one segment of y


class _Factors(NamedTuple):
    Q: np.ndarray  # at both ends of a segment, and between
    R: np.ndarray


def by_sweeps(
    run: Run, a: float, r: Long, Q0: np.ndarray, tol: float, most: int
) -> tuple[Long, int, bool]:
    segments, (d, above) = r.segments, Q0.shape

    def factor(Q: np.ndarray, segment: range) -> tuple[np.ndarray, _Factors]:
        frames, R = np.empty((len(segment) + 1, d, above)), np.empty((len(segment), 0, 0))
        frames[0] = Q
        if above:
            Q, R = qr_across(run, Q, segment, into=frames[1:])
        return Q, _Factors(frames, a * R)

    _, factors = run.scan(factor, Q0, segments)

    def sweeps(y: np.ndarray, source: Long | None = None) -> Long:
        """K y, plus G times the source."""
        H = run.table(segments)  # what p leaves along Q at each step

        def forward(start: np.ndarray, segment: range) -> tuple[np.ndarray, np.ndarray]:
            p = np.empty((len(segment) + 1, *start.shape))
            along = np.zeros((len(segment), above, y.shape[1]))
            p[0], added = start, source[segment] if source else p[:0]
            deflated(run, start, segment, a, added, factors[segment].Q[1:], along, p[1:])
            H[segment] = along
            return p[-1].copy(), p[: held_steps(run, segment)]

        def backward(end: np.ndarray, segment: range) -> tuple[np.ndarray, np.ndarray]:
            c = np.empty((len(segment) + 1, *end.shape))
            c[-1] = end
            run.backend.solve_backward(factors[segment].R, H[segment], c)
            return c[0].copy(), c[: held_steps(run, segment)]

        _, p = run.scan(forward, y[:d], segments)
        _, c = run.here().scan(backward, y[d:], segments[::-1])
        return Long.of(segments, lambda segment: np.concatenate([p[segment], c[segment]], axis=1))

    def transposed_sweeps(u: Long) -> Long:
        def forward(start: np.ndarray, segment: range) -> tuple[np.ndarray, np.ndarray]:
            H = np.empty((len(segment) + 1, *start.shape))
            H[0] = start
            run.backend.solve_backward_adjoint(factors[segment].R, u[segment, :, d:], H)
            return H[-1], H

        def backward(X: np.ndarray, segment: range) -> np.ndarray:
            p, Q = u[segment, :, :d], factors[segment].Q
            return deflated(run, X, segment, a, p, Q, along[segment].copy())

        last = u[segments[-1], -1]
        H, along = run.here().scan(forward, np.zeros_like(last[d:]), segments)
        p = run.fold(backward, last[:d] + factors[segments[-1]].Q[-1] @ H, segments[::-1])
        # Rounding would otherwise feed a part along Q_0, which belongs to c, into p.
        y = np.concatenate([p - Q0 @ (Q0.T @ p), last[d:] - H])
        return Long.of([_ENDS], lambda _: y[None])

    K = Operator(lambda y: sweeps(y[_ENDS][0]), transposed_sweeps, expands=True)
    Gr = sweeps(np.zeros((d + above, r[segments[0]].shape[2])), r)
    found = lsqr(run, K, Gr, tol, most)
    parts = sweeps(-found.x[_ENDS][0], r)

    def w(segment: range) -> np.ndarray:
        p, c = np.split(parts[segment], [d], axis=1)
        return p + factors[segment].Q[: len(c)] @ c

    return run.keep(Long.of(segments, w))[0], found.iterations, bool(found.solved.all())
