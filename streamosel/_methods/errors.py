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

from streamosel._engine.run import Run, given
from streamosel._engine.sweeps import Sweep
from streamosel._engine.workspace import Record
from streamosel._kernels.buffers import recycled
from streamosel._kernels.coefficients import errors_from_future, errors_from_past
from streamosel._kernels.qr import EPS
from streamosel._methods.forward import Forward, doublings, second_start
from streamosel._methods.ginelli import Ginelli, ginelli
from streamosel._methods.problem import Problem
from streamosel._methods.singular import carry

# The multiples of other modes at the two ends are ratios of random numbers, with heavy tails.
_MARGIN = 15.0
_ROUNDING = 5 * EPS
_CLOSE = 0.1  # an error from which two sweeps converge as predicted
_SURPRISE = 100.0  # times the prediction; beyond that it is given up, and not just scaled
# Rounding that seems to be magnified more than this may only be in odd units, so it is measured.
_MAGNIFIED = 1000.0
_SPARE_SHARE = 32  # a second sweep over so small a part of the orbit costs next to nothing
_BURST_NATS = 3.0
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


@dataclass(frozen=True)
class Errors:
    plain: Ginelli
    grouped: Ginelli  # the same, unless some modes are unresolved
    scale: np.ndarray  # by which the second sweep corrects the errors from the past
    second: Ginelli | None  # where it is the better evidence

    @classmethod
    def of(cls, run: Run, problem: Problem, plain: Ginelli, grouped: Ginelli) -> "Errors":
        forward, groups = problem.forward, problem.groups[: len(plain.first)]
        typical = _predict(run, forward, plain, groups)
        if grouped is not plain:
            _predict(run, forward, grouped, groups)
        return cls(plain, grouped, *_second_sweep(run, problem, plain, typical))

    def at(self, run: Run, steps: np.ndarray, V: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Estimated sines for the vectors V, which are `plain`'s, and for their groups' spaces."""
        k = self.plain.k
        same, first = self.plain.first[:k], self.grouped.first[:k]
        own = spaces = self._predicted(run, self.plain, steps)
        if self.grouped is not self.plain:
            spaces = self._predicted(run, self.grouped, steps)
            # Nearly parallel vectors span their space less well than they are known.
            wide, narrow = (
                g.coefficients(run, steps).diagonal(0, 1, 2) for g in (self.grouped, self.plain)
            )
            spaces += _worst(_ROUNDING * wide / np.maximum(narrow, 1e-100), first)
        if self.second and (n := steps.searchsorted(self.second.sweep.segments[-1].stop, "right")):
            W = self.second.vectors(run, steps[:n])
            own[:n] = np.maximum(own[:n], _MARGIN * distances(W, V[:n], same))
            if spaces is not own:
                spaces[:n] = np.maximum(spaces[:n], _MARGIN * distances(W, V[:n], first))
        return np.fmin(own, 1), np.fmin(spaces, 1)

    def _predicted(self, run: Run, found: Ginelli, steps: np.ndarray) -> np.ndarray:
        past, future = (
            found.sweep.rows(run, f"{found.name}-{w}", steps) for w in ("past", "future")
        )
        return _worst(np.hypot(self.scale * past, future), found.first[: found.k]) + 2 * EPS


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


def _typical(run: Run, found: Ginelli) -> _Typical:
    length = found.sweep.segments[-1].stop
    steps = np.unique(np.linspace(0.2 * length, 0.8 * length, _SAMPLES).astype(int))
    samples = [
        [part[steps[at] - segment.start] for part in run.load(found.name, segment.start)]
        for segment, at in found.sweep.split(steps)
    ]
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


def _predict(run: Run, forward: Forward, found: Ginelli, groups: np.ndarray) -> _Typical:
    """Record the errors from the past and from the future."""
    name, first, segments = found.name, found.first, found.sweep.segments
    typical = _Typical(*run.remember(f"{name}-typical", lambda _: _typical(run, found)))
    unresolved = groups[:, None] == groups
    widest = np.where(unresolved, 1.0, typical.widest)
    relief = np.where(typical.magnification > _MAGNIFIED, 3 / typical.magnification, 1)
    forward_noise = _ROUNDING * relief
    backward_noise = _ROUNDING * np.minimum(30 * typical.growth, 1)

    def from_future(run: Run, segment: range, state: Record) -> Record:
        C, growth = run.load(name, segment.start)
        E, errors = state[0].copy(), recycled(len(C), found.k)
        errors_from_future(C, growth, first, backward_noise, widest, E, errors)
        run.save(f"{name}-future", segment.start, errors)
        return (E,)

    def from_past(run: Run, segment: range, state: Record) -> Record:
        C, growth = run.load(name, segment.start)
        E = state[0] + (_MARGIN * forward.seams.misses.get(segment.start, 0)) ** 2
        errors = recycled(len(C), found.k)
        errors_from_past(C, growth, first, forward_noise, E, errors)
        run.save(f"{name}-past", segment.start, errors)
        return (E,)

    def start(run: Run) -> Record:
        own = run.load(name, 0)[0][0].diagonal()
        # Where vectors always lie close together, so do the start and the true one.
        room = np.where(unresolved, 1.0, 2 * np.maximum(own, typical.height))
        # Nor has the true start a heavy tail where they are always nearly orthogonal.
        oblique = np.clip(10 * typical.obliqueness, 0.3, 1)
        random = np.minimum(own[:, None], room)
        # The true start has none of the head start that ours had.
        ahead = np.exp(forward.head_starts[_after(first) - 1].clip(max=200))
        return ((_MARGIN * oblique * np.maximum(random, np.outer(ahead, typical.height))) ** 2,)

    end = (_MARGIN * np.maximum(typical.multiples, np.where(unresolved, 1.0, 0.05))) ** 2
    run.here().chain(f"{name}-from-future", from_future, lambda _: (end,), segments[::-1])
    run.here().chain(f"{name}-from-past", from_past, start, segments)
    return typical


def _first_again(run: Run, problem: Problem, k: int, stop: int) -> np.ndarray:
    head, start = run.part("", range(stop)), problem.start(run)[:, :k]
    return head.chain("again", carry, given(start), head.segments(k))[0]


def _second_sweep(
    run: Run, problem: Problem, found: Ginelli, typical: _Typical
) -> tuple[np.ndarray, Ginelli | None]:
    k, first, stops = found.k, found.first[: found.k], np.array(doublings(run.length))
    predicted = _worst(found.sweep.rows(run, f"{found.name}-past", stops), first) + 2 * EPS
    close = predicted < _CLOSE
    magnified = typical.magnification[:k].max() > _MAGNIFIED
    doubtful = magnified or problem.forward.excess > _BURST_NATS
    # A start cannot be far off among vectors that are always nearly orthogonal.
    if not close.any() or (typical.obliqueness < _CLOSE and not doubtful):
        return np.ones(k), None
    converged = predicted < np.maximum(10 * predicted.min(axis=0), 1e-13)
    start = second_start(run, problem.forward.end[:, :k], problem.forward.excess)
    segments, Q, ratios = run.segments(k, stops.tolist()), start, []
    within = np.arange(k) < np.searchsorted(first, first, "right")[:, None]

    def compare(run: Run, Q: np.ndarray, stop: int, work: Run) -> Record:
        at = np.array([stop])
        if stop in problem.unkept:
            V = found.coefficients(run, at)[0] @ _first_again(work, problem, k, stop).T
        else:
            (V,) = found.vectors(run, at)
        C, lean = V @ Q * within, _lean(found.sweep.rows(run, found.name, at), found.first)[0, :k]
        V -= C @ Q.T
        if lean.max() > 100:  # or the rounding of this very line would be magnified
            V -= (V @ Q * within) @ Q.T
        return C, _worst(lean * np.sqrt(np.einsum("ji,ji->j", V, V)), first)

    for i, (done, stop) in enumerate(pairwise([0, *stops.tolist()])):
        ahead = [segment for segment in segments if done <= segment.start < stop]
        (Q,) = run.chain(f"second-to-{stop}", carry, given(Q), ahead, "Checking")
        if close[i].any() or stop == run.length:
            C, distance = run.remember(f"second-at-{stop}", partial(compare, run, Q, stop))
            # Rounding errors have no heavy tails, and need no margin.
            ratios.append(np.where(distance > 1e-12, _MARGIN / 2, 1) * distance / predicted[i])
            spare = 2 * stop * _SPARE_SHARE <= run.length and not converged[i].all()
            agree = ratios[-1].max() <= _SURPRISE and (distance[close[i]] < 3 * _CLOSE).all()
            agree &= not magnified or (distance[converged[i] & close[i]] < 3e-14).all()
            doubtful |= ratios[-1].max() > 10 * _SURPRISE
            enough = (converged if doubtful else close)[: i + 1].any(axis=0) | ~close.any(axis=0)
            if enough.all() and agree and not spare:
                break
    if np.max(ratios) <= _SURPRISE and agree:
        return np.maximum(np.max(ratios, axis=0), 1), None

    segments = [segment for segment in segments if segment.stop <= stop]
    sweep = Sweep.serving("second", segments, k, problem.steps[problem.steps <= stop])
    run.chain("second-again", sweep.stage, lambda _: (start,), segments, "Checking")
    # It ends on our vectors as nearly as it can, mixed within groups so that C is triangular.
    C = np.tril(np.linalg.pinv(C * (first[:, None] == first), 0) @ C)
    C /= np.linalg.norm(C, axis=1, keepdims=True).clip(1e-300)
    return np.clip(ratios[-1], 1, _SURPRISE), ginelli(run, "second-C", sweep, first, C)
