"""Oseledets vectors from dichotomy projectors.

Vector j is unstable at a shift just below its exponent, and stable at one just above.
`dichotomy` projects a random vector with the one and then with the other (algorithm 3.2 of
Froyland et al.). `dichotomy-intersect` projects j random vectors, and finds the direction in their
span that grows least (algorithm 3.1).

The second solution is the vector's own future, with faster modes kept out, so one pair of solves
serves a stretch of steps. Each solve takes in only the matrices that can affect it in float64.
"""

import numbers
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import numpy as np

from streamosel._engine.run import Run
from streamosel._engine.sweeps.sweep import FullSweep
from streamosel._engine.walks import push
from streamosel._errors import InputError, real_number, whole_number
from streamosel._methods.dichotomy.least_norm import (
    HORIZON_NATS,
    Response,
    Solver,
    reach,
    respond,
    solve_segments,
)
from streamosel._methods.dichotomy.sacker_sell import Intervals, check_shift, steklov
from streamosel._methods.method import Finder, Found, Method, Problem, Window
from streamosel._methods.sweeps.start import SHORT
from streamosel._numerics.qr import orthonormal

_WIDEST_GAP = 10.0  # per step; stands in where there is no neighbour
_FADING_NATS = 4.6  # the solution serves until it has lost two digits


class Dichotomy(Method):
    name = "dichotomy"
    outputs: ClassVar[dict[str, str]] = {"iterations": "int64", "residual": "float64"}
    needs_every_Q = True
    intersects = False

    def __init__(
        self,
        k: int,
        window: Window,
        *,
        shifts: Any = None,
        preconditioner: Any = None,
        tol: Any = None,
        max_iterations: Any = None,
    ) -> None:
        super().__init__(k, window)
        self.solver = Solver.of(preconditioner, tol, max_iterations)
        self.shifts: dict[int, tuple[float, float]] = {}  # by mode, from 0
        by_mode = {} if shifts is None else shifts if isinstance(shifts, dict) else {k: shifts}
        for mode, pair in by_mode.items():
            is_pair = isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2
            if not (
                is_pair and all(isinstance(x, numbers.Real) for x in pair) and pair[0] < pair[1]
            ):
                raise InputError(
                    "shifts must be (lower, upper), for mode k, or {mode: (lower, upper)}; "
                    f"not {shifts!r}."
                )
            lower, upper = (real_number("A shift", value) for value in pair)
            self.shifts[whole_number("A mode in shifts", mode, 1, k) - 1] = (lower, upper)

    def solve(self, problem: Problem) -> Finder:
        run, k, intervals = problem.run, problem.k, steklov(problem.forward)
        # No matrix leads to step 0, so no source can arrive there.
        wanted = problem.steps[problem.steps > 0]
        modes = [_Mode(self, problem, intervals, j, wanted) for j in range(k)]
        with run.scheduler.progress.phase("Dichotomy", len(wanted) * k) as count:
            for mode in modes:
                for stretch in mode.stretches():
                    mode.solve(stretch)
                    count(len(stretch))

        def find(steps: np.ndarray) -> Found:
            V, (iterations, residual) = (
                np.empty((len(steps), k, run.dim)),
                np.zeros((2, len(steps), k)),
            )
            if not (later := steps > 0)[0]:
                V[0] = problem.sweep.Q([0], k)[0].T
            at = wanted.searchsorted(steps[later])
            for j, mode in enumerate(modes if len(at) else ()):
                solves = _Solve(*np.array(mode.solves).T)
                which = solves.first.searchsorted(at, "right") - 1
                V[later, j] = mode.vectors.at(at) * solves.sign[which, None]
                iterations[later, j], residual[later, j] = (
                    solves.iterations[which],
                    solves.residual[which],
                )
            return Found(V, (iterations, residual))

        return find


class DichotomyIntersect(Dichotomy):
    name = "dichotomy-intersect"
    intersects = True


class _Solve(NamedTuple):
    first: Any  # of the wanted steps that it serves
    sign: Any
    iterations: Any
    residual: Any


