"""The basis from which a sweep starts (algorithms 4.3 and 4.5 of Froyland et al.)."""

import numpy as np

from streamosel._engine.run import Run
from streamosel._engine.walks import carry, qr_across
from streamosel._methods.sweeps.singular import SMALL_DIM, right_singular_vectors, search_width
from streamosel._numerics.qr import orthonormal

# Over this few steps the start is never forgotten, so it is worth getting right.
SHORT = 32
_AFFORDABLE_FLOPS = 4e9  # about a second, which a short cocycle may spend on its singular vectors
# Fewer iterations are no better than a look ahead, and more gain little for a mere start.
_FEWEST_ITERATIONS, _MOST_ITERATIONS = 3, 200
# An iteration is two sweeps. Each multiplies a column by the matrix and orthogonalises it.
_FLOPS_PER_BYTE, _FLOPS_PER_PAIR = 0.25, 6
# A look ahead must stay a small share of the run, also when few matrices are very large.
_LOOK_AHEAD_VALUES = 3_000_000
# Early singular vectors can miss the very part of a reducible cocycle that wins later, so this much
# noise is added to them.
_NOISE_SHARE = 0.1
# A trace of each earlier mode: far above rounding, but too small to spoil a good start.
_TRACE = 0.02
_SHAPING_STEPS = 8  # enough for a basis to take on the units of the states


def is_short(length: int, dim: int) -> bool:
    """Whether converged singular vectors over a window are needed, or cost only one sweep."""
    return length <= SHORT or dim <= SMALL_DIM


def generic_triangle(run: Run, k: int) -> np.ndarray:
    """Nearly the identity, but with a trace of each earlier mode in each later column.

    A long sweep starts from this in place of a special position, so that its error is what the
    data leaves open, which can be estimated, and not a matter of luck, which cannot.
    """
    triangle = np.eye(k) + _TRACE * np.triu(np.sign(run.random(3, k, k)), 1)
    return triangle / np.linalg.norm(triangle, axis=0)


def start_basis(
    run: Run, k: int, width: int, over: int | None = None, random: bool = False
) -> np.ndarray:
    """Converged right singular vectors of the first `over` matrices, or else a cheap likeness."""

    def make() -> np.ndarray:
        if random or (not over and not run.has_adjoint):
            return orthonormal(run.random(0, run.dim, width))
        if over:
            return right_singular_vectors(run.part(range(min(over, run.length))), k, width)
        wide = search_width(width - 1, run.dim)
        per_column = _FLOPS_PER_BYTE * run.stream.step_bytes + _FLOPS_PER_PAIR * run.dim * wide
        effort = int(_AFFORDABLE_FLOPS / (run.length * wide * per_column))
        if run.length <= SHORT and effort >= _FEWEST_ITERATIONS:
            return right_singular_vectors(run, k, width, min(effort, _MOST_ITERATIONS))
        noise = run.random(0, run.dim, width)
        noise[:, 0] += 2 / np.sqrt(run.dim)  # a transfer operator's leading vector is positive
        if (steps := min(_LOOK_AHEAD_VALUES // noise.size, SHORT)) < 2:
            return orthonormal(noise)
        ahead = run.part(range(min(steps, run.length)))
        back = carry(ahead.adjoint(), noise)
        noise *= _NOISE_SHARE
        noise += back @ generic_triangle(run, width).T
        return orthonormal(noise)

    return run.once(lambda: _surviving(run, make()))


def _surviving(run: Run, Q: np.ndarray) -> np.ndarray:
    """In wildly different units, the first step can lose a column of Q in rounding.

    A basis that the cocycle has shaped is spared that, unless the matrix is truly singular.
    """
    first = range(min(2, run.length))

    def survives(Q: np.ndarray) -> bool:
        return bool(qr_across(run, Q, first)[1].diagonal(0, 1, 2).all())

    if Q.size > _LOOK_AHEAD_VALUES or survives(Q):
        return Q
    shaped = qr_across(run, Q, range(min(_SHAPING_STEPS, run.length)))[0].copy()
    return shaped if survives(shaped) else Q
