"""Any method's vectors, with their errors.

Ginelli's vectors come almost free with the sweep that gives the exponents, and their error can be
estimated. Another method's error is at most that plus its distance from them, which also exposes a
breakdown or a loose solve.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamosel._engine.run import Run
from streamosel._kernels.coefficients import separate
from streamosel._methods.dichotomy import dichotomy
from streamosel._methods.errors import Errors, distances
from streamosel._methods.ginelli import ginelli
from streamosel._methods.problem import Finder, Problem
from streamosel._methods.start import SHORT, generic_triangle
from streamosel._methods.svd import svd
from streamosel._methods.wolfe import wolfe

_OTHERS: dict[str, Callable[[Run, Problem], Finder]] = {
    "svd": svd,
    "svd-basic": svd,
    "wolfe": wolfe,
    "dichotomy": dichotomy,
    "dichotomy-intersect": dichotomy,
}


class Answer(NamedTuple):
    vectors: np.ndarray  # (step, mode, state); NaN for an annihilated mode
    errors: np.ndarray  # (step, mode, 2): of the vector and of its group's space
    solves: np.ndarray  # (step, mode, 2): iterations and residual


@dataclass(frozen=True)
class Answers:
    k: int
    errors: Errors | None
    find: Finder | None
    displaced: np.ndarray  # the modes whose exponent is that of another column

    @classmethod
    def prepare(cls, run: Run, problem: Problem) -> "Answers":
        options, k, growth = problem.options, problem.k, problem.forward.growth
        displaced = np.flatnonzero((growth.order != np.arange(options.k)) & bool(growth.overtaking))
        if not k:
            return cls(options.k, None, None, displaced)
        long = not options.window and run.length > SHORT
        end = generic_triangle(run, k).T if long else np.eye(k)
        # A guard vector is a group by itself, so that errors towards it count.
        guard = np.arange(k, min(k + 1, len(growth.rates)))
        same, groups = (np.append(first[:k], guard) for first in (problem.same, problem.groups))
        plain = grouped = ginelli(run, "C", problem.forward.sweep, same, end)
        if (same != groups).any():
            grouped = ginelli(run, "grouped", problem.forward.sweep, groups, end)
        errors, method = Errors.of(run, problem, plain, grouped), _OTHERS.get(options.method)
        return cls(options.k, errors, method(run, problem) if method else None, displaced)

    def at(self, run: Run, steps: np.ndarray) -> Answer:
        errors, solves = np.ones((len(steps), self.k, 2)), np.zeros((len(steps), self.k, 2))
        if self.errors is None:
            return Answer(np.full((len(steps), self.k, run.dim), np.nan), errors, solves)
        plain, alive = self.errors.plain, self.errors.plain.k
        V = plain.vectors(run, steps)
        errors[:, :alive, 0], errors[:, :alive, 1] = self.errors.at(run, steps, V)
        if self.find:
            found, same = self.find(run, steps), plain.first[:alive]
            V, reference = np.ascontiguousarray(found.vectors), V
            for vectors in V if (same != np.arange(alive)).any() else ():
                separate(vectors, same, np.empty(alive))
            if found.solves is not None:
                solves[:, :alive] = found.solves
            for i, first in enumerate((same, self.errors.grouped.first[:alive])):
                errors[:, :alive, i] += distances(V, reference, first)
        errors[:, self.displaced] = 1
        if alive < self.k:
            V = np.pad(V, [(0, 0), (0, self.k - alive), (0, 0)], constant_values=np.nan)
        return Answer(V, np.fmin(errors, 1), solves)
