"""Oseledets vectors as right singular vectors from the past, pushed forward.

Pushing magnifies any trace of a faster mode, so the basic method breaks down on long orbits. The
improved method projects those traces off on the way: vector j is orthogonal to the first j - 1
right singular vectors of the future, at every step.

Algorithms 2.1 and 2.2 of Froyland et al.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from streamosel._engine.walks import push
from streamosel._errors import InputError, whole_number
from streamosel._methods.method import Finder, Found, Method, Problem, Window
from streamosel._methods.sweeps.adjoint import adjoint_basis
from streamosel._methods.sweeps.forward import guarded
from streamosel._methods.sweeps.start import SHORT, is_short, start_basis

_PRECISION_NATS = 27.0  # four digits are left


class Svd(Method):
    name = "svd"
    projects = True

    def __init__(self, k: int, window: Window, *, horizon: Any = None, projections: Any = None):
        super().__init__(k, window)
        self.horizon = None if horizon is None else whole_number("horizon", horizon)
        if isinstance(projections, list | tuple | range | np.ndarray):
            projections = tuple(
                sorted({whole_number("Each projection", n, 0) for n in projections})
            )
        elif projections is not None:
            projections = whole_number("projections", projections)
        self.projections = projections
        if window is None and self._is_explicit:
            raise InputError(
                "horizon and a list of projections lie within a window. Give window=N too."
            )

    @property
    def _is_explicit(self) -> bool:
        return bool(self.horizon) or isinstance(self.projections, tuple)

    def solve(self, problem: Problem) -> Finder:
        run, k, last = problem.run, problem.k, int(problem.steps[-1])
        groups = problem.repeated_groups[:k]
        if self._is_explicit or (self.projects and self.window and max(self.window) <= SHORT):
            return self._with_own_horizons(problem)
        converge = is_short(run.length // 2, run.dim) if self.window else run.length <= SHORT
        start = np.array([0])
        U = adjoint_basis(
            run, k, None if self.projects else start, run.length if converge else None
        )

        def across(V: np.ndarray, steps: range) -> np.ndarray:
            if not (self.projects and steps):
                return push(run, V, steps, every=True)[0]
            after = np.arange(steps.start + 1, steps.stop + 1)
            # Within a group the adjoint vectors are in no order, so only faster groups are removed.
            counts = np.outer((last - after) % (self.projections or 1) == 0, groups)
            return push(run, V, steps, True, groups, (np.ascontiguousarray(U(after)), counts))[0]

        def step(V: np.ndarray, segment: range) -> tuple[np.ndarray, Any]:
            kept = V if segment.start in problem.sweep.wanted else None
            return across(V, segment)[-1].copy() if segment.stop <= last else V, kept

        def find(steps: np.ndarray) -> Found:
            V = np.empty((len(steps), k, run.dim))
            for segment, at in starts.split(steps):
                pushed = across(starts[segment], range(segment.start, steps[at][-1]))
                V[at] = pushed[steps[at] - segment.start]
            return Found(V)

        segments = [segment for segment in problem.sweep.segments if segment.start <= last]
        _, starts = run.scan(step, U(start)[0].T, segments, "Pushing")
        return find

    def _with_own_horizons(self, problem: Problem) -> Finder:
        """Each projection uses converged singular vectors of the M matrices after it."""
        run, k, step, before = problem.run, problem.k, int(problem.steps[0]), self.projections
        horizon = self.horizon or max(self.window or ())
        if not isinstance(before, tuple):
            before = range(0, step, before or 5) if self.projects else ()
        projections = {step - n for n in before if n < step and step - n < run.length}

        def singular_vectors(time: int) -> np.ndarray:
            future = run.part(range(time, run.length))
            return start_basis(future, k, guarded(k, run.dim), horizon)[:, :k]

        V = singular_vectors(0).T
        for a, b in pairwise(sorted({0, step, *projections})):
            V = push(run, V, range(a, b))[0][0]
            if b in projections and k > 1:
                U = singular_vectors(b)
                for _ in range(2):
                    V = V - np.tril(V @ U, -1) @ U.T
                V /= np.linalg.norm(V, axis=1, keepdims=True)
        return lambda _: Found(V[None].copy())


class BasicSvd(Svd):
    name = "svd-basic"
    projects = False

    def __init__(self, k: int, window: Window, *, horizon: Any = None) -> None:
        super().__init__(k, window, horizon=horizon)

    def solve(self, problem: Problem) -> Finder:
        rates = np.sort(problem.forward.growth.rates[: problem.k])[::-1]
        if (spent := problem.steps[-1] * (rates[0] - rates) > _PRECISION_NATS).any():
            problem.run.warn(
                f"svd-basic breaks down from mode {spent.argmax() + 1} on: pushing this far uses "
                "up the precision of float64. Use method svd, or a shorter window."
            )
        return super().solve(problem)
