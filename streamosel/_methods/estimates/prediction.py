"""The errors of Ginelli's vectors, as the R factors alone predict them.

The true vectors solve the same recurrences as ours, from another start and another end. So we
follow a change of start and of end along the orbit, together with the errors that each step adds.

See "The prediction" in docs/error-estimates.md.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from streamosel._backends.interface import NEARLY_PARALLEL
from streamosel._engine.checkpoints.tables import Table
from streamosel._engine.execution.schedule import Chain
from streamosel._methods.estimates.groups import group_ends
from streamosel._methods.ginelli import Coefficients
from streamosel._methods.method import Problem
from streamosel._numerics.buffers import recycled
from streamosel._numerics.qr import EPS

# The multiples of other modes at the two ends are ratios of random numbers, with heavy tails. Such
# a ratio exceeds ten times this margin for about one mode in 200.
MARGIN = 15.0
ROUNDING = 5 * EPS  # of one step: a product with the matrix, and an orthogonalisation
SETTLED = 1e-13  # an error that is left by rounding, and not by the start
TINY = 1e-50  # stands in for zero in a divisor, and leaves room to square the quotient
# Rounding that seems to be magnified more than this may only be in odd units, so it is measured.
# Until then it is taken to be magnified as in an ordinary cocycle.
MAGNIFIED, _ORDINARY_MAGNIFICATION = 1000.0, 3.0
# A mode that grows by less than this share of the largest entry of R may only be in small units,
# where its rounding errors are small too. They are scaled down in proportion.
_SMALL_GROWTH = 1 / 30
# Steps sampled in the middle of the orbit, away from either end by a share that lets them converge.
_SAMPLES, _END_SHARE = 31, 0.2
_TYPICAL_QUANTILE = 0.8  # on the high side, but blind to a rare tangency
# Vectors whose multiples of one another stay below this are nearly orthogonal. A start among them
# has no heavy tail, so its margin shrinks in proportion, down to the given share.
NEARLY_ORTHOGONAL, _LEAST_MARGIN_SHARE = 0.1, 0.3
_LEAST_MULTIPLE = 0.05  # above the trace that `generic_triangle` puts into our own end
_GREATEST_HEAD_START = 200.0  # nats, so that the square of the factor cannot overflow


class Typical(NamedTuple):
    """What the coefficients are like away from the ends."""

    multiples: np.ndarray  # of column i in vector j
    widest: np.ndarray  # squared sine between vectors i and j
    growth: np.ndarray  # of each vector in a step, relative to the largest entry of R
    magnification: np.ndarray  # of a rounding error
    height: np.ndarray  # how far a vector stands out of the span of the faster ones

    @property
    def obliqueness(self) -> float:
        return np.tril(self.multiples, -1).max()


class Prediction(NamedTuple):
    found: Coefficients
    typical: Typical
    past: Table[np.ndarray]  # sines, by step and mode
    future: Table[np.ndarray]


def predict(problem: Problem, found: list[Coefficients]) -> list[Prediction]:
    """One for each way to group the modes."""
    run = problem.run.here()
    pairs = [(each, run.once(partial(_typical, each))) for each in found]
    chains = [chain for pair in pairs for chain in _passes(problem, *pair)]
    tables = (table for _, table in run.scans(chains))
    return [Prediction(*pair, next(tables), next(tables)) for pair in pairs]


def _typical(found: Coefficients) -> Typical:
    length, table = found.sweep.run.length, found.table
    middle = np.linspace(_END_SHARE * length, (1 - _END_SHARE) * length, _SAMPLES)
    steps = np.unique(middle.astype(int))
    samples = [[part[steps[at] - s.start] for part in table[s]] for s, at in table.split(steps)]
    C, growth = map(np.concatenate, zip(*samples, strict=True))
    heights = np.maximum(C.diagonal(0, 1, 2), TINY)
    growth = np.maximum(growth[:, 0], TINY)
    return Typical(
        multiples=np.quantile(abs(C) / heights[:, :, None], _TYPICAL_QUANTILE, axis=0),
        widest=_widest(C),
        growth=np.median(growth, axis=0),
        magnification=np.median(lean(C, found.groups) / growth, axis=0),
        height=np.quantile(heights, _TYPICAL_QUANTILE, axis=0),
    )


def _widest(C: np.ndarray) -> np.ndarray:
    """The greatest squared sine between each two rows, over the first axis."""
    cosines = C @ C.mT
    widest = (1 - cosines**2).max(axis=0)
    for j, is_close in enumerate(abs(cosines).min(axis=0) >= NEARLY_PARALLEL):
        outside = C[:, j, None] - cosines[:, j, is_close, None] * C[:, is_close]
        widest[j, is_close] = (outside**2).sum(axis=2).max(axis=0)
    return widest


def _start_errors(
    problem: Problem, found: Coefficients, typical: Typical, unresolved: np.ndarray
) -> np.ndarray:
    """How far vector j may be off along column i of Q at the first step, before the margin."""
    own = found.C(np.array([0]))[0].diagonal()
    # Where vectors always lie close together, so do our start and the true one.
    start = np.minimum(own[:, None], np.where(unresolved, 1, 2 * np.maximum(own, typical.height)))
    # The true start has none of the head start that ours had.
    nats = problem.forward.head_starts[_next_columns(found.groups) - 1]
    start = np.maximum(start, np.outer(np.exp(nats.clip(max=_GREATEST_HEAD_START)), typical.height))
    return start * np.clip(typical.obliqueness / NEARLY_ORTHOGONAL, _LEAST_MARGIN_SHARE, 1)


def _end_errors(typical: Typical, unresolved: np.ndarray) -> np.ndarray:
    """The multiple of vector i by which vector j may be off at the last step, before the margin."""
    return np.maximum(typical.multiples, np.where(unresolved, 1.0, _LEAST_MULTIPLE))


def _step_errors(problem: Problem, typical: Typical) -> tuple[np.ndarray, np.ndarray]:
    """What a step adds to each vector in the forward sweep, and in the backward pass."""
    forward, magnification = problem.forward, typical.magnification
    relief = np.where(magnification > MAGNIFIED, _ORDINARY_MAGNIFICATION / magnification, 1)
    inexact = ROUNDING + MARGIN * forward.sensitivity.relative_error
    # That is scaled down where odd units may explain its effect, but never below what was measured.
    measured = MARGIN * forward.sensitivity.growth_errors[: len(relief)] * typical.growth
    noise_ahead = np.maximum(inexact * relief, measured)
    noise_back = np.maximum(inexact * np.minimum(typical.growth / _SMALL_GROWTH, 1), measured)
    return noise_ahead, noise_back


def _passes(problem: Problem, found: Coefficients, typical: Typical) -> tuple[Chain, Chain]:
    """Those that follow the errors from the past, and from the future. E holds their squares."""
    groups, table = found.groups, found.table
    unresolved_groups = problem.unresolved_groups[: len(groups)]
    unresolved = unresolved_groups[:, None] == unresolved_groups
    widest = np.where(unresolved, 1.0, typical.widest)
    start = _start_errors(problem, found, typical, unresolved)
    end = _end_errors(typical, unresolved)
    noise_ahead, noise_back = _step_errors(problem, typical)

    def from_past(E: np.ndarray, segment: range) -> tuple[np.ndarray, np.ndarray]:
        E = E + (MARGIN * found.sweep.seams.misses.get(segment.start, 0)) ** 2
        errors = recycled(len(segment) + 1, found.k)
        problem.run.backend.errors_from_past(*table[segment], groups, noise_ahead, E, errors)
        return E, errors

    def from_future(E: np.ndarray, segment: range) -> tuple[np.ndarray, np.ndarray]:
        E, errors = E.copy(), recycled(len(segment) + 1, found.k)
        problem.run.backend.errors_from_future(
            *table[segment], groups, noise_back, widest, E, errors
        )
        return E, errors

    return (
        Chain(from_past, lambda: (MARGIN * start) ** 2, table.segments),
        Chain(from_future, lambda: (MARGIN * end) ** 2, table.segments[::-1]),
    )


def lean(C: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """A vector's error over the part of it that lies outside the span of Q up to that vector."""
    after = _next_columns(groups)
    outside = C[:, after] - C * (C[:, after] * C).sum(axis=2, keepdims=True)
    height = np.maximum(C.diagonal(0, 1, 2)[:, after], TINY)
    return np.maximum(np.linalg.norm(outside, axis=2) / height, 1)


def worst_in_group(errors: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each mode gets the greatest error of its group. Modes are on the last axis."""
    starts, group = np.unique(groups, return_inverse=True)
    if len(starts) == len(groups):
        return errors
    return np.maximum.reduceat(errors, starts, axis=-1)[..., group]


def _next_columns(groups: np.ndarray) -> np.ndarray:
    """The first column after each group, or else the last."""
    return np.minimum(group_ends(groups), len(groups) - 1)