class _Mode:
    """Vector j at the wanted `steps`. Stretches and batches are ranges of positions among those."""

    def __init__(
        self, method: Dichotomy, problem: Problem, intervals: Intervals, j: int, steps: np.ndarray
    ) -> None:
        self.method, self.sweep, self.j, self.steps = method, problem.sweep, j, steps
        self.run = run = problem.run
        self.vectors = run.table([])
        self.solves: list[_Solve] = []

        rates = np.r_[np.inf, np.sort(problem.forward.growth.rates)[::-1], -np.inf]
        faster, rate, slower = rates[j : j + 3]
        above, below = min(faster - rate, _WIDEST_GAP), min(rate - slower, _WIDEST_GAP)
        lower, upper = rule = (rate - below / 10, rate + above / 10)
        if given := method.shifts.get(j):
            lower, upper = given[0] * run.dt, given[1] * run.dt
        shifts = (lower, upper)[: j + 1]
        doubts = [check_shift(problem.forward, intervals, x, given is not None) for x in shifts]
        # Where our own shift has no gap to lie in, there is no better one to suggest.
        hopeless = any(doubts) and not given
        self.suggest = None if hopeless else partial(intervals.suggestion, dt=run.dt)
        if given and run.length >= SHORT and not slower < lower < rate < upper < faster:
            raise InputError(
                f"The shifts {given[0]:g} and {given[1]:g} must enclose the exponent of mode "
                f"{j + 1}, {rate / run.dt:.6g}, and no other. Try {rule[0] / run.dt:.6g} and "
                f"{rule[1] / run.dt:.6g}."
            )
        self.lower, self.upper = lower, upper
        self.horizon = reach(min(above, below), HORIZON_NATS, run.length) + 4
        self.served = reach(upper - rate, _FADING_NATS, run.length) if j else run.length

    def stretches(self) -> Iterator[range]:
        start = 0
        while start < len(self.steps):
            stop = int(self.steps.searchsorted(self.steps[start] + self.served, "right"))
            yield range(start, stop)
            start = stop

    def solve(self, stretch: range) -> None:
        run, j, steps = self.run, self.j, self.steps[stretch]
        end = int(steps[-1] if j else steps[0]) + self.horizon
        near = range(max(int(steps[0]) - self.horizon, 0), min(end, run.length))
        # The batches are the segments of the second solution, whichever way that is found.
        segments = solve_segments(run.part(near), int(steps[0]) - near.start, j + 1)
        cuts = [near.start + s.start for s in segments] if j else [s.start for s in run.segments(2)]
        ends = stretch.start + np.union1d(steps.searchsorted(cuts), [0, len(steps)])
        batches = [range(*pair) for pair in pairwise(ends.tolist())]
        self.vectors.segments.extend(batches)

        def solve() -> _Solve:
            responses = self._project(near, batches)
            # Signs follow the forward basis, which the cocycle carries with positive factors.
            along = self.vectors[batches[-1]][-1] @ self.sweep.Q(steps[-1:], j + 1)[0, :, j]
            iterations = sum(r.iterations for r in responses)
            residual = max(r.residual for r in responses)
            return _Solve(stretch.start, np.copysign(1, along), iterations, residual)

        self.solves.append(run.once(solve))

    def _project(self, near: range, batches: list[range]) -> list[Response]:
        j, method, anchor = self.j, self.method, int(self.steps[batches[0].start])
        part, step, (Q,) = (
            self.run.part(near),
            anchor - near.start,
            self.sweep.Q([near.start], j + 1),
        )
        r = part.random(10 + j, part.dim, j + 1 if method.intersects else 1)
        lower = respond(part, step, r, self.lower, Q, method.solver, self.suggest)
        unstable = push(part, lower.at(step - 1).T, range(step - 1, step))[0][0].T
        if j == 0:
            self._push(unstable.T, anchor, batches)
        elif method.intersects:
            self._intersect(self.run.part(range(anchor, near.stop)), unstable, anchor, batches)
        else:
            upper = respond(part, step, unstable, self.upper, Q[:, :j], method.solver, self.suggest)

            def keep(batch: range) -> None:
                steps = self.steps[batch] - near.start
                segment = next(s for s in upper.w.segments[::-1] if s.start <= steps[0])
                self._keep(batch, upper.w[segment, steps - segment.start][:, :, 0])

            part.each(keep, batches)
            return [lower, upper]
        return [lower]

    def _keep(self, batch: range, V: np.ndarray) -> None:
        self.vectors[batch] = V / np.linalg.norm(V, axis=1, keepdims=True)

    def _push(self, V: np.ndarray, anchor: int, batches: list[range]) -> None:
        """The top vector has nothing faster to keep out."""

        def step(V: np.ndarray, batch: range) -> np.ndarray:
            steps, before = self.steps[batch], max(self.steps[batch.start - 1], anchor)
            V = push(self.run, V, range(before if batch.start else anchor, steps[0]))[0][0]
            pushed = push(self.run, V, range(steps[0], steps[-1]), every=True)[0]
            self._keep(batch, pushed[steps - steps[0], 0])
            return pushed[-1].copy()

        self.run.fold(step, V, batches)

    def _intersect(self, run: Run, X: np.ndarray, anchor: int, batches: list[range]) -> None:
        """Within the span of X the problem is small enough to solve directly, from its R."""
        width, Q = self.j + 1, orthonormal(X)
        if not run.length:
            return self._keep(batches[0], Q.T[-1:])
        served = self.steps[batches[0].start : batches[-1].stop] - anchor
        sweep = FullSweep(run, run.segments(width), width, served)

        def backward(S: np.ndarray, segment: range) -> tuple[np.ndarray, np.ndarray]:
            S, c = S.copy(), np.empty((len(segment) + 1, width))
            run.backend.least_growing(sweep.R[segment] * np.exp(-self.upper), S, c)
            return S, c

        def keep(batch: range) -> None:
            steps = self.steps[batch] - anchor
            self._keep(batch, np.einsum("nij,nj->ni", sweep.Q(steps, width), c.at(steps)))

        run.fold(sweep.advance, Q, sweep.segments)
        _, c = run.here().scan(backward, np.eye(width), sweep.segments[::-1])
        run.each(keep, batches)
