"""Modes that fall out of the range of float64 within the period, and then recover.

Sweeps from a random start lose such a mode for good, and agree with each other on the rest. So one
more lap keeps a trace of every state in its last column. If that changes the column's growth, a
mode has come back. That takes exact zeros in the matrices: otherwise rounding keeps the trace.
"""

import numpy as np

from streamosel._engine.run import Run
from streamosel._engine.walks import qr_across
from streamosel._methods.floquet.period import CLOSED, SAME_COSINE, TINY, Projection, lap
from streamosel._numerics.qr import orthonormal

_MOST_LAPS = 50  # a space that keeps to states of its own closes in far fewer
_TRACE = 1e-200  # far too small to change another mode, and yet well within the range of float64
_LEFT_COSINE = 0.01  # a space that keeps less of itself over a lap has been overtaken again
_PARTS = 64  # of the period, each of which begins with a new trace


def hidden_space(run: Run, X: np.ndarray, least: float, most: int) -> tuple[np.ndarray, bool]:
    """A basis of the modes that X lacks and whose log multipliers may exceed `least`.

    Also returns whether that space is invariant, and there are no more than `most` such modes.
    """
    H = X[:, :0]
    while (v := _hidden_mode(run, orthonormal(np.hstack([H, X])), least)) is not None:
        is_new = np.linalg.norm(H.T @ v) < SAME_COSINE
        H = orthonormal(np.column_stack([H, v]))
        if H.shape[1] > most or not is_new:
            return H, False
    if not H.size:
        return H, True
    Q = H
    for _ in range(_MOST_LAPS):
        end = lap(run, Q)
        if end.alive < H.shape[1] or np.linalg.norm(H.T @ end.Q, -2) < _LEFT_COSINE:
            break
        seen = Projection(Q, end)
        if seen.misses[-1] < CLOSED:
            count = np.flatnonzero(np.append(np.inf, seen.logs.real) >= least)[-1]
            return seen.turned(seen.size)[:, :count], True
        Q = end.Q.copy()
    return H, False


def _hidden_mode(run: Run, X: np.ndarray, least: float) -> np.ndarray | None:
    """A vector that may have a log multiplier above `least`. X is nearly invariant."""
    size = -(-run.length // _PARTS)

    def growth(traced: bool) -> tuple[np.ndarray, float]:
        def step(so_far: tuple[np.ndarray, float], steps: range) -> tuple[np.ndarray, float]:
            Q, total = so_far
            trace = _TRACE * traced * (2 + np.cos(np.arange(run.dim) ** 2.0))
            for start in steps[::size]:
                Q = Q.copy()
                Q[:, -1] += trace
                Q, R = qr_across(run, Q, range(start, min(start + size, steps.stop)), traced)
                total += float(np.log(np.maximum(R[:, -1, -1], TINY)).sum())
            return Q, total

        return run.fold(step, (np.ascontiguousarray(X), 0.0), run.segments(X.shape[1]), "Checking")

    Q, total = growth(True)
    if total <= least or total <= growth(False)[1] + 1:
        return None
    # What is left of the other modes would overtake it again.
    return np.where(abs(Q[:, -1]) > CLOSED, Q[:, -1], 0)
