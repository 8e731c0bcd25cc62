"""Carrying a few vectors across steps, within one task."""

from collections.abc import Iterator

import numpy as np

from streamosel._backends.stack import Operand
from streamosel._engine.run import Run
from streamosel._errors import InputError
from streamosel._numerics.buffers import recycled


def _pieces(
    run: Run, steps: range, width: int, adjoint: bool = False
) -> Iterator[tuple[slice, Operand]]:
    """The steps' pieces, last first if `adjoint`, each with its place among them."""
    n, part = len(steps), run.stream.part(steps).sharing_if_heavy(width)
    for taken, operand in (part.adjoint() if adjoint else part).pieces(range(n)):
        ends = (n - taken.stop, n - taken.start) if adjoint else (taken.start, taken.stop)
        yield slice(*ends), operand


def apply(run: Run, X: np.ndarray, steps: range) -> np.ndarray:
    """The columns of X after `steps`, neither rescaled nor kept apart."""
    given, X, Y = X, recycled(*X.shape), recycled(*X.shape)
    X[:] = given
    for _, operand in _pieces(run, steps, X.shape[1]):
        if (A := operand(X, Y)).is_applied:
            X, Y = Y, X
        else:
            run.backend.multiply_through(A, X, Y)
    return X


def apply_each(run: Run, X: np.ndarray, steps: range, adjoint: bool = False) -> np.ndarray:
    """Each step's matrix, or its transpose, times that step's X[n]."""
    Y = np.empty_like(X := np.ascontiguousarray(X))
    for at, operand in _pieces(run, steps, X.shape[2], adjoint):
        run.backend.multiply_each(operand(X[at][0], Y[at][0]), adjoint, X[at], Y[at])
    return Y


def deflated(
    run: Run,
    X: np.ndarray,
    steps: range,
    scale: float,
    source: np.ndarray,
    Q: np.ndarray,
    H: np.ndarray,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """X <- scale A_n X + source[n], with its coefficients along Q[n] swapped for H[n].

    Each X goes to out[n]. Without `out`, it runs backward through the transposes.
    """
    adjoint, X, Y = out is None, X.copy(), np.empty_like(X)
    for at, operand in _pieces(run, steps, X.shape[1], adjoint):
        target = X[None] if out is None else out[at]
        A = operand(X, Y)
        run.backend.deflated_steps(A, adjoint, scale, X, Y, source[at], Q[at], H[at], target)
        X = target[-1]
    return X


def qr_walk(
    run: Run,
    Q: np.ndarray,
    steps: range,
    every: bool = True,
    guard: bool = False,
    factors: np.ndarray | None = None,
    lazy: bool = True,
) -> Iterator[tuple[range, np.ndarray, np.ndarray | None]]:
    """Yield each piece's steps, a block after each (or after the last), and what turns it into Q.

    The blocks' memory is reused. `factors` is room for every R. The rest is as for `start_walk`.
    """
    if not steps:
        return
    spare_threads, m = run.stream.spare_threads, Q.shape[1]
    # An operator's products are only as exact as its own code, and must not be asked for twice.
    walk = run.backend.start_walk(Q, steps, guard, lazy and run.stream.source.has_matrices)
    with spare_threads.for_steps(len(steps), kind=(m, every, run.stream.mirrored)) as threads:
        for taken, operand in run.stream.pieces(steps):
            at = slice(taken.start - steps.start, taken.stop - steps.start)
            R = recycled(len(taken), m, m) if factors is None else factors[at]
            found = walk.advance(operand, R, every, spare_threads.together, threads)
            if not np.isfinite(R).all():
                step = taken[np.argmin(np.isfinite(R).all(axis=(1, 2)))]
                raise InputError(
                    f"The product overflows near step {step}. Scale the matrices down."
                )
            yield taken, *found


def qr_across(
    run: Run, Q: np.ndarray, steps: range, guard: bool = False, into: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Q at the end of `steps`, and every R. Leading columns of each new Q go `into` an array."""
    R, every = recycled(len(steps), Q.shape[1], Q.shape[1]), into is not None
    for taken, frames, _ in qr_walk(run, Q, steps, every, guard, R, lazy=not every):
        at, Q = slice(taken.start - steps.start, taken.stop - steps.start), frames[-1]
        if into is not None:
            into[at] = frames[:, :, : into.shape[2]]
    return (Q.copy() if every else Q), R


def carry(run: Run, Q: np.ndarray) -> np.ndarray:
    """Q at the end of the whole run, with checkpoints."""
    return run.fold(lambda Q, steps: qr_across(run, Q, steps)[0], Q, run.segments(Q.shape[1]))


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
    for at, operand in _pieces(run, steps, k):
        target = out[1:][at] if every else out
        run.backend.push_steps(operand(X, Y), X, Y, target, growth[at], U[at], counts[at], first)
    return out, growth
