"""How wrong Ginelli's vectors are, and the spaces of their groups.

The true vectors solve the same recurrences as ours, from another start and another end. So we
follow a change of start and of end along the orbit, with the rounding errors, through the R factors
alone. That is cheap, but must assume how far off the start and the end are. Both are checked:

- The true end looks like our coefficients in the middle of the orbit.
- The true start looks like our last Q. A second sweep starts from that, until it is as close to the
  first as was predicted. If it never is, it runs to the end, and its distance is the estimate.
  It is spared where the run shows a nearly normal cocycle in ordinary units.
"""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamosel._engine.checkpoints.tables import Table
from streamosel._engine.execution.schedule import Chain
from streamosel._engine.sweeps.sweep import FullSweep
from streamosel._engine.walks import qr_across
from streamosel._methods.estimates.growth import BURST_NATS
from streamosel._methods.ginelli import Coefficients, backward_passes
from streamosel._methods.method import Problem
from streamosel._methods.sweeps.forward import doublings, legs, second_start
from streamosel._numerics.buffers import recycled
from streamosel._numerics.qr import EPS

# The multiples of other modes at the two ends are ratios of random numbers, with heavy tails.
_MARGIN = 15.0
_ROUNDING = 5 * EPS
_CLOSE = 0.1  # an error from which two sweeps converge as predicted
_SURPRISE = 100.0  # times the prediction; beyond that it is given up, and not just scaled
# Rounding that seems to be magnified more than this may only be in odd units, so it is measured.
_MAGNIFIED = 1000.0
_SPARE_SHARE = 32  # a second sweep over so small a part of the orbit costs next to nothing
_SETTLED = 1e-13  # an error that is left by rounding, and not by the start
_SAMPLES, _OFTEN = 31, 0.8


class _Typical(NamedTuple):
    """What the coefficients are like away from the ends."""

    multiples: np.ndarray  # of column i in vector j
    widest: np.ndarray  # squared sine between vectors i and j
    growth: np.ndarray
    magnification: np.ndarray  # of a rounding error
    height: np.ndarray  # how far a vector stands out of the span of the faster ones

    @property
    def obliqueness(self) -> float:
        return np.tril(self.multiples, -1).max()


class _Prediction(NamedTuple):
    found: Coefficients
    typical: _Typical
    past: Table[np.ndarray]
    future: Table[np.ndarray]

    def at(self, steps: np.ndarray, scale: np.ndarray) -> np.ndarray:
        errors = np.hypot(scale * self.past.at(steps), self.future.at(steps))
        return _worst(errors, self.found.first[: self.found.k]) + 2 * EPS


