"""A second sweep, from a start like the true one, which checks the predicted errors from the past.

It goes only as far as is needed to confirm the prediction. Running it until it merges with the
first would be simpler, but would cost two more whole sweeps wherever exponents are crowded.

See "The second sweep" in docs/error-estimates.md.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from streamosel._engine.sweeps.sweep import FullSweep
from streamosel._engine.walks import qr_across
from streamosel._methods.estimates.groups import group_ends
from streamosel._methods.estimates.growth import BURST_NATS
from streamosel._methods.estimates.prediction import (
    MAGNIFIED,
    MARGIN,
    NEARLY_ORTHOGONAL,
    SETTLED,
    Prediction,
    lean,
    worst_in_group,
)
from streamosel._methods.ginelli import Coefficients, backward_passes
from streamosel._methods.method import Problem
from streamosel._methods.sweeps.forward import doublings, legs, second_start
from streamosel._numerics.qr import EPS

# From this error on, two sweeps converge linearly, as the prediction assumes. Where the prediction
# is below the first figure, the measured distance must be below the second.
_CLOSE, _MEASURED_CLOSE = 0.1, 0.3
_CONVERGED_RATIO = 10.0  # a prediction within this factor of its least has stopped falling
# Without a doubt, modes that come close only after this share of the orbit, and so many steps more,
# are not waited for. That keeps the cost of crowded exponents to a fraction of a sweep.
_AWAITED_SHARE, _AWAITED_STEPS = 1 / 8, 64
_FREE_SHARE = 1 / 32  # a second sweep over so small a part of the orbit costs next to nothing
# Up to the first of these multiples of the prediction, it is scaled, and beyond that it is given
# up. Chance does not explain the second, which puts the run in doubt.
_SURPRISE, _ALARM = 100.0, 1000.0
# The distance holds the errors of two sweeps, so that half the margin serves for one of them.
_MEASURED_MARGIN = MARGIN / 2
_ROUNDING_DISTANCE = 1e-12  # a smaller one is rounding error, which has no heavy tail or margin
_ORDINARY_ROUNDING = 3e-14  # merged sweeps that are this close show that nothing magnifies it
_STEEP_LEAN = 100.0  # beyond this, the rounding of one projection would pass for a distance


class Correction(NamedTuple):
    scale: np.ndarray  # of each mode's predicted error from the past
    second: Coefficients | None  # the second sweep's vectors, where they are the better evidence


class _Plan(NamedTuple):
    """What the prediction expects, by stop and mode, and how much of that must be confirmed."""

    stops: list[int]
    predicted: np.ndarray
    magnified: bool  # whether rounding errors seem to be
    in_doubt: bool  # if so, or if the first sweep began with a burst of growth

    @property
    def close(self) -> np.ndarray:
        return self.predicted < _CLOSE

    @property
    def converged(self) -> np.ndarray:
        return self.predicted < np.maximum(_CONVERGED_RATIO * self.predicted.min(axis=0), SETTLED)

    @property
    def awaited(self) -> np.ndarray:
        """The modes for which the sweep goes on."""
        affordable = np.searchsorted(self.stops, _AWAITED_SHARE * self.stops[-1] + _AWAITED_STEPS)
        return np.asarray(self.close[: None if self.in_doubt else affordable].any(axis=0))


class _Comparison(NamedTuple):
    """Of the two sweeps at one stop."""

    C: np.ndarray  # our vectors in the second sweep's basis
    ratios: np.ndarray  # of each mode's measured error to its predicted one
    agrees: bool  # with the prediction


def check_prediction(problem: Problem, prediction: Prediction) -> Correction:
    plan = _plan(problem, prediction)
    # A start cannot be far off among vectors that are always nearly orthogonal.
    is_safe = prediction.typical.obliqueness < NEARLY_ORTHOGONAL and not plan.in_doubt
    if is_safe or not plan.awaited.any():
        return Correction(np.ones(problem.k), None)

    start = second_start(problem.run, problem.Q(problem.run.length), problem.forward.excess)
    segments, comparisons = _sweep(problem, prediction.found, plan, start)
    last, worst = comparisons[-1], np.max([each.ratios for each in comparisons], axis=0)
    if last.agrees and worst.max() <= _SURPRISE:
        return Correction(np.maximum(worst, 1), None)
    second = _second_vectors(problem, start, segments, last.C)
    return Correction(np.clip(last.ratios, 1, _SURPRISE), second)


def _plan(problem: Problem, prediction: Prediction) -> _Plan:
    k, stops = problem.k, doublings(problem.run.length)
    predicted = worst_in_group(prediction.past.at(stops), problem.repeated_groups[:k]) + 2 * EPS
    magnified = prediction.typical.magnification[:k].max() > MAGNIFIED
    return _Plan(stops, predicted, magnified, magnified or problem.forward.excess > BURST_NATS)


def _sweep(
    problem: Problem, found: Coefficients, plan: _Plan, Q: np.ndarray
) -> tuple[list[range], list[_Comparison]]:
    """The segments that it swept, and a comparison at each stop where some mode should be close."""
    run, swept, comparisons = problem.run, [], []
    stops = [n for i, n in enumerate(plan.stops) if plan.close[i].any() or n == run.length]
    for stop, leg in legs(run.segments(problem.k, plan.stops), stops):
        Q = run.fold(lambda Q, steps: qr_across(run, Q, steps)[0], Q, leg, "Checking")
        swept += leg
        i = plan.stops.index(stop)
        C, distance = run.once(partial(_measure, problem, found, Q, stop))
        comparisons.append(_compare(plan, i, C, distance))
        if _is_enough(plan, i, comparisons):
            break
    return swept, comparisons


def _measure(
    problem: Problem, found: Coefficients, Q: np.ndarray, step: int
) -> tuple[np.ndarray, np.ndarray]:
    """Our vectors in the second sweep's basis Q, and the errors that their distance from it means.

    Vector j should lie in the span of the columns of Q up to the end of its group.
    """
    k, groups = problem.k, problem.repeated_groups[: problem.k]
    ours, within = found.C(np.array([step])), np.arange(k) < group_ends(groups)[:, None]
    V, leans = ours[0, :k, :k] @ problem.Q(step).T, lean(ours, found.groups)[0, :k]
    C = V @ Q * within
    V -= C @ Q.T
    if leans.max() > _STEEP_LEAN:
        V -= (V @ Q * within) @ Q.T
    return C, worst_in_group(leans * np.sqrt(np.einsum("ji,ji->j", V, V)), groups)


def _compare(plan: _Plan, i: int, C: np.ndarray, distance: np.ndarray) -> _Comparison:
    margins = np.where(distance > _ROUNDING_DISTANCE, _MEASURED_MARGIN, 1)
    ratios, close = margins * distance / plan.predicted[i], plan.close[i]
    agrees = ratios.max() <= _SURPRISE and (distance[close] < _MEASURED_CLOSE).all()
    if plan.magnified:
        # The prediction has assumed that the magnification is only an effect of odd units.
        agrees &= (distance[close & plan.converged[i]] < _ORDINARY_ROUNDING).all()
    return _Comparison(C, ratios, bool(agrees))


def _is_enough(plan: _Plan, i: int, comparisons: list[_Comparison]) -> bool:
    """Whether the sweep may end at stop i."""
    if not comparisons[-1].agrees:
        return False
    next_leg_is_free = 2 * plan.stops[i] <= _FREE_SHARE * plan.stops[-1]
    if next_leg_is_free and not plan.converged[i].all():
        return False
    in_doubt = plan.in_doubt or any(each.ratios.max() > _ALARM for each in comparisons)
    goal = plan.converged if in_doubt else plan.close
    return bool(goal[: i + 1, plan.awaited].any(axis=0).all())


def _second_vectors(
    problem: Problem, start: np.ndarray, segments: list[range], C: np.ndarray
) -> Coefficients:
    """Sweep the segments again, now keeping R, and carry C back from their end."""
    run, k, groups = problem.run, problem.k, problem.repeated_groups[: problem.k]
    sweep = FullSweep(run, segments, k, problem.steps[problem.steps <= segments[-1].stop])
    run.fold(sweep.advance, start, segments, "Checking")
    # It ends on our vectors as nearly as it can, mixed within groups so that C is triangular.
    C = np.tril(np.linalg.pinv(C * (groups[:, None] == groups), 0) @ C)
    C /= np.linalg.norm(C, axis=1, keepdims=True).clip(np.finfo(float).tiny)
    return backward_passes(sweep, [groups], C)[0]
