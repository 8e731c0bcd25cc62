"""Carrying a block of vectors across steps, within one task."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from streamosel._engine.run import Run
from streamosel._engine.spread import is_heavy, spread_qr_steps
from streamosel._errors import InputError
from streamosel._kernels.buffers import recycled
from streamosel._kernels.products import Stack
from streamosel._kernels.pushing import push_steps
from streamosel._kernels.qr import qr_steps


def pieces_within(
    run: Run, segment: range, adjoint: bool = False
) -> Iterator[tuple[slice, Callable[[np.ndarray, np.ndarray], Stack]]]:
    """A segment's pieces, last first if `adjoint`, each with its place in the segment."""
    n = len(segment)
    part = run.part("", segment)
    for steps, operand in (part.adjoint() if adjoint else part).pieces(range(n)):
        ends = (n - steps.stop, n - steps.start) if adjoint else (steps.start, steps.stop)
        yield slice(*ends), operand


def qr_walk(
    run: Run, Q: np.ndarray, steps: range, every: bool = True, guard: bool = False
) -> Iterator[tuple[range, np.ndarray, np.ndarray]]:
    """Yield each piece's steps, Q after each (or after the last), and R. Q's memory is reused.

    With `guard`, the last column is kept open to every mode.
    """
    if not steps:
        return
    d, m = Q.shape
    take_steps = partial(spread_qr_steps, run.stream) if is_heavy(d, m) else qr_steps
    Q, Y, frames = np.ascontiguousarray(Q), recycled(d, m), np.empty((0, d, m))
    for piece in run.pieces(steps):
        count = len(piece.steps) if every else 1
        if count > len(frames):
            frames = recycled(count, d, m)
        R = recycled(len(piece.steps), m, m)
        take_steps(piece.operand(Q, Y), Q, Y, frames[:count], R, piece.steps.start, guard)
        if not np.isfinite(R).all():
            step = piece.steps[np.argmin(np.isfinite(R).all(axis=(1, 2)))]
            raise InputError(f"The product overflows near step {step}. Scale the matrices down.")
        Q = frames[count - 1]
        yield piece.steps, frames[:count], R


def qr_across(
    run: Run, Q: np.ndarray, steps: range, guard: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Q at the end of `steps`, and every R."""
    factors = [np.empty((0, Q.shape[1], Q.shape[1]))]
    for _, frames, R in qr_walk(run, Q, steps, False, guard):
        Q = frames[0]
        factors.append(R)
    if len(factors) == 2:
        return Q, factors[1]
    return Q, np.concatenate(factors, out=recycled(len(steps), *factors[0].shape[1:]))


def push(
    run: Run,
    V: np.ndarray,
    steps: range,
    every: bool = False,
    first: np.ndarray | None = None,
    off: tuple[np.ndarray, np.ndarray] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Push the rows of V across `steps`, each by itself, rescaling them to unit length.

    Returns them at `every` step, both ends included, or just at the last; and the logarithms of
    their growth at each step. `first` and `off` are as in `push_steps`.
    """
    k, d = V.shape
    X, Y = np.array(V.T, order="C"), np.empty((d, k))
    out, growth = np.empty((len(steps) + 1 if every else 1, k, d)), np.empty((len(steps), k))
    out[0] = V
    first = np.arange(k) if first is None else first
    U, counts = off or (np.empty((0, d, k)), np.empty((0, k), np.int64))
    for where, operand in pieces_within(run, steps):
        target = out[1:][where] if every else out
        push_steps(operand(X, Y), X, Y, target, growth[where], U[where], counts[where], first)
    return out, growth