@dataclass(frozen=True)
class Errors:
    plain: _Prediction
    grouped: _Prediction | None  # if some modes are unresolved
    scale: np.ndarray  # by which the second sweep corrects the errors from the past
    second: Coefficients | None  # where it is the better evidence

    @classmethod
    def of(cls, problem: Problem, found: list[Coefficients]) -> "Errors":
        own, *spaces = _predict(problem, found)
        return cls(own, next(iter(spaces), None), *_second_sweep(problem, own))

    def at(self, steps: np.ndarray, V: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Estimated sines for Ginelli's vectors V, and for their groups' spaces."""
        k, predictions = V.shape[1], [self.plain, *filter(None, [self.grouped])]
        errors = [prediction.at(steps, self.scale) for prediction in predictions]
        if self.grouped:
            # Nearly parallel vectors span their space less well than they are known.
            narrow, wide = (p.found.C(steps).diagonal(0, 1, 2)[:, :k] for p in predictions)
            lost = _ROUNDING * wide / np.maximum(narrow, 1e-100)
            errors[1] += _worst(lost, self.grouped.found.first[:k])
        if self.second and (n := steps.searchsorted(self.second.sweep.segments[-1].stop, "right")):
            W = self.second(steps[:n]).vectors
            for sines, p in zip(errors, predictions, strict=True):
                sines[:n] = np.maximum(sines[:n], _MARGIN * distances(W, V[:n], p.found.first[:k]))
        return errors[0], errors[-1]

    def of_basis(
        self, steps: np.ndarray, Q: np.ndarray, groupings: tuple[np.ndarray, ...]
    ) -> np.ndarray:
        """Estimated sines for the sweep's vectors Q, with each way to group them on a last axis."""
        k = Q.shape[1]
        # A vector that hardly stands out of the span of the faster ones turns that span by more.
        height = np.maximum(abs(self.plain.found.C(steps).diagonal(0, 1, 2)[:, :k]), 1e-50)
        past = self.scale * self.plain.past.at(steps)
        spans = np.maximum(past, 3 * (past - _SETTLED) / height)
        sines = np.empty((len(steps), k, len(groupings)))
        for i, first in enumerate(groupings):
            # A group is known as well as the spans that end before it and with it.
            last = np.searchsorted(first, first, "right") - 1
            sines[..., i] = np.maximum(spans[:, last], spans[:, first - 1] * (first > 0))
        if self.second and (n := steps.searchsorted(self.second.sweep.segments[-1].stop, "right")):
            W = self.second.sweep.Q(steps[:n], k).mT
            apart = np.stack([distances(W, Q[:n], first) for first in groupings], axis=2)
            sines[:n] = np.maximum(sines[:n], _MARGIN * apart)
        return np.fmin(sines + 4 * EPS, 1)


def distances(V: np.ndarray, W: np.ndarray, first: np.ndarray) -> np.ndarray:
    """The sine of the angle between two sets of unit vectors, or between their groups' spaces."""
    sines = np.empty(V.shape[:2])
    for start, stop in pairwise([*np.unique(first), len(first)]):
        X, Y = (U[:, start:stop].transpose(0, 2, 1) for U in (V, W))
        if stop - start > 1:
            X, Y = (np.linalg.qr(np.nan_to_num(U)).Q for U in (X, Y))
        outside = X - Y @ (Y.transpose(0, 2, 1) @ X)
        sines[:, start:stop] = np.sqrt(np.einsum("nij,nij->n", outside, outside))[:, None]
    return sines


def _worst(errors: np.ndarray, first: np.ndarray) -> np.ndarray:
    starts, group = np.unique(first, return_inverse=True)
    if len(starts) == len(first):
        return errors
    return np.maximum.reduceat(errors, starts, axis=-1)[..., group]


def _after(first: np.ndarray) -> np.ndarray:
    """The first column after each group, or else the last."""
    return np.minimum(np.searchsorted(first, first, "right"), len(first) - 1)


def _lean(C: np.ndarray, first: np.ndarray) -> np.ndarray:
    """A vector's error over the part of it that lies outside the span of Q up to that vector."""
    after = _after(first)
    outside = C[:, after] - C * (C[:, after] * C).sum(axis=2, keepdims=True)
    height = np.maximum(C.diagonal(0, 1, 2)[:, after], 1e-50)
    return np.maximum(np.linalg.norm(outside, axis=2) / height, 1)


def _typical(found: Coefficients) -> _Typical:
    length, table = found.sweep.run.length, found.table
    steps = np.unique(np.linspace(0.2 * length, 0.8 * length, _SAMPLES).astype(int))
    samples = [[part[steps[at] - s.start] for part in table[s]] for s, at in table.split(steps)]
    C, growth = map(np.concatenate, zip(*samples, strict=True))
    diagonal = np.maximum(C.diagonal(0, 1, 2), 1e-50)
    sines = np.stack([((c[:, None] - (c @ c.T)[:, :, None] * c) ** 2).sum(axis=2) for c in C])
    growth = np.maximum(growth[:, 0], 1e-50)
    return _Typical(
        np.quantile(abs(C) / diagonal[:, :, None], _OFTEN, axis=0),
        sines.max(axis=0),
        np.median(growth, axis=0),
        np.median(_lean(C, found.first) / growth, axis=0),
        np.quantile(diagonal, _OFTEN, axis=0),
    )


def _predict(problem: Problem, found: list[Coefficients]) -> list[_Prediction]:
    run = problem.run.here()
    pairs = [(each, run.once(partial(_typical, each))) for each in found]
    chains = [chain for pair in pairs for chain in _passes(problem, *pair)]
    tables = (table for _, table in run.scans(chains))
    return [_Prediction(*pair, next(tables), next(tables)) for pair in pairs]


def _passes(problem: Problem, found: Coefficients, typical: _Typical) -> tuple[Chain, Chain]:
    """Those that follow the errors from the past, and from the future."""
    forward, first, table = problem.forward, found.first, found.table
    groups = problem.groups[: len(first)]
    unresolved = groups[:, None] == groups
    widest = np.where(unresolved, 1.0, typical.widest)
    relief = np.where(typical.magnification > _MAGNIFIED, 3 / typical.magnification, 1)
    inexact = _ROUNDING + _MARGIN * forward.sensitivity.relative_error
    # That is scaled down where odd units may explain its effect, but never below what was measured.
    measured = _MARGIN * forward.sensitivity.growth_errors[: len(first)] * typical.growth
    noise_ahead = np.maximum(inexact * relief, measured)
    noise_back = np.maximum(inexact * np.minimum(30 * typical.growth, 1), measured)

    def from_future(E: np.ndarray, segment: range) -> tuple[np.ndarray, np.ndarray]:
        E, errors = E.copy(), recycled(len(segment) + 1, found.k)
        problem.run.backend.errors_from_future(
            *table[segment], first, noise_back, widest, E, errors
        )
        return E, errors

    def from_past(E: np.ndarray, segment: range) -> tuple[np.ndarray, np.ndarray]:
        E = E + (_MARGIN * found.sweep.seams.misses.get(segment.start, 0)) ** 2
        errors = recycled(len(segment) + 1, found.k)
        problem.run.backend.errors_from_past(*table[segment], first, noise_ahead, E, errors)
        return E, errors

    own = found.C(np.array([0]))[0].diagonal()
    # Where vectors always lie close together, so do our start and the true one.
    start = np.minimum(own[:, None], np.where(unresolved, 1, 2 * np.maximum(own, typical.height)))
    # The true start has none of the head start that ours had.
    ahead = np.exp(forward.head_starts[_after(first) - 1].clip(max=200))
    start = np.maximum(start, np.outer(ahead, typical.height))
    # Nor has it a heavy tail where the vectors are always nearly orthogonal.
    start *= np.clip(10 * typical.obliqueness, 0.3, 1)
    end = np.maximum(typical.multiples, np.where(unresolved, 1.0, 0.05))
    return (
        Chain(from_past, lambda: (_MARGIN * start) ** 2, table.segments),
        Chain(from_future, lambda: (_MARGIN * end) ** 2, table.segments[::-1]),
    )


def _second_sweep(problem: Problem, own: _Prediction) -> tuple[np.ndarray, Coefficients | None]:
    run, k, first, found, typical = problem.run, problem.k, problem.first, own.found, own.typical
    stops, excess = doublings(run.length), problem.forward.excess
    predicted = _worst(own.past.at(stops), first) + 2 * EPS
    close = predicted < _CLOSE
    magnified = typical.magnification[:k].max() > _MAGNIFIED
    doubtful = magnified or excess > BURST_NATS
    # Without a doubt, modes that converge late are not worth a sweep of their own.
    awaited = close[: None if doubtful else np.searchsorted(stops, run.length / 8 + 64)].any(axis=0)
    # A start cannot be far off among vectors that are always nearly orthogonal.
    if not awaited.any() or (typical.obliqueness < _CLOSE and not doubtful):
        return np.ones(k), None
    converged = predicted < np.maximum(10 * predicted.min(axis=0), 1e-13)
    Q = start = second_start(run, problem.Q(run.length), excess)
    segments, ratios = run.segments(k, stops), []
    within = np.arange(k) < np.searchsorted(first, first, "right")[:, None]

    def compare(Q: np.ndarray, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Our vectors in the second sweep's basis, and their distance from it."""
        ours = found.C(np.array([stop]))
        V, lean = ours[0, :k, :k] @ problem.Q(stop).T, _lean(ours, found.first)[0, :k]
        C = V @ Q * within
        V -= C @ Q.T
        if lean.max() > 100:  # or the rounding of this very line would be magnified
            V -= (V @ Q * within) @ Q.T
        return C, _worst(lean * np.sqrt(np.einsum("ji,ji->j", V, V)), first)

    checks = [i for i, stop in enumerate(stops) if close[i].any() or stop == run.length]
    for i, (stop, leg) in zip(checks, legs(segments, [stops[i] for i in checks]), strict=True):
        Q = run.fold(lambda Q, steps: qr_across(run, Q, steps)[0], Q, leg, "Checking")
        C, distance = run.once(partial(compare, Q, stop))
        # Rounding errors have no heavy tails, and need no margin.
        ratios.append(np.where(distance > 1e-12, _MARGIN / 2, 1) * distance / predicted[i])
        spare = 2 * stop * _SPARE_SHARE <= run.length and not converged[i].all()
        agree = ratios[-1].max() <= _SURPRISE and (distance[close[i]] < 3 * _CLOSE).all()
        agree &= not magnified or (distance[converged[i] & close[i]] < 3e-14).all()
        doubtful |= ratios[-1].max() > 10 * _SURPRISE
        enough = (converged if doubtful else close)[: i + 1].any(axis=0) | ~awaited
        if enough.all() and agree and not spare:
            break
    if np.max(ratios) <= _SURPRISE and agree:
        return np.maximum(np.max(ratios, axis=0), 1), None

    segments = [segment for segment in segments if segment.stop <= stop]
    sweep = FullSweep(run, segments, k, problem.steps[problem.steps <= stop])
    run.fold(sweep.advance, start, segments, "Checking")
    # It ends on our vectors as nearly as it can, mixed within groups so that C is triangular.
    C = np.tril(np.linalg.pinv(C * (first[:, None] == first), 0) @ C)
    C /= np.linalg.norm(C, axis=1, keepdims=True).clip(1e-300)
    return np.clip(ratios[-1], 1, _SURPRISE), backward_passes(sweep, [first], C)[0]
