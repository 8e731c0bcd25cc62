"""Oseledets vectors by Ginelli's method.

The forward sweep gives A_n Q_n = Q_{n+1} R_n. Vector j is Q_n c_n, where c_n is carried backward
by c_n ~ R_n^-1 c_{n+1}. That pass needs no matrices; Q_n is recomputed where it is wanted.

Ginelli et al., Phys. Rev. Lett. 99, 130601; algorithms 4.3 and 4.5 of Froyland et al.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamosel._engine.sweeps import FullSweep
from streamosel._engine.tables import Table
from streamosel._kernels.buffers import recycled
from streamosel._kernels.coefficients import backward_steps
from streamosel._methods.method import Found, Problem, StartedMethod
from streamosel._methods.start import SHORT, generic_triangle


class Backward(NamedTuple):
    C: np.ndarray  # at each step of a segment, both ends included
    growth: np.ndarray


@dataclass(frozen=True)
class Coefficients:
    sweep: FullSweep
    table: Table[Backward]
    first: np.ndarray  # of each column's group, which is kept well conditioned
    k: int  # the living modes; a further column is the guard

    def C(self, steps: np.ndarray) -> np.ndarray:
        return self.table.at(steps, lambda record: record.C)

    def __call__(self, steps: np.ndarray) -> Found:
        return Found(self.sweep.combinations(steps, self.C(steps)[:, : self.k, : self.k]))


def backward_pass(sweep: FullSweep, first: np.ndarray, end: np.ndarray) -> Coefficients:
    """Carry the rows of `end` back from the sweep's last step."""
    k, m = len(end), len(first)
    last = np.eye(m)
    last[:k, :k] = end

    def step(later: np.ndarray, segment: range) -> tuple[np.ndarray, Backward]:
        C, growth = recycled(len(segment) + 1, m, m), recycled(len(segment), 2, m)
        C[-1] = later
        backward_steps(sweep.R[segment], first, C, growth)
        return C[0].copy(), Backward(C, growth)

    _, table = sweep.run.here().scan(step, last, sweep.segments[::-1], "Backward")
    return Coefficients(sweep, table, first, k)


class Ginelli(StartedMethod):
    name = "ginelli"
    is_reference = True

    def solve(self, problem: Problem, first: np.ndarray | None = None) -> Coefficients:
        run, k = problem.run, problem.k
        end = np.eye(k) if self.window or run.length <= SHORT else generic_triangle(run, k).T
        # A guard vector is a group by itself, so that errors towards it count.
        guard = np.arange(k, min(k + 1, len(problem.forward.growth.rates)))
        first = np.append((problem.same if first is None else first)[:k], guard)
        return backward_pass(problem.sweep, first, end)
